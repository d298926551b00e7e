#include "repl/peer/messages.h"

void put_hello(struct buffer *buffer, const struct hello *hello)
{
    put_role_record(buffer, &hello->role.record);
    put_u8(buffer, hello->role.failed);
    put_u8(buffer, hello->role.has_witness);
    put_position(buffer, &hello->position);
    put_progress(buffer, &hello->progress);
    put_u8(buffer, hello->kept_diverged);
    put_text(buffer, hello->refusal);
}

bool get_hello(struct reader *reader, struct hello *hello)
{
    struct peer_role *role = &hello->role;
    role->record = get_role_record(reader);
    role->failed = get_u8(reader) != 0;
    role->has_witness = get_u8(reader) != 0;
    get_position(reader, &hello->position);
    get_progress(reader, &hello->progress);
    hello->kept_diverged = get_u8(reader) != 0;
    get_text(reader, hello->refusal, sizeof(hello->refusal));
    role->whole = !role->failed && !hello->position.partial && !hello->position.damaged;
    role->last_osn = hello->position.last_osn;
    return reader_done(reader);
}

void put_recovery_plan(struct buffer *buffer, const struct recovery_plan *plan)
{
    put_id(buffer, plan->session);
    put_u8(buffer, plan->recovery.outcome);
    put_u64(buffer, plan->recovery.keep_osn);
    put_u64(buffer, plan->last_osn);
    put_rank(buffer, plan->rank);
    put_history(buffer, &plan->history);
}

/* A secondary adopts the rank, and must be able to count on from it when it takes over. */
static bool leaves_room(struct rank rank)
{
    return rank.forced <= INT64_MAX && rank.epoch <= INT64_MAX;
}

bool get_recovery_plan(struct reader *reader, struct recovery_plan *plan)
{
    plan->session = get_id(reader);
    plan->recovery.outcome = get_u8(reader);
    plan->recovery.keep_osn = get_u64(reader);
    plan->last_osn = get_u64(reader);
    plan->rank = get_rank(reader);
    get_history(reader, &plan->history);
    return reader_done(reader) && plan->recovery.outcome <= OUTCOME_DIVERGED &&
           plan->recovery.keep_osn <= OSN_MAX && plan->last_osn <= OSN_MAX &&
           leaves_room(plan->rank);
}

void put_state_update(struct buffer *buffer, const struct state_update *state_update)
{
    put_ticket(buffer, state_update->ticket);
    put_settings(buffer, &state_update->settings);
    put_u8(buffer, state_update->state);
    put_u8(buffer, state_update->verified);
    put_u64(buffer, state_update->resync.bytes_total);
    put_u64(buffer, state_update->resync.bytes_done);
    put_u64(buffer, (uint64_t)state_update->resync.eta_seconds);
    put_text(buffer, state_update->problem);
    put_text(buffer, state_update->action);
}

bool get_state_update(struct reader *reader, struct state_update *state_update)
{
    state_update->ticket = get_ticket(reader);
    get_settings(reader, &state_update->settings);
    state_update->state = get_u8(reader);
    state_update->verified = get_u8(reader) != 0;
    state_update->resync.bytes_total = get_u64(reader);
    state_update->resync.bytes_done = get_u64(reader);
    state_update->resync.eta_seconds = (int64_t)get_u64(reader);
    get_text(reader, state_update->problem, sizeof(state_update->problem));
    get_text(reader, state_update->action, sizeof(state_update->action));
    return reader_done(reader) && state_update->state <= STATE_FAILED;
}

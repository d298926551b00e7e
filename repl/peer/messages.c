#include "repl/peer/messages.h"

void put_hello(struct buffer *buffer, const struct hello *hello)
{
    put_standing_record(buffer, &hello->standing.record);
    put_u8(buffer, hello->standing.failed);
    put_u8(buffer, hello->standing.has_witness);
    put_position(buffer, &hello->position);
    put_progress(buffer, &hello->progress);
    put_u8(buffer, hello->kept_diverged);
    put_text(buffer, hello->refusal);
}

bool get_hello(struct reader *reader, struct hello *hello)
{
    struct peer_standing *standing = &hello->standing;
    standing->record = get_standing_record(reader);
    standing->failed = get_u8(reader) != 0;
    standing->has_witness = get_u8(reader) != 0;
    get_position(reader, &hello->position);
    get_progress(reader, &hello->progress);
    hello->kept_diverged = get_u8(reader) != 0;
    get_text(reader, hello->refusal, sizeof(hello->refusal));
    standing->whole = !standing->failed && !hello->position.partial && !hello->position.damaged;
    standing->last_osn = hello->position.last_osn;
    return reader_done(reader);
}

void put_plan(struct buffer *buffer, const struct plan *plan)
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

bool get_plan(struct reader *reader, struct plan *plan)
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

void put_bulletin(struct buffer *buffer, const struct bulletin *bulletin)
{
    put_ticket(buffer, bulletin->ticket);
    put_settings(buffer, &bulletin->settings);
    put_u8(buffer, bulletin->state);
    put_u8(buffer, bulletin->verified);
    put_u64(buffer, bulletin->resync.bytes_total);
    put_u64(buffer, bulletin->resync.bytes_done);
    put_u64(buffer, (uint64_t)bulletin->resync.eta_seconds);
    put_text(buffer, bulletin->problem);
    put_text(buffer, bulletin->action);
}

bool get_bulletin(struct reader *reader, struct bulletin *bulletin)
{
    bulletin->ticket = get_ticket(reader);
    get_settings(reader, &bulletin->settings);
    bulletin->state = get_u8(reader);
    bulletin->verified = get_u8(reader) != 0;
    bulletin->resync.bytes_total = get_u64(reader);
    bulletin->resync.bytes_done = get_u64(reader);
    bulletin->resync.eta_seconds = (int64_t)get_u64(reader);
    get_text(reader, bulletin->problem, sizeof(bulletin->problem));
    get_text(reader, bulletin->action, sizeof(bulletin->action));
    return reader_done(reader) && bulletin->state <= STATE_FAILED;
}

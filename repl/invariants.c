#include "repl/invariants.h"

#include "fs/changemap.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/peer/session.h"
#include "repl/prefill.h"
#include "repl/serving.h"

#define ASSERT_IF(premise, conclusion) ASSERT(!(premise) || (conclusion))

/* A node acts on no role but the one that a crash would leave it with. */
static void check_role(const struct replica *replica)
{
    const struct role_record *acting = &replica->role.record, *stored = &replica->meta->role;
    ASSERT(acting->primary == stored->primary && rank_compare(acting->rank, stored->rank) == 0);
    ASSERT(ticket_equal(acting->ticket, stored->ticket));
    ASSERT(acting->wrote_alone == stored->wrote_alone && acting->yielded == stored->yielded);
    ASSERT_IF(replica->role.confirmed, acting->primary);
}

/* One server at most: with a ticket out, only under the lease of the node that may hold it. */
static void check_serving(struct replica *replica)
{
    const struct transition *transition = replica->transition;
    bool up = replica->serving->front_ends_up;
    ASSERT(up == (replica->service.pipeline != NULL));
    ASSERT_IF(up, replica_is_primary(replica) && !transition->stopped && !transition->promoting);
    ASSERT_IF(transition->stopped, transition->stopping);
    ASSERT_IF(transition->handing_over, transition->paused);

    uint64_t now_ms = replica_now_ms(replica);
    if (!replica_is_serving(replica))
        return;
    ASSERT(replica->role.confirmed);
    ASSERT_IF(role_has_ticket(&replica->role),
              session_established(replica) && lease_held_until_ms(&replica->lease) > now_ms);
    ASSERT(meta_is_whole(replica->meta));
}

/* A record is applied only once it is committed and durable here. A secondary may hear that a
 * record is committed before it has logged it; nobody else commits what is not in the log. */
static void check_records(const struct replica *replica)
{
    const struct pipeline *pipeline = &replica->pipeline;
    ASSERT(pipeline->applied <= pipeline->commit && pipeline->applied <= pipeline->durable);
    ASSERT(pipeline->durable <= pipeline->logged && pipeline->logged <= pipeline->last);
    ASSERT(pipeline->commit <=
           (pipeline->mode == PIPELINE_FOLLOW ? pipeline->last : pipeline->logged));
    ASSERT(pipeline->bytes == 0 || pipeline->applied < pipeline->last);
    /* A resync numbers the store anew. */
    if (!replica->meta->partial) {
        ASSERT(store_applied_osn(replica->store) == pipeline->applied);
        ASSERT(store_destaged_osn(replica->store) <= pipeline->applied);
    }
}

/* A primary commits without its secondary only if that can no longer take over, if the meta says
 * so, and if a change map notes what it misses. */
static void check_mode(const struct replica *replica)
{
    const struct session *session = replica->session;
    enum pipeline_mode mode = replica->pipeline.mode;
    bool streaming = session->phase == SESSION_STREAMING;
    ASSERT((mode == PIPELINE_LEAD) == (streaming && session->as_primary));
    ASSERT((mode == PIPELINE_FOLLOW) == (streaming && !session->as_primary));
    ASSERT_IF(mode == PIPELINE_LEAD, replica->pipeline.peer_durable <= replica->pipeline.sent);
    if (mode != PIPELINE_ALONE)
        return;
    ASSERT(role_is_alone(&replica->role) && !role_has_ticket(&replica->role));
    ASSERT_IF(replica->meta->paired,
              changemap_active(replica->store) && !replica->meta->settings.strict);
}

static void check_session(const struct replica *replica)
{
    const struct session *session = replica->session;
    const struct primary_stream *stream = &replica->primary->stream;
    bool established = session_established(replica);
    ASSERT_IF(session->phase != SESSION_DOWN, replica->meta->paired);
    ASSERT_IF(established, session->as_primary == replica_is_primary(replica));
    ASSERT_IF(established, id_equal(session->peer.copy, replica->meta->peer.copy));

    ASSERT(stream->acked_serial <= stream->update_serial);
    ASSERT_IF(stream->update_serial > 0, established && session->as_primary);
    ASSERT_IF(stream->caught_up, replica->pipeline.mode == PIPELINE_LEAD);
    ASSERT_IF(stream->verified, stream->caught_up);
}

/* Patches change only a copy whose meta says that it is not whole, and that cannot take over. */
static void check_resync(const struct replica *replica)
{
    const struct session *session = replica->session;
    bool resyncing = session->phase > SESSION_WAITING && session->phase < SESSION_STREAMING;
    ASSERT_IF(resyncing, !role_has_ticket(&replica->role));
    ASSERT_IF(sender_active(replica->sender), resyncing && session->as_primary);
    ASSERT_IF(resyncing && session->as_primary, changemap_active(replica->store));
    ASSERT_IF(replica->secondary->receiver.store != NULL,
              resyncing && !session->as_primary && replica->meta->partial);
    enum prefill_phase prefill = replica->prefill->phase;
    ASSERT_IF(prefill == PREFILL_RECEIVING,
              session->phase == SESSION_DOWN && replica->meta->partial);
    ASSERT_IF(prefill == PREFILL_SENDING, replica->pipeline.mode == PIPELINE_FOLLOW);
    ASSERT_IF(replica->pipeline.mode == PIPELINE_FOLLOW, meta_is_whole(replica->meta));
}

void invariants_check(struct replica *replica)
{
    /* A failure may cut any step short, and the copy then takes no further part. */
    if (replica->copy->failed)
        return;
    check_role(replica);
    check_serving(replica);
    check_records(replica);
    check_mode(replica);
    check_session(replica);
    check_resync(replica);
}

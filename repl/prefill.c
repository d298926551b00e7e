#include "repl/prefill.h"

#include "fs/changemap.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/peer/session.h"
#include "repl/status.h"
#include "repl/tick.h"

static struct prefill *own(struct replica *replica)
{
    return (struct prefill *)replica->prefill;
}

const struct prefill *prefill_of(const struct replica *replica)
{
    return replica->prefill;
}

/* Progress that names no known map makes the primary ask for a deep verify. That is needed only
 * after a crash, which leaves it in place. */
static void end_pass(struct replica *replica, int result, const char *reason)
{
    struct prefill *prefill = own(replica);
    if (prefill->phase == PREFILL_RECEIVING) {
        receiver_stop(&prefill->receiver);
        if (!replica->copy->failed)
            progress_save(replica->store,
                          &(struct progress){.map = prefill->trusted ? 0 : MAP_UNKNOWN});
    } else {
        sender_stop(prefill->sender);
        if (!replica->copy->failed)
            changemap_stop(replica->store);
    }
    prefill->phase = PREFILL_IDLE;
    prefill->wire = NULL;
    prefill->result = error_set(&prefill->error, result, "%s", reason);
    replica_attend(replica);
}

void prefill_abort(struct replica *replica, const char *reason)
{
    if (replica->prefill->phase != PREFILL_IDLE)
        end_pass(replica, -EIO, reason);
}

static void relay(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct wire *target = container_of(wire, struct prefill, relay)->wire;
    target->send(target, type, head, tail);
}

int prefill_send(struct replica *replica, struct wire *wire, struct error *error)
{
    struct prefill *prefill = own(replica);
    if (prefill->phase != PREFILL_IDLE || replica_is_primary(replica) ||
        replica->transition->stopping || replica_state(replica) != STATE_IN_SYNC ||
        replica->session->phase != SESSION_STREAMING)
        return error_set(error, -EBUSY, "this copy is no longer a secondary that is in sync");
    if (prefill->sender == NULL) {
        prefill->relay.send = relay;
        prefill->sender = sender_new(&(struct sender_config){.host = replica->config.host,
                                                             .store = replica->store,
                                                             .wire = &prefill->relay,
                                                             .integrity = replica->integrity,
                                                             .sent_bytes = &prefill->wire_bytes,
                                                             .context = replica,
                                                             .wake = replica_wake});
    }
    prefill->phase = PREFILL_SENDING;
    prefill->wire = wire;
    prefill->sent = (struct sender_status){0};
    prefill->wire_bytes = 0;
    map_begin(replica->store, replica->config.host, MAP_NO_BASE);
    sender_start(prefill->sender, true, &(struct progress){0});
    return 0;
}

static bool may_receive(const struct replica *replica)
{
    return !replica->copy->failed && !replica->transition->stopping && replica->meta->paired &&
           replica->meta->partial && store_applied_osn(replica->store) == 0 &&
           replica->session->phase == SESSION_DOWN;
}

int prefill_receive(struct replica *replica, struct wire *wire, const struct replica_peer *primary,
                    struct error *error)
{
    struct prefill *prefill = own(replica);
    if (replica->meta->partial && replica->session->phase == SESSION_MEETING)
        session_end(replica, "a pass of a move begins");
    if (!may_receive(replica))
        return error_set(error, -EBUSY, "it has a copy already, which must be destroyed first");
    prefill_abort(replica, "a new pass has begun");
    copy_note_peer(replica, primary, false);
    if (replica->copy->failed)
        return error_set(error, -EIO, "%s", replica->copy->failure.text);
    struct progress progress;
    progress_load(replica->store, &progress);
    prefill->trusted = progress.map == 0;
    progress_save(replica->store, &(struct progress){.map = MAP_UNKNOWN});
    prefill->phase = PREFILL_RECEIVING;
    prefill->wire = wire;
    receiver_start(&prefill->receiver, replica->config.host, replica->store, wire);
    replica_attend(replica);
    return 0;
}

static int take_as_receiver(struct replica *replica, uint8_t type, struct reader *body)
{
    struct prefill *prefill = own(replica);
    if (type == MESSAGE_PATCH || type == MESSAGE_RESYNC_QUERY)
        return prefill->receiver.ready ? receiver_receive(&prefill->receiver, type, body) : -EPROTO;
    if (type != MESSAGE_RESYNC_END || !receiver_drained(&prefill->receiver))
        return -EPROTO;
    wire_send(prefill->wire, MESSAGE_RESYNC_END, &(struct buffer){0});
    end_pass(replica, 0, "");
    return 0;
}

void prefill_take_message(struct replica *replica, struct bytes message)
{
    struct prefill *prefill = own(replica);
    struct reader body = reader_of(message);
    uint8_t type = get_u8(&body);
    int result = 0;
    if (replica->copy->failed)
        result = -EIO;
    else if (prefill->phase == PREFILL_RECEIVING)
        result = take_as_receiver(replica, type, &body);
    else if (prefill->phase == PREFILL_SENDING)
        result = sender_receive(prefill->sender, type, &body);
    else if (prefill->phase == PREFILL_ENDING && type == MESSAGE_RESYNC_END)
        end_pass(replica, 0, "");
    if (result != 0) {
        replica_event(replica, "the copying for a move has stopped: %s", strerrordesc_np(-result));
        prefill_abort(replica, strerrordesc_np(-result));
    }
    replica_wake(replica);
}

uint32_t prefill_run(struct replica *replica)
{
    struct prefill *prefill = own(replica);
    if (prefill->phase == PREFILL_RECEIVING && !may_receive(replica))
        prefill_abort(replica, "this copy takes no more");
    if (prefill->phase == PREFILL_RECEIVING)
        receiver_run(&prefill->receiver);
    if (prefill->phase != PREFILL_SENDING || replica->copy->failed)
        return UINT32_MAX;

    int result = sender_run(prefill->sender, replica->meta->settings.resync_rate_bytes);
    prefill->sent = sender_describe(prefill->sender);
    if (result < 0) {
        prefill_abort(replica, "this copy could not be read");
    } else if (sender_finished(prefill->sender)) {
        prefill->phase = PREFILL_ENDING;
        wire_send(prefill->wire, MESSAGE_RESYNC_END, &(struct buffer){0});
    }
    return result < 0 ? UINT32_MAX : (uint32_t)result;
}

void prefill_free(struct replica *replica)
{
    receiver_stop(&own(replica)->receiver);
    if (replica->prefill->sender != NULL)
        sender_free(replica->prefill->sender);
}

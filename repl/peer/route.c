#include "repl/peer/route.h"

#include "repl/checkpoint.h"
#include "repl/command/forward.h"
#include "repl/command/pairing.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/peer/session.h"
#include "repl/tick.h"

static int receive_goodbye(struct replica *replica, struct reader *body)
{
    enum goodbye goodbye = get_u8(body);
    if (goodbye == GOODBYE_MISMATCH && replica_is_primary(replica)) {
        primary_note_mismatch(replica, "the secondary refused a change: a row was not as expected",
                              (struct bytes){0});
    } else if (goodbye == GOODBYE_UNPAIRED && !replica_is_primary(replica)) {
        unpair_locally(replica);
    } else {
        session_end(replica, "the peer was stopped");
    }
    return 0;
}

static bool is_for_pipeline(uint8_t type)
{
    return type >= MESSAGE_RECORD && type <= MESSAGE_ROOM;
}

static int route(struct replica *replica, uint8_t type, struct reader *body)
{
    const struct session *session = replica->session;
    /* A secondary may win the witness, or fail, just as its primary accepts it. */
    if (session_established(replica)
            ? type == MESSAGE_HELLO || session->as_primary != replica_is_primary(replica)
            : type == MESSAGE_RECOVERY_PLAN &&
                  (replica_is_primary(replica) || replica->copy->failed)) {
        session_end(replica, "the roles have changed");
        return 0;
    }
    if (type == MESSAGE_HELLO)
        return session_receive_hello(replica, body);
    if (type == MESSAGE_RECOVERY_PLAN && session->greeted && session->met && !session->as_primary)
        return secondary_receive(replica, type, body);
    if (!session_established(replica))
        return -EPROTO;

    if (type >= MESSAGE_INTEGRITY)
        return integrity_receive(replica->integrity, type, body);
    if (is_for_pipeline(type))
        return session->phase == SESSION_STREAMING
                   ? pipeline_receive(&replica->pipeline, type, body)
                   : -EPROTO;
    if (type == MESSAGE_GOODBYE)
        return receive_goodbye(replica, body);
    if (type == MESSAGE_FITNESS)
        return failover_receive_report(replica, body);
    if (type == MESSAGE_CHECKPOINT)
        return checkpoint_receive(replica, body);
    if (type == MESSAGE_COMMAND || type == MESSAGE_RESULT)
        return forward_receive(replica, type, body);
    return session->as_primary ? primary_receive(replica, type, body)
                               : secondary_receive(replica, type, body);
}

/* A secondary that cannot take a change votes no by leaving. The primary then goes on without it,
 * so nothing that was prepared ever has to be aborted. */
static void refuse(struct replica *replica, int result)
{
    if (result == -ENOSPC) {
        session_end(replica, "this node's disk is full");
        secondary_note_full(replica);
    } else if (result == -EUCLEAN) {
        session_say_goodbye(replica, GOODBYE_MISMATCH);
        session_end(replica, "a row was not as the primary expected");
    } else {
        session_end(replica, result == -EPROTO
                                 ? "it sent a message that was out of turn or malformed"
                                 : strerrordesc_np(-result));
    }
}

void route_message(struct replica *replica, struct bytes message)
{
    const struct session *session = replica->session;
    if (session->phase == SESSION_DOWN || (replica->copy->failed && session_established(replica)))
        return;
    if (session->phase == SESSION_FINISHING) {
        if (secondary_defer(replica, message) != 0)
            refuse(replica, -EPROTO);
        return;
    }
    struct reader body = reader_of(message);
    uint8_t type = get_u8(&body);
    int result = route(replica, type, &body);
    if (result != 0)
        refuse(replica, result);
    bool bulk = is_for_pipeline(type) || type == MESSAGE_PATCH || type == MESSAGE_PATCH_ACK;
    if (!bulk)
        replica_attend_later(replica);
}

void replica_received(struct replica *replica, struct bytes message)
{
    route_message(replica, message);
    replica_wake(replica);
}

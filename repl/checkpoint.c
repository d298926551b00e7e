#include "repl/checkpoint.h"

#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/commit/marker.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/standby.h"
#include "repl/tick.h"

#define TIMEOUT_MS 5000
/* Shorter than the primary's wait, by more than the rates of two clocks may differ. */
#define EXPECT_MS 3900

enum checkpoint_message {
    CHECKPOINT_EXPECT = 1, /* from the primary */
    CHECKPOINT_EXPECTING,
    CHECKPOINT_REQUEST, /* from the secondary, for a command of its own */
    CHECKPOINT_DONE,    /* or refused, by either */
};

enum checkpoint_stage {
    STAGE_START,
    STAGE_ANNOUNCED, /* by the primary, which has submitted no marker yet */
    STAGE_SUBMITTED,
    STAGE_REQUESTED, /* by the secondary */
    STAGE_MOVED,     /* the front ends have yet to drop their caches */
    STAGE_DONE,
    /* For a secondary without FEATURE_CHECKPOINT. */
    STAGE_UNANNOUNCED,
    STAGE_MARKED,
};

static struct checkpoints *own(struct replica *replica)
{
    return (struct checkpoints *)replica->checkpoints;
}

static bool is_definite(const struct replica *replica)
{
    return session_has_feature(replica, FEATURE_CHECKPOINT);
}

static void tell(struct replica *replica, enum checkpoint_message kind, uint64_t tag, uint64_t osn,
                 const char *refusal)
{
    struct buffer body = {0};
    put_u8(&body, kind);
    put_u64(&body, tag);
    put_u64(&body, osn);
    put_text(&body, refusal);
    wire_send(replica->config.wire, MESSAGE_CHECKPOINT, &body);
}

static struct command *find(struct replica *replica, enum checkpoint_stage stage, uint64_t tag)
{
    list_each (link, &replica->commands->running) {
        struct command *command = container_of(link, struct command, link);
        if (command->kind == COMMAND_CHECKPOINT && command->stage == stage &&
            command->serial == tag)
            return command;
    }
    return NULL;
}

static void finish(struct replica *replica, struct command *command, uint64_t osn,
                   const char *refusal)
{
    command->stage = STAGE_DONE;
    command->osn = osn;
    error_set(&command->error, 0, "%s", refusal);
    replica_attend(replica);
}

/* The secondary's side */

static struct error view_refusal(struct replica *replica)
{
    const struct error *trouble = &replica->standby->trouble;
    struct error refusal = {0};
    if (!standby_is_usable(replica))
        error_set(&refusal, 0, "the secondary has no standby view%s%s",
                  error_is_set(trouble) ? ": it has ended: " : "", trouble->text);
    return refusal;
}

void replica_checkpoint_shown(struct replica *replica, uint64_t osn)
{
    struct error refusal = view_refusal(replica);
    list_each (link, &replica->commands->running) {
        struct command *command = container_of(link, struct command, link);
        if (command->kind == COMMAND_CHECKPOINT && command->stage == STAGE_MOVED &&
            command->osn == osn)
            finish(replica, command, osn, refusal.text);
    }
    for (size_t i = 0; i < CHECKPOINTS_MAX; i++) {
        struct expected_checkpoint *expected = &own(replica)->expected[i];
        if (expected->moved_osn == osn) {
            tell(replica, CHECKPOINT_DONE, expected->tag, osn, refusal.text);
            *expected = (struct expected_checkpoint){0};
        }
    }
    if (session_is_following(replica) && !is_definite(replica)) {
        struct buffer body = {0};
        put_u64(&body, osn);
        put_text(&body, refusal.text);
        wire_send(replica->config.wire, MESSAGE_CHECKPOINTED, &body);
    }
}

static bool is_awaited(const struct replica *replica, const struct expected_checkpoint *expected)
{
    return expected->moved_osn == 0 && replica_now_ms(replica) < expected->until_ms;
}

static void expect(struct replica *replica, uint64_t tag)
{
    struct error refusal = view_refusal(replica);
    for (size_t i = 0; i < CHECKPOINTS_MAX && !error_is_set(&refusal); i++) {
        struct expected_checkpoint *slot = &own(replica)->expected[i];
        if (slot->moved_osn == 0 && !is_awaited(replica, slot)) {
            *slot = (struct expected_checkpoint){tag, replica_now_ms(replica) + EXPECT_MS, 0};
            tell(replica, CHECKPOINT_EXPECTING, tag, 0, "");
            return;
        }
    }
    tell(replica, CHECKPOINT_DONE, tag, 0,
         error_is_set(&refusal) ? refusal.text : "too many checkpoints are under way");
}

static bool claim_marker(struct replica *replica, uint64_t tag, uint64_t osn)
{
    struct command *command = find(replica, STAGE_REQUESTED, tag);
    if (command != NULL) {
        command->stage = STAGE_MOVED;
        command->osn = osn;
        return true;
    }
    for (size_t i = 0; i < CHECKPOINTS_MAX; i++) {
        struct expected_checkpoint *expected = &own(replica)->expected[i];
        if (expected->tag == tag && is_awaited(replica, expected)) {
            expected->moved_osn = osn;
            return true;
        }
    }
    return session_is_following(replica) && !is_definite(replica);
}

/* Both sides */

void checkpoint_marker_applied(struct replica *replica, uint64_t tag, uint64_t osn)
{
    if (replica_is_primary(replica)) {
        struct command *command = find(replica, STAGE_UNANNOUNCED, tag);
        if (command != NULL) {
            command->stage = STAGE_MARKED;
            command->osn = osn;
        }
    } else if (claim_marker(replica, tag, osn)) {
        if (standby_move(replica) && replica->config.checkpoint != NULL)
            replica->config.checkpoint(replica->config.context, osn);
        else
            replica_checkpoint_shown(replica, osn);
    }
}

static int check_primary(struct replica *replica, struct command *command)
{
    int result = command_needs_serving(replica, command);
    if (result == 0 && replica->session->phase != SESSION_STREAMING)
        result = command_refuse_out_of_sync(replica, command, "a checkpoint");
    return result;
}

static void grant_request(struct replica *replica, uint64_t tag)
{
    struct command request = {0};
    if (check_primary(replica, &request) != 0)
        tell(replica, CHECKPOINT_DONE, tag, 0, request.error.text);
    else if (markers_count(replica) >= CHECKPOINTS_MAX)
        tell(replica, CHECKPOINT_DONE, tag, 0, "too many checkpoints are under way");
    else
        marker_submit(replica, MARKER_CHECKPOINT, tag);
}

/* An answer to a command that has ended is dropped. */
int checkpoint_receive(struct replica *replica, struct reader *body)
{
    uint8_t kind = get_u8(body);
    uint64_t tag = get_u64(body), osn = get_u64(body);
    struct error refusal;
    get_text(body, refusal.text, sizeof(refusal.text));
    if (!reader_done(body) || !is_definite(replica))
        return -EPROTO;

    bool primary = replica_is_primary(replica);
    struct command *command = find(replica, primary ? STAGE_ANNOUNCED : STAGE_REQUESTED, tag);
    if (kind == CHECKPOINT_EXPECT && !primary) {
        expect(replica, tag);
    } else if (kind == CHECKPOINT_REQUEST && primary) {
        grant_request(replica, tag);
    } else if (kind == CHECKPOINT_EXPECTING && primary) {
        if (command != NULL) {
            command_enter(replica, command, STAGE_SUBMITTED, TIMEOUT_MS);
            marker_submit(replica, MARKER_CHECKPOINT, tag);
        }
    } else if (kind == CHECKPOINT_DONE && (primary || error_is_set(&refusal))) {
        command = command != NULL ? command : find(replica, STAGE_SUBMITTED, tag);
        if (command != NULL)
            finish(replica, command, osn, refusal.text);
    } else {
        return -EPROTO;
    }
    return 0;
}

int checkpoint_receive_answer(struct replica *replica, struct reader *body)
{
    uint64_t osn = get_u64(body);
    struct error refusal;
    get_text(body, refusal.text, sizeof(refusal.text));
    if (!reader_done(body))
        return -EPROTO;
    if (osn >= replica->checkpoints->answered_osn) {
        own(replica)->answered_osn = osn;
        own(replica)->refusal = refusal;
    }
    return 0;
}

void checkpoint_session_ended(struct replica *replica)
{
    *own(replica) = (struct checkpoints){0};
}

/* The command */

bool checkpoint_stays_here(const struct replica *replica, const struct command *command)
{
    return command->kind == COMMAND_CHECKPOINT &&
           (is_definite(replica) || (command->flags & COMMAND_OWN_VIEW) != 0);
}

static int check_start(struct replica *replica, struct command *command)
{
    if (!session_is_following(replica))
        return (command->flags & COMMAND_OWN_VIEW) == 0
                   ? check_primary(replica, command)
                   : error_set(&command->error, -EBUSY, "this node does not follow a primary");
    if (!is_definite(replica))
        return error_set(&command->error, -EBUSY,
                         "the primary's checkpoints have no definite outcome; upgrade it");
    command->error = view_refusal(replica);
    return error_is_set(&command->error) ? -EBUSY : 0;
}

static void start(struct replica *replica, struct command *command)
{
    command->session = replica->session->number;
    replica->config.host->random(replica->config.host, &command->serial, sizeof(command->serial));
    if (!replica_is_primary(replica)) {
        command_enter(replica, command, STAGE_REQUESTED, TIMEOUT_MS);
        tell(replica, CHECKPOINT_REQUEST, command->serial, 0, "");
    } else if (is_definite(replica)) {
        command_enter(replica, command, STAGE_ANNOUNCED, TIMEOUT_MS);
        tell(replica, CHECKPOINT_EXPECT, command->serial, 0, "");
    } else {
        command_enter(replica, command, STAGE_UNANNOUNCED, TIMEOUT_MS);
        marker_submit(replica, MARKER_CHECKPOINT, command->serial);
    }
}

static int give_up(struct replica *replica, struct command *command)
{
    const char *outcome = "the view may still move";
    if (command->stage == STAGE_ANNOUNCED || command->stage == STAGE_REQUESTED)
        outcome = "the view stays where it was";
    else if (command->stage == STAGE_SUBMITTED && command_is_overdue(replica, command))
        outcome = "the view moves no more, and the secondary's status says where it is";
    return error_set(&command->error, -ETIMEDOUT, "the %s has not answered (%s); %s",
                     command->stage == STAGE_REQUESTED ? "primary" : "secondary",
                     command->session != replica->session->number
                         ? replica->session->peer_trouble.text
                         : "it took too long",
                     outcome);
}

int checkpoint_step(struct replica *replica, struct command *command)
{
    const struct checkpoints *checkpoints = replica->checkpoints;
    if (command->stage == STAGE_START) {
        int result = check_start(replica, command);
        if (result != 0)
            return result;
        start(replica, command);
    }
    bool parted = command->session != replica->session->number;
    if (command->stage == STAGE_MARKED && !parted && checkpoints->answered_osn >= command->osn)
        finish(replica, command, command->osn, checkpoints->refusal.text);
    if (command->stage == STAGE_MOVED && !standby_is_usable(replica))
        finish(replica, command, command->osn, view_refusal(replica).text);
    if (command->stage == STAGE_DONE)
        return error_is_set(&command->error) ? -EBUSY : 0;
    if (command->stage == STAGE_MOVED)
        return COMMAND_PENDING;
    /* A secondary that has not noticed the session's end expects the marker for a while yet. */
    if (command->stage == STAGE_SUBMITTED && !replica->transition->stopping)
        parted = false;
    return parted || command_is_overdue(replica, command) ? give_up(replica, command)
                                                          : COMMAND_PENDING;
}

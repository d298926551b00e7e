/* Moves this node's copy, a secondary, to another node: fills that one while the pair stays in
 * sync, has the primary pair with it, and retires this copy once the new one is in sync. */
#include "cmd/replicad/control/request.h"

#include <unistd.h>

#include "cmd/replicad/control/preflight.h"
#include "cmd/replicad/peer/probe.h"
#include "repl/prefill.h"

#define PASSES_MAX 10
#define SHORT_PASS_MS 2000      /* after one like it, the primary has little left to send */
#define READY_TIMEOUT_MS 120000 /* the new node first writes its whole log */
#define POLL_US 20000
#define PROBE_PAUSE_US 200000

struct move {
    struct control_request *control;
    char address[ADDRESS_TEXT_SIZE];
    struct report report;
    struct connect_answer answer; /* the new node's */

    /* Of the pass, as the directory's thread last told. */
    bool running;
    int result;
    struct sender_status sent;
};

static int probe(struct move *move, struct error *error)
{
    return probe_peer(move->control->directory, &move->report.status, move->address, "",
                      &move->answer, NULL, error);
}

static bool has_replaced_this_copy(const struct move *move)
{
    return move->answer.in_sync && move->answer.verdict == VERDICT_REFUSED &&
           id_equal(move->answer.directory, move->report.status.directory) &&
           !move->report.status.connected;
}

static int check_copy(struct move *move)
{
    const struct replica_status *status = &move->report.status;
    const char *name = move->control->name;
    struct error *error = &move->control->error;
    if (!status->paired)
        return error_set(error, -EBUSY, "'%s' is not paired: run 'replicactl pair %s --peer %s'",
                         name, name, move->address);
    if (status->primary)
        return error_set(error, -EBUSY,
                         "this node is the primary of '%s': run 'replicactl switchover %s' first",
                         name, name);
    if (status->standby.shown)
        return error_set(error, -EBUSY, "a standby view runs here: stop it first");
    return 0;
}

static int check_nodes(struct move *move)
{
    struct control_request *control = move->control;
    const struct replica_status *status = &move->report.status;
    if (status->state != STATE_IN_SYNC)
        return error_set(&control->error, -EBUSY,
                         "a move needs both copies in sync, and the state is %s",
                         replica_state_name(status->state));
    if (id_equal(move->answer.copy, status->peer.copy))
        return error_set(&control->error, -EBUSY, "%s is the primary, which has a copy already",
                         move->address);
    if ((move->answer.features & FEATURES_ALL) != FEATURES_ALL)
        return error_set(&control->error, -EBUSY, "%s runs an older version; upgrade it first",
                         move->address);
    if ((status->peer.features & FEATURE_SITE) == 0)
        return error_set(&control->error, -EBUSY,
                         "the primary runs an older version; upgrade it first");
    struct preflight preflight = {.peer = move->address, .settings = "", .check_only = true};
    return preflight_run(control->directory, &preflight, &control->error);
}

static void dial(void *argument)
{
    struct move *move = argument;
    prefill_link_dial(move->control->directory, move->address);
}

static void look(void *argument)
{
    struct move *move = argument;
    struct directory *directory = move->control->directory;
    if (control_request_abandoned(move->control))
        prefill_link_close(directory, "it was interrupted");
    move->running = directory->prefill.channel != NULL;
    move->result = directory->prefill.result;
    move->control->error = directory->prefill.error;
    move->sent = prefill_of(directory->replica)->sent;
}

static int run_pass(struct move *move, int number)
{
    struct loop *loop = move->control->directory->thread.loop;
    uint64_t deadline_ms = clock_now_ms() + READY_TIMEOUT_MS;
    do {
        loop_call(loop, dial, move);
        do {
            usleep(POLL_US);
            loop_call(loop, look, move);
            control_request_offer(move->control,
                                  json_pack("{si sI sI}", "pass", number, "bytes_done",
                                            (json_int_t)move->sent.bytes_done, "bytes_total",
                                            (json_int_t)move->sent.bytes_total));
        } while (move->running);
    } while (move->result == -EAGAIN && clock_now_ms() < deadline_ms &&
             !control_request_abandoned(move->control));
    return move->result;
}

/* Each pass sends what changed during the one before, until that is little or no longer shrinks. */
static int fill(struct move *move)
{
    uint64_t before_bytes = UINT64_MAX;
    for (int number = 1; number <= PASSES_MAX; number++) {
        uint64_t started_ms = clock_now_ms();
        int result = run_pass(move, number);
        if (result != 0)
            return error_wrap(&move->control->error, result,
                              "the pair is unchanged, and the same command goes on from here. "
                              "Copying to %s has stopped",
                              move->address);
        if (clock_now_ms() < started_ms + SHORT_PASS_MS || move->sent.bytes_done >= before_bytes)
            break;
        before_bytes = move->sent.bytes_done;
    }
    return 0;
}

/* The command ends the session as it succeeds, so its outcome shows in who is connected. */
static int replace(struct move *move)
{
    struct control_request *control = move->control;
    struct command command = {.kind = COMMAND_REPLACE, .text = move->address};
    struct error refusal = {0};
    if (control_request_abandoned(control))
        return -ECANCELED;
    directory_command(control->directory, &command, NULL, &refusal);
    while (!control_request_abandoned(control)) {
        int result = directory_report(control->directory, &move->report, &control->error);
        if (result != 0)
            return result;
        if (move->report.status.connected || move->report.status.primary)
            return error_set(&control->error, -EBUSY, "the pair is unchanged: %s", refusal.text);
        struct error trouble = {0};
        if (probe(move, &trouble) == 0 && has_replaced_this_copy(move))
            return 0;
        control_request_offer(move->control, json_pack("{so}", "trouble", json_text(trouble.text)));
        usleep(PROBE_PAUSE_US);
    }
    return -ECANCELED;
}

static int move_copy(struct move *move, struct path *retired)
{
    struct control_request *control = move->control;
    int result = directory_report(control->directory, &move->report, &control->error);
    if (result == 0)
        result = check_copy(move);
    if (result == 0)
        result = probe(move, &control->error);
    if (result == 0 && !has_replaced_this_copy(move)) {
        result = check_nodes(move);
        if (result == 0)
            result = fill(move);
        if (result == 0)
            result = replace(move);
    }
    return result != 0 ? result : request_retire_copy(control, retired);
}

int request_move(struct control_request *control)
{
    struct move move = {.control = control};
    struct endpoint endpoint;
    struct path retired;
    int result =
        endpoint_parse(json_text_at(control->body, "to"), NODE_PORT, &endpoint, &control->error);
    if (result == 0)
        result = node_claim(control->node, control->name, false, &control->error);
    if (result != 0)
        return result;
    endpoint_format(&endpoint, move.address, sizeof(move.address));
    result = move_copy(&move, &retired);
    node_unclaim(control->node, control->name);
    if (result != 0)
        return result;
    events_add(&control->node->events, control->name, "moved to %s; the old copy is now %s",
               move.address, retired.text);
    return control_request_say(control,
                               "Moved %s to node %s, which is in sync. This node no longer has it. "
                               "The old copy is %s; delete it when you like.",
                               control->name, move.answer.node, retired.text);
}

/* Some faults stay. If the rules allow anyone to serve, someone must; and two nodes that say "ok"
 * must survive the loss of either. */
#include "cmd/replicad/health.h"
#include "tests/sim/script.h"

/* Enough for a hung disk and then a takeover, with the longest timeout that a run sets. */
#define SERVED_WITHIN_US (30 * SECOND)
#define TAKEOVER_WITHIN_US (8 * SECOND)
#define NOTICED_WITHIN_US (16 * SECOND)
#define ANSWER_WITHIN_US (3 * SECOND)
#define STEADY_FOR_US (6 * SECOND)
#define CANARY_INTERVAL_US (500 * MS)

static uint64_t now_us(const struct sim *sim)
{
    return sim->world.now_us;
}

static bool is_up(struct sim_node *node)
{
    return node->replica != NULL && !node->box.machine.crashed && !node->stopping;
}

static bool is_plugged(const struct sim_node *node)
{
    return now_us(node->sim) >= node->unplugged_until_us;
}

static bool is_strict(struct sim_node *node)
{
    return replica_settings(node->replica)->strict;
}

/* A strict directory owes its clients only reads. */
static bool answers(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct fs_request *canary = &node->canary;
    if (!is_up(node) || !is_plugged(node) || !node_status(node)->serving ||
        (canary->done != NULL && !is_answered(canary)))
        return false;
    *canary = (struct fs_request){.op = is_strict(node) ? FS_GETATTR : FS_SETATTR,
                                  .file = FS_ROOT,
                                  .set = FS_SET_MODE,
                                  .values.mode = ODD_MODE};
    submit(node, canary);
    uint64_t end_us = now_us(sim) + ANSWER_WITHIN_US;
    while (!is_answered(canary) && now_us(sim) < end_us)
        sim_run(sim, 20 * MS);
    return is_answered(canary) && canary->result == 0;
}

bool liveness_is_served_within(struct sim *sim, uint64_t duration_us)
{
    uint64_t end_us = now_us(sim) + duration_us;
    for (uint64_t since_us = now_us(sim); since_us <= end_us; sim_run(sim, CANARY_INTERVAL_US)) {
        if (!answers(sim->pair[0]) && !answers(sim->pair[1]))
            since_us = now_us(sim);
        else if (now_us(sim) >= since_us + STEADY_FOR_US)
            return true;
    }
    return false;
}

static bool says_ok(struct sim_node *node)
{
    if (!is_up(node))
        return false;
    struct report report = {*node_status(node), *replica_settings(node->replica),
                            .serving = node->status.serving};
    return health_judge(&report).health == HEALTH_OK;
}

bool liveness_all_is_ok(struct sim *sim)
{
    return sim_is_in_sync(sim) && says_ok(sim->pair[0]) && says_ok(sim->pair[1]);
}

/* The rules, from the outside */

static bool talks(struct sim *sim, unsigned first, unsigned second)
{
    return now_us(sim) >=
           MAX(sim->blocked_until_us[first][second], sim->blocked_until_us[second][first]);
}

static bool is_fit(struct sim_node *node)
{
    const struct box *box = &node->box;
    uint64_t hung_us = MAX(box->log->writes_hang_until_us, box->machine.host.jobs_hang_until_us);
    return is_up(node) && is_plugged(node) && node_status(node)->state != STATE_FAILED &&
           !node->status.partial && now_us(node->sim) >= MAX(hung_us, node->crawls_until_us);
}

static const struct sim_witness *witness_of(struct sim_node *node)
{
    const char *address = replica_settings(node->replica)->witness;
    return *address != '\0' ? &node->sim->witnesses[strcmp(address, WITNESS_ADDRESS) != 0] : NULL;
}

static bool witness_would_agree(struct sim_node *node)
{
    const struct sim_witness *witness = witness_of(node);
    if (witness == NULL || witness->ticket.generation == 0 ||
        !talks(node->sim, node->index, WITNESS))
        return false;
    const struct replica_status *status = node_status(node);
    bool first = id_equal(witness->members.primary, status->copy);
    if (status->ticket.generation == 0)
        return first && status->primary;
    return (first || id_equal(witness->members.secondary, status->copy)) &&
           id_equal(status->ticket.witness, witness->ticket.witness) &&
           witness->ticket.generation - status->ticket.generation <= 1;
}

static bool someone_may_serve(struct sim *sim)
{
    struct sim_node *first = sim->pair[0], *second = sim->pair[1];
    for (unsigned at = 0; at < 2; at++) {
        struct sim_node *node = sim->pair[at];
        if (is_fit(node) && (witness_would_agree(node) ||
                             (node->status.serving && node->status.ticket.generation == 0)))
            return true;
    }
    return is_fit(first) && is_fit(second) && talks(sim, first->index, second->index) &&
           now_us(sim) >= sim->large_lost_until_us;
}

/* The checks */

static void kill_for_good(struct sim_node *node)
{
    fault_crash(node, CRASH_POWER, 0);
    node->stays_down = true;
}

static void strike_for_good(struct sim *sim)
{
    unsigned at = sim_chance(sim, 50);
    struct sim_node *node = sim->pair[at];
    switch (sim_between(sim, 0, 8)) {
    case 0:
        kill_for_good(node);
        break;
    case 1:
        operator_command(node, COMMAND_STOP, 0, "");
        node->stays_down = true;
        break;
    case 2:
        fault_cut(sim, node->index, WITNESS, NEVER);
        break;
    case 3:
        fault_cut(sim, node->index, sim->pair[!at]->index, NEVER);
        break;
    case 4:
        fault_unplug(node, NEVER);
        break;
    case 5:
        fault_hang(node, sim_between(sim, PART_LOG, PART_LOG | PART_DATA), NEVER);
        break;
    case 6:
        fault_crawl(node, sim_between(sim, 4 * SECOND, 8 * SECOND), NEVER);
        break;
    case 7:
        fault_lose_large_packets(sim, NEVER);
        break;
    default:
        fault_wipe_witness(sim);
    }
}

static void kill_either(struct sim *sim, enum coverage coverage)
{
    story_count(coverage);
    kill_for_good(sim->pair[sim_chance(sim, 50)]);
    if (!liveness_is_served_within(sim, TAKEOVER_WITHIN_US))
        story_fail("both nodes said ok, and the loss of one was not survived");
}

/* False if the rules allow nobody to serve. The bound counts from when they do: a primary that
 * crawls may take long to make its peer current. */
static bool await_service(struct sim *sim)
{
    uint64_t start_us = now_us(sim), allowed_us = start_us;
    while (!liveness_is_served_within(sim, SECOND)) {
        if (!someone_may_serve(sim))
            allowed_us = now_us(sim);
        if (allowed_us > start_us + SERVED_WITHIN_US)
            return false;
        if (now_us(sim) > allowed_us + SERVED_WITHIN_US)
            story_fail("the rules allow a node to serve, and clients are not served");
    }
    return true;
}

static void check_lasting_faults(struct sim *sim)
{
    for (uint64_t count = sim_between(sim, 1, 2); count > 0; count--) {
        sim_run_turns(sim, 5 * SECOND, sim_between(sim, 0, 40));
        strike_for_good(sim);
    }
    uint64_t struck_us = now_us(sim);
    story_count(await_service(sim) ? COVER_SERVED_AMID_FAULTS : COVER_EXCUSED);

    /* Release 0.1.0 does not report its fitness, so its "ok" promises less. */
    if (now_us(sim) < struck_us + NOTICED_WITHIN_US)
        sim_run(sim, struck_us + NOTICED_WITHIN_US - now_us(sim));
    if (!sim->profile.released && liveness_all_is_ok(sim))
        kill_either(sim, COVER_KILLED_WHILE_OK);
}

/* What the witness has just done, no node can know yet. */
static bool witness_names_both(struct sim *sim)
{
    struct sim_node *node = is_up(sim->pair[0]) ? sim->pair[0] : sim->pair[1];
    const struct sim_witness *witness = witness_of(node);
    return witness != NULL && id_is_set(witness->members.secondary);
}

/* Returns at the first moment at which both nodes say so after one has not, or after a while. */
static bool await_ok(struct sim *sim)
{
    bool settled = false;
    for (uint64_t start_us = now_us(sim); now_us(sim) < start_us + SERVED_WITHIN_US;) {
        bool ok = liveness_all_is_ok(sim);
        settled |= !ok || now_us(sim) >= start_us + NOTICED_WITHIN_US;
        if (ok && settled && operator_idle(sim) && witness_names_both(sim))
            return true;
        sim_run_turns(sim, 100 * MS, 1);
    }
    return false;
}

static void check_switchover(struct sim *sim)
{
    sim_run(sim, 6 * SECOND);
    if (!liveness_all_is_ok(sim))
        return;
    operator_command(sim->pair[sim_chance(sim, 50)], COMMAND_SWITCHOVER, 0, "");
    sim_run_turns(sim, SECOND, sim_between(sim, 0, 50));
    if (witness_names_both(sim))
        kill_either(sim, COVER_KILLED_IN_HANDOVER);
}

void liveness_check(struct sim *sim)
{
    if (sim->unsettled || sim->oracle.forked || sim->survivor != NULL)
        return;
    faults_heal(sim);
    uint64_t dice = sim_between(sim, 0, 3);
    if (dice < 2 || sim->profile.released)
        check_lasting_faults(sim);
    else if (!await_ok(sim))
        return;
    else if (dice == 2)
        kill_either(sim, COVER_KILLED_WHILE_OK);
    else
        check_switchover(sim);
}

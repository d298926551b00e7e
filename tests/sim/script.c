#include "tests/sim/script.h"

void use_defaults(struct sim *sim, bool witness)
{
    sim->profile.witness = witness;
    sim->profile.strict = sim->profile.released = false;
    sim->profile.timeout_ms = 2000;
    sim->profile.resync_rate_bytes = sim->profile.witness_loss_percent = 0;
    sim->profile.think_us = 20 * MS;
}

void start_pair(struct sim *sim, bool witness)
{
    use_defaults(sim, witness);
    sim_pair(sim);
    sim_recover(sim);
    sim_run(sim, sim_between(sim, 0, SECOND));
    clients_burst(sim, 20);
    sim_run(sim, sim_between(sim, 0, MS));
}

void isolate(struct sim_node *node, uint64_t duration_us)
{
    for (unsigned place = 0; place < PLACES; place++)
        if (place != node->index)
            fault_cut(node->sim, node->index, place, duration_us);
}

bool a_serves(struct sim *sim)
{
    return sim->nodes[0].tenure != NULL;
}

bool b_serves(struct sim *sim)
{
    return sim->nodes[1].tenure != NULL;
}

bool clients_are_done(struct sim *sim)
{
    return sim->bulk == 0 && sim->burst == 0;
}

/* A crossed dial that arrives late ends the session, and the primary goes on alone. */
bool has_settled(struct sim *sim)
{
    list_each (link, &sim->sockets) {
        struct socket *socket = container_of(link, struct socket, link);
        if (socket->channel == CHANNEL_DATA && !list_empty(&socket->inbound) &&
            socket != socket->node->connections[CHANNEL_DATA])
            return false;
    }
    return sim_is_protected(sim);
}

void expect_change_within(struct sim *sim, uint64_t duration_us)
{
    uint64_t start_us = sim->world.now_us;
    /* What was committed before the fault may still be answered. */
    sim_run(sim, 500 * MS);
    sim_await_change(sim);
    EXPECT(sim->world.now_us - start_us <= duration_us);
}

void write_during_outage(struct sim *sim)
{
    isolate(&sim->nodes[1], NEVER);
    /* Another client may remove or cut the file before all have come to rest. */
    const struct tree_file *large = &sim->nodes[0].tenure->told.tree.files[0];
    do {
        sim->clients_rest = false;
        clients_fill(sim, 1400 * KIB);
        sim_await(sim, clients_are_done, "the writes");
        sim->clients_rest = true;
        sim_run(sim, 100 * MS);
    } while (large->owner == 0 || large->content->size < 1300 * KIB);
}

bool resync_is_well_on(struct sim *sim)
{
    const struct replica_status *status = node_status(&sim->nodes[0]);
    return status->resync_bytes_done > 0 &&
           status->resync_bytes_total - status->resync_bytes_done < 512 * KIB;
}

void strand_partial_secondary(struct sim *sim)
{
    start_pair(sim, false);
    clients_fill(sim, 1400 * KIB);
    sim_await(sim, clients_are_done, "the writes");
    operator_command(&sim->nodes[0], COMMAND_SET, 0, "resync-rate=128KiB");
    sim_await(sim, operator_idle, "the setting");
    write_during_outage(sim);
    faults_heal(sim);
    sim_await(sim, resync_is_well_on, "most of the resync");
    sim->clients_rest = false;
    isolate(&sim->nodes[1], 30 * SECOND);
    sim_run(sim, 4 * SECOND);
}

static void ignore_answer(struct fs_request *request)
{
    (void)request;
}

static void note_answer(struct fs_request *request)
{
    request->done = ignore_answer;
}

bool is_answered(const struct fs_request *request)
{
    return request->done == ignore_answer;
}

void submit(struct sim_node *node, struct fs_request *request)
{
    struct fs *fs = replica_fs(node->replica);
    request->caller.permitted = true;
    request->done = note_answer;
    fs->submit(fs, request);
}

void perform(struct sim_node *node, struct fs_request *request)
{
    submit(node, request);
    uint64_t end_us = node->sim->world.now_us + 10 * SECOND;
    while (!is_answered(request) && node->sim->world.now_us < end_us)
        sim_run(node->sim, MS);
    EXPECT(is_answered(request) && request->result == 0);
}

void rest(struct sim *sim)
{
    sim->clients_rest = true;
    sim->burst = 0;
    sim_run(sim, 7 * SECOND);
}

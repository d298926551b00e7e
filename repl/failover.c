#include "repl/failover.h"

#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"

#define GIVE_WAY_TIMEOUTS 3
#define HANDOVER_RETRY_MS 5000

static struct failover *own(struct replica *replica)
{
    return (struct failover *)replica->failover;
}

void failover_init(struct replica *replica)
{
    const struct replica_storage *storage = &replica->config.storage;
    own(replica)->replica = replica;
    fitness_init(&own(replica)->fitness, replica->config.host, storage->data, storage->log,
                 storage->log_name);
}

void failover_free(struct replica *replica)
{
    fitness_destroy(&own(replica)->fitness);
}

void replica_set_unreachable(struct replica *replica, const char *reason)
{
    fitness_set_link_trouble(&own(replica)->fitness, reason);
}

/* Reports */

struct fitness_report failover_own_report(const struct replica *replica)
{
    struct fitness_report report = {.stopping = replica->transition->stopping,
                                    .offering = replica->transition->offering};
    fitness_describe(&replica->failover->fitness, &report);
    if (role_witness_reachable(&replica->role))
        report.witness = role_witness_is_another(&replica->role) ? WITNESS_LOST : WITNESS_REACHED;
    else if (replica->role.inputs.has_witness && role_witness_lost(&replica->role))
        report.witness = WITNESS_LOST;
    return report;
}

static bool reports_equal(const struct fitness_report *left, const struct fitness_report *right)
{
    return left->disk == right->disk && left->witness == right->witness &&
           left->stopping == right->stopping && left->offering == right->offering &&
           strcmp(left->unreachable, right->unreachable) == 0;
}

void failover_post_report(struct replica *replica)
{
    struct fitness_reports *reports = &own(replica)->reports;
    if (!session_established(replica) || !session_has_feature(replica, FEATURE_FITNESS))
        return;
    struct fitness_report report = failover_own_report(replica);
    if (reports->told && reports_equal(&report, &reports->own))
        return;
    reports->told = true;
    reports->own = report;
    struct buffer body = {0};
    put_fitness_report(&body, &report);
    wire_send(replica->config.wire, MESSAGE_FITNESS, &body);
}

int failover_receive_report(struct replica *replica, struct reader *body)
{
    struct fitness_reports *reports = &own(replica)->reports;
    struct fitness_report report;
    if (!get_fitness_report(body, &report))
        return -EPROTO;
    /* The next state ack accepts the offer, so first the disk shows that it takes a new role. */
    if (report.offering && !reports->peer.offering && !replica->session->as_primary)
        copy_rewrite(replica);
    reports->heard = true;
    reports->peer = report;
    return 0;
}

bool failover_peer_is_ready(const struct replica *replica)
{
    const struct fitness_report *peer = &replica->failover->reports.peer;
    return session_established(replica) && role_peer_holds_ticket(&replica->role) &&
           !replica->role.contested &&
           (!session_has_feature(replica, FEATURE_FITNESS) ||
            (peer->witness == WITNESS_REACHED && fitness_why_not_take_over(peer) == NULL));
}

bool failover_is_settled(struct replica *replica)
{
    const struct role_state *role = replica_role(replica);
    return role_failover_is_settled(role) &&
           (!role_has_ticket(role) || !session_has_feature(replica, FEATURE_FITNESS) ||
            replica->failover->reports.peer.witness != WITNESS_UNKNOWN);
}

/* Making way */

static bool peer_disk_is_calm(const struct replica *replica)
{
    return replica->failover->reports.peer.disk == DISK_CALM;
}

/* A handover needs writes, which such a disk would drag out. The end of the lease needs none. */
bool failover_must_give_way(struct replica *replica)
{
    return (replica_role(replica)->inputs.hung ||
            fitness_disk_is_failing(&replica->failover->fitness)) &&
           failover_peer_is_ready(replica) && peer_disk_is_calm(replica);
}

void failover_session_ends(struct replica *replica)
{
    const struct fitness *fitness = &replica->failover->fitness;
    /* The cause for which an earlier session gave way may have passed. */
    if (!fitness->link_is_down && !fitness->disk.sick)
        own(replica)->give_way_until_ms = 0;
    if (failover_must_give_way(replica) ||
        (fitness->link_is_down && failover_peer_is_ready(replica)))
        own(replica)->give_way_until_ms =
            replica_now_ms(replica) + GIVE_WAY_TIMEOUTS * replica->meta->settings.peer_timeout_ms;
    own(replica)->reports = (struct fitness_reports){0};
}

static void handover_done(struct command *command)
{
    struct replica *replica = container_of(command, struct failover, handover)->replica;
    if (command->result != 0)
        replica_event(replica, "could not hand over: %s", command->error.text);
    own(replica)->next_handover_ms = replica_now_ms(replica) + HANDOVER_RETRY_MS;
    command->done = NULL;
}

static void consider_handover(struct replica *replica)
{
    const struct fitness *fitness = &replica->failover->fitness;
    bool for_disk = fitness_disk_is_failing(fitness) && peer_disk_is_calm(replica) &&
                    !replica_role(replica)->inputs.hung && !failover_must_give_way(replica);
    if (!(for_disk || fitness_link_is_failing(fitness)) ||
        replica->failover->handover.done != NULL || replica->transition->stopping ||
        replica_now_ms(replica) < replica->failover->next_handover_ms ||
        replica_state(replica) != STATE_IN_SYNC ||
        fitness_why_not_serve(&replica->failover->reports.peer) != NULL)
        return;
    struct fitness_report report = failover_own_report(replica);
    replica_event(replica, "the peer is fit to serve, and this node is not: %s",
                  fitness_why_not_serve(&report));
    own(replica)->handover = (struct command){.kind = COMMAND_SWITCHOVER, .done = handover_done};
    replica_command(replica, &own(replica)->handover);
}

void failover_step(struct replica *replica)
{
    struct fitness *fitness = &own(replica)->fitness;
    struct error error;
    bool sound = !replica->copy->failed && !replica->transition->stopped;
    if (fitness_step(fitness, sound ? pipeline_disk_wait_ms(&replica->pipeline) : 0,
                     replica->pipeline.durable_bytes, sound && replica->meta->paired, &error) != 0)
        copy_fail(replica, &error);

    /* This thread may be the next to get stuck on the disk, and heartbeats must stop in time. */
    uint64_t alive_ms = replica_now_ms(replica);
    if (failover_peer_is_ready(replica) && peer_disk_is_calm(replica))
        alive_ms -= MIN(alive_ms, fitness->disk_wait_ms);
    lease_keep_alive(&replica->lease, alive_ms);
    if (replica_is_primary(replica) && session_established(replica))
        consider_handover(replica);
}

/* One run of the simulator: three nodes, a witness, the network between them, and clients. Two of
 * the nodes hold the directory, and the third stands by to replace one. See
 * docs/development/simulator.md. */
#pragma once

#include "repl/replica.h"
#include "tests/sim/keeper.h"
#include "tests/sim/story.h"
#include "tests/support/driver.h"

#define SECOND (1000 * MS)
#define NEVER (UINT64_MAX / 4)

#define NODES 3
#define WITNESS NODES /* as a place in the network */
#define PLACES (NODES + 1)
#define WITNESS_ADDRESS "witness:7000"
#define OTHER_WITNESS_ADDRESS "witness:7002"

struct sim;
struct socket;

enum sim_channel {
    CHANNEL_DATA,
    CHANNEL_HEARTBEAT,
    CHANNELS,
};

struct sim_node {
    struct sim *sim;
    const char *name, *address;
    struct box box;
    struct driver driver;
    struct actor heart; /* the heartbeat thread; the directory's is the host's */

    struct replica *replica; /* NULL while down or empty */
    struct wire wire;
    struct replica_status status; /* as of the last node_status */
    struct socket *connections[CHANNELS], *dials[CHANNELS];
    struct list requests, commands;
    struct keeper keeper;
    struct fs_request probe;
    struct tenure *tenure; /* NULL until the probe is answered */
    uint64_t beat_due_us, start_due_us, disk_fault_until_us;
    uint64_t unplugged_until_us; /* from the clients */
    uint64_t crawls_until_us, crawl_us;
    bool crawl_blocks; /* the directory's thread too */
    bool stays_down;
    struct fs_request canary; /* see liveness.c */
    uint64_t watched_turns;
    unsigned index;

    bool up, has_copy, stopping, serving, probing;
    bool was_whole;   /* its copy has been in sync, or is the first */
    bool was_partial; /* when its connection began */
    bool plan_arrived;
    bool disks_due; /* an acknowledgement is to be checked on the disks */
    bool hurt;      /* its disk has had a fault since it started */
    bool ran_out_of_space;
};

struct sim_witness {
    struct ticket ticket;
    struct members members;
};

/* What a seed decides once. Scenarios may change it before sim_pair. */
struct profile {
    bool witness, strict, forces, rots;
    bool released; /* the nodes use only the protocol of 0.1.0 */
    bool shares;   /* snapshots, restores and clones */
    bool repeats;  /* blocks often get a content that they have had before */
    uint64_t timeout_ms, resync_rate_bytes, log_size, network_us, think_us;
    unsigned clients, witness_loss_percent;
};

struct sim {
    struct world world;
    struct profile profile;
    struct oracle oracle;
    struct id directory; /* a copy that was unpaired has another, and no clients */
    struct sim_node nodes[NODES];
    struct box scratch; /* where copies of a node's storage are inspected */
    struct box backup;

    struct sim_witness witnesses[2];

    struct list sockets, witness_calls;
    uint64_t blocked_until_us[PLACES][PLACES]; /* from, to */
    uint64_t slow_until_us, large_lost_until_us;

    uint32_t serial;
    unsigned burst, bulk; /* actions that follow with no pause, and that fill a file */
    bool clients_rest;
    struct sim_node *last_server;
    uint64_t turns; /* steps of the protocol: other messages than records and heartbeats */
    uint64_t events;
    uint64_t acknowledged;
    struct error last_refusal; /* of a command */

    struct sim_node *pair[2];  /* when it was last in sync */
    bool unsettled;            /* a copy is being replaced, so `pair` may be out of date */
    bool pairs_again;          /* the operator undoes each unpair */
    struct sim_node *survivor; /* of a pair that has lost a disk */
    uint64_t survivor_idle_since_us;
    struct sim_node *promoted; /* while the oracle is forked */
    uint64_t promotions_before;
};

static inline uint64_t sim_between(struct sim *sim, uint64_t low, uint64_t high)
{
    return random_between(&sim->world.random, low, high);
}

static inline bool sim_chance(struct sim *sim, unsigned percent)
{
    return random_percent(&sim->world.random, percent);
}

static inline struct host *node_host(struct sim_node *node)
{
    return &node->box.machine.host.host;
}

static inline struct actor *node_thread(struct sim_node *node)
{
    return &node->box.machine.host.thread;
}

/* sim.c: a run. */

/* Starts the nodes. The first serves a new, unpaired directory. */
struct sim *sim_new(uint64_t seed);
void sim_free(struct sim *sim);
void sim_run(struct sim *sim, uint64_t duration_us);
/* Stops early after this many more turns. */
void sim_run_turns(struct sim *sim, uint64_t duration_us, uint64_t turns);
/* Fails the run unless `reached` comes to hold in time. */
void sim_await(struct sim *sim, bool (*reached)(struct sim *sim), const char *what);
/* Pairs the first two nodes. */
void sim_start_pairing(struct sim *sim);
/* The same, and it returns once they have met. */
void sim_pair(struct sim *sim);
/* The primary of a connected pair in which both nodes report this state, or NULL. */
struct sim_node *sim_primary_in(struct sim *sim, enum replica_state state);
bool sim_is_in_sync(struct sim *sim);
/* In sync, and the secondary would take over by itself if there is a witness. */
bool sim_is_protected(struct sim *sim);
void sim_await_change(struct sim *sim);
/* Ends every fault, waits until the pair is protected, and returns its primary. */
struct sim_node *sim_recover(struct sim *sim);
/* The same, and it requires equal copies that hold all that was acknowledged. */
void sim_converge(struct sim *sim);

/* node.c: what the daemon does for a replica. */

void node_init(struct sim_node *node, struct sim *sim, unsigned index);
void node_create(struct sim_node *node, const struct replica_origin *origin);
void node_start(struct sim_node *node);
/* Call it between events. The node stays down until `start_due_us`. */
void node_kill(struct sim_node *node, enum crash crash);
/* Of a node that is down. */
void node_wipe(struct sim_node *node);
const struct replica_status *node_status(struct sim_node *node);
/* The node at the address of this one's peer, or NULL. */
struct sim_node *node_peer(struct sim_node *node);

/* network.c: ordered connections. */

enum packet_kind {
    PACKET_OPEN,
    PACKET_ACCEPT,
    PACKET_DATA,
    PACKET_CLOSE,
};

struct socket {
    struct sim_node *node;
    struct socket *other;
    enum sim_channel channel;
    bool open, dialed, delivering;
    uint64_t node_incarnation, opened_us;
    struct list inbound, link;
};

struct socket *socket_dial(struct sim_node *from, struct sim_node *to, enum sim_channel channel);
void socket_send(struct socket *socket, enum packet_kind kind, struct buffer body);
/* With `tell`, the other end learns of it after what was sent before. */
void socket_close(struct socket *socket, bool tell);
/* Both ends lose what is on its way. */
void socket_reset(struct socket *socket);
void network_ask_witness(struct sim_node *node, const struct witness_request *request);
void network_free(struct sim *sim);

/* peering.c: dialing, invitations and heartbeats. */

void peering_start(struct sim_node *node);
void peering_receive(struct socket *socket, enum packet_kind kind, struct bytes body);
void peering_hang_up(struct sim_node *node);
/* Looks for a heartbeat to send now. */
void peering_beat(struct sim_node *node);

/* clients.c */

void clients_start(struct sim_node *node);
void clients_serve(struct sim_node *node, bool serve);
bool clients_may_submit(const struct sim_node *node);
/* The node has died with these requests unanswered. */
void clients_abandon(struct sim_node *node);
/* Fills the large file with about so many bytes, as fast as it goes. */
void clients_fill(struct sim *sim, uint64_t bytes);
/* The next actions come with no pause, so that a fault finds some under way. */
void clients_burst(struct sim *sim, unsigned actions);

/* operator.c: commands, and what an operator does when told to. */

void operator_command(struct sim_node *node, enum command_kind kind, unsigned flags,
                      const char *text);
/* `settings` may be empty. */
void operator_pair(struct sim_node *primary, struct sim_node *peer, const char *settings);
/* Promotes with --accept-data-loss. */
void operator_force(struct sim_node *node, unsigned flags);
/* The line that a running node is on. It also notices when only one is left. */
enum line operator_line(struct sim_node *node);
/* Whether no command is under way. */
bool operator_idle(struct sim *sim);
/* Once a second: does what the status asks of an operator. */
void operator_start(struct sim *sim);
/* Looks at a node after each round of its work. */
void operator_watch(struct sim_node *node);
void operator_abandon(struct sim_node *node);

/* inspect.c: checks of what the disks hold. */

/* The node's disks must hold all that this tenure has acknowledged. */
void inspect_current(struct sim_node *node, const struct tenure *tenure);
/* The tenure of `node` has just acknowledged a change. */
void inspect_acknowledged(struct sim_node *node);
/* If a resync has begun to change the node's copy, it must have a whole older one. */
void inspect_older_copy(struct sim_node *node);
/* The standby view must be a state of the past. */
void inspect_standby(struct sim_node *node);
void inspect_equal(struct sim_node *primary, struct sim_node *secondary);

/* faults.c */

void fault_crash(struct sim_node *node, enum crash crash, uint64_t down_us);
void fault_freeze(struct sim_node *node, uint64_t duration_us);
/* Heartbeats go on meanwhile. */
void fault_stall(struct sim_node *node, uint64_t duration_us);
void fault_block(struct sim *sim, unsigned from, unsigned to, uint64_t duration_us);
void fault_cut(struct sim *sim, unsigned first, unsigned second, uint64_t duration_us);
void fault_fill_disk(struct sim_node *node, uint64_t room_bytes, uint64_t duration_us);
/* Pulls the cable to the clients. */
void fault_unplug(struct sim_node *node, uint64_t duration_us);
enum {
    PART_LOG = 1 << 0,
    PART_DATA = 1 << 1,
};
void fault_hang(struct sim_node *node, unsigned parts, uint64_t duration_us);
/* The disks answer only for a moment after each `pause_us`. */
void fault_crawl(struct sim_node *node, uint64_t pause_us, uint64_t duration_us);
/* Between all nodes, a packet that is larger than a frame does not arrive. */
void fault_lose_large_packets(struct sim *sim, uint64_t duration_us);
void fault_wipe_witness(struct sim *sim);
/* The pair must be in sync. */
void fault_lose_disk(struct sim_node *node);
/* Marks the node's disks as faulty, and repairs them after a time. */
void fault_hurt(struct sim_node *node, uint64_t duration_us);
void faults_heal(struct sim *sim);

/* liveness.c: checks that clients are served while faults stay. */

/* Whether, within the time, a node that clients can reach begins to answer them steadily. */
bool liveness_is_served_within(struct sim *sim, uint64_t duration_us);
/* Whether two connected nodes both have the health "ok". */
bool liveness_all_is_ok(struct sim *sim);
/* Ends the faults so far, and then picks one of the checks. */
void liveness_check(struct sim *sim);

/* chaos.c */

/* Strikes the pair with this many faults, of kinds that the seed picks. */
void chaos_strike(struct sim *sim, unsigned faults);

/* scenarios.c */

struct scenario {
    const char *name;
    void (*script)(struct sim *sim);
};

/* Ends with an entry that has no name. */
extern const struct scenario scenarios[];

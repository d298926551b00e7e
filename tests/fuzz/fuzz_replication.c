/* What a peer and a witness say to a replica, past the encryption. Two real replicas talk, and the
 * script replaces their messages or adds its own. The seeds are recorded conversations. */
#include <stdlib.h>

#include "fs/store/chunk.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/rig.h"

#define TIMEOUT_US (150 * MS)
#define BEAT_US (100 * MS)
#define RECORDED_SIZE_MAX 700
#define ROTTEN_PLACES 30
#define EVENTS_MAX 20000 /* of a run; beyond that, time stands still */

/* Those from DO_INJECT on start with the number of a node. */
enum replication_action {
    DO_DELIVER, /* the next message, or the body in its place */
    DO_WAIT,    /* tenths of a second, delivering all */
    DO_CUT,
    DO_INJECT,
    DO_CONNECT,
    DO_WORK,
    DO_COMMAND,
    DO_CRASH,
    DO_ROT,
    DO_HEARTBEAT,
    DO_WITNESS_REPLY,
    ACTIONS,
};

struct fuzzed_node {
    struct rig rig;
    bool has_copy, connected;
    struct witness_reply reply;
};

/* An empty one closes the connection. */
struct message {
    struct fuzzed_node *to;
    struct buffer bytes;
    struct list link;
};

static struct world world;
static struct fuzzed_node nodes[2];
static struct list messages;
static struct ticket ticket;
static struct members members;
static unsigned events;

static struct fuzzed_node *other(const struct fuzzed_node *node)
{
    return &nodes[node == nodes];
}

static struct buffer *post(struct fuzzed_node *to)
{
    struct message *message = xzalloc(sizeof(*message));
    message->to = to;
    list_append(&messages, &message->link);
    return &message->bytes;
}

static void send_message(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct fuzzed_node *node = container_of(wire, struct fuzzed_node, rig.wire);
    ASSERT(head.size + tail.size < MESSAGE_SIZE_MAX);
    if (!node->connected)
        return;
    struct buffer *message = post(other(node));
    put_u8(message, type);
    put_raw(message, head.data, head.size);
    put_raw(message, tail.data, tail.size);
}

static void hang_up(struct rig *rig)
{
    struct fuzzed_node *node = container_of(rig, struct fuzzed_node, rig);
    node->connected = false;
    post(other(node));
}

static void receive(struct fuzzed_node *node, struct bytes message)
{
    if (!node->connected)
        return;
    node->connected = message.size > 0;
    if (node->connected)
        replica_received(node->rig.replica, message);
    else
        replica_disconnected(node->rig.replica, "closed");
    driver_wake(&node->rig.driver);
}

static void deliver(struct bytes replacement)
{
    struct message *message = container_of(list_shift(&messages), struct message, link);
    receive(message->to, replacement.size > 0 ? replacement : buffer_bytes(&message->bytes));
    buffer_free(&message->bytes);
    free(message);
}

static bool await_message(uint64_t end_us)
{
    while (list_empty(&messages) && events++ < EVENTS_MAX && world_step(&world, end_us))
        continue;
    return !list_empty(&messages);
}

static void cut(void)
{
    receive(&nodes[0], (struct bytes){0});
    receive(&nodes[1], (struct bytes){0});
    while (!list_empty(&messages))
        deliver((struct bytes){0});
}

static void connect_from(struct fuzzed_node *caller)
{
    cut();
    struct fuzzed_node *callee = other(caller);
    struct replica_status status = rig_status(&caller->rig);
    struct replica_peer calling = {status.copy, "caller", "peer:7400", FEATURES_ALL};
    if (!callee->has_copy && status.invites) {
        rig_create(&callee->rig, (struct replica_origin){status.directory, .peer = calling});
        callee->has_copy = true;
    }
    struct replica_peer called = {rig_status(&callee->rig).copy, "callee", "peer:7400",
                                  FEATURES_ALL};
    if (caller->rig.replica == NULL || callee->rig.replica == NULL ||
        !replica_accepts(callee->rig.replica, calling.copy, false) ||
        !replica_accepts(caller->rig.replica, called.copy, true))
        return;
    caller->connected = callee->connected = true;
    replica_connected(callee->rig.replica, &calling, false);
    replica_connected(caller->rig.replica, &called, true);
}

static void hear_heartbeat(struct fuzzed_node *node, struct bytes message, struct buffer *reply)
{
    if (node->connected && message.size > 0)
        lease_receive(replica_lease(node->rig.replica),
                      host_now_ms(&node->rig.box.machine.host.host), message, reply);
}

static void beat(void *context)
{
    for (struct fuzzed_node *node = nodes; node < nodes + 2; node++) {
        struct buffer ask = {0}, grant = {0}, ignored = {0};
        if (node->connected)
            lease_ask(replica_lease(node->rig.replica),
                      host_now_ms(&node->rig.box.machine.host.host), &ask);
        hear_heartbeat(other(node), buffer_bytes(&ask), &grant);
        hear_heartbeat(node, buffer_bytes(&grant), &ignored);
        buffer_free(&ask);
        buffer_free(&grant);
        buffer_free(&ignored);
    }
    world_after(&world, NULL, BEAT_US, beat, context);
}

static void on_witness_reply(void *context)
{
    struct fuzzed_node *node = context;
    replica_witness_replied(node->rig.replica, &node->reply);
    driver_wake(&node->rig.driver);
}

static void ask_witness(struct rig *rig, const struct witness_request *request)
{
    struct fuzzed_node *node = container_of(rig, struct fuzzed_node, rig);
    witness_execute(&ticket, &members, request, &node->reply);
    world_after(&world, &rig->box.machine.host.thread, MS, on_witness_reply, node);
}

/* It answers the latest request, whatever serial it names. */
static void forge_witness_reply(struct fuzzed_node *node, struct bytes bytes)
{
    struct witness_reply reply;
    if (node->rig.replica == NULL || !witness_reply_decode(bytes, &reply))
        return;
    node->reply.ticket = reply.ticket;
    node->reply.members = reply.members;
    on_witness_reply(node);
}

static int rot_file(void *disk, const char *name)
{
    for (uint64_t place = PLACE_POOL; place < PLACE_POOL + ROTTEN_PLACES; place += 3)
        memory_disk_rot(disk, name, place * FS_BLOCK_SIZE);
    return 0;
}

static void act_on(struct fuzzed_node *node, enum replication_action action, struct reader *body)
{
    struct rig *rig = &node->rig;
    if (action == DO_INJECT) {
        receive(node, get_rest(body));
    } else if (action == DO_CONNECT) {
        connect_from(node);
    } else if (action == DO_WORK) {
        rig_work(rig, get_u8(body));
    } else if (action == DO_COMMAND) {
        enum command_kind kind = COMMAND_PAIR + get_u8(body) % COMMAND_STANDBY_STOP;
        unsigned flags = get_u8(body);
        rig_command(rig, kind, flags, get_rest(body));
    } else if (action == DO_CRASH && node->has_copy) {
        cut();
        rig_crash(rig, get_u8(body) % 2 != 0 ? CRASH_POWER : CRASH_PROCESS);
        rig_open(rig);
        ASSERT(rig->replica != NULL); /* whatever it was told, it can read what it wrote */
    } else if (action == DO_ROT) {
        rig->box.data->disk.ops->list(&rig->box.data->disk, rot_file, rig->box.data);
    } else if (action == DO_HEARTBEAT) {
        struct buffer reply = {0};
        hear_heartbeat(node, get_rest(body), &reply);
        buffer_free(&reply);
    } else if (action == DO_WITNESS_REPLY) {
        forge_witness_reply(node, get_rest(body));
    }
}

static void converse(uint64_t duration_us)
{
    uint64_t end_us = world.now_us + duration_us;
    while (events++ < EVENTS_MAX && await_message(end_us))
        deliver((struct bytes){0});
}

static void step(uint8_t action, struct reader *body)
{
    action %= ACTIONS;
    if (action >= DO_INJECT)
        act_on(&nodes[get_u8(body) % 2], action, body);
    else if (action == DO_CUT)
        cut();
    else if (action == DO_WAIT)
        converse(BEAT_US * (get_u8(body) % 64));
    else if (await_message(world.now_us + TIMEOUT_US))
        deliver(get_rest(body));
}

static void begin(void)
{
    world_init(&world, 1);
    list_init(&messages);
    ticket = (struct ticket){.witness = {{1}}};
    members = (struct members){0};
    events = 0;
    for (struct fuzzed_node *node = nodes; node < nodes + 2; node++) {
        *node = (struct fuzzed_node){.has_copy = node == nodes};
        rig_init(&node->rig, &world);
        node->rig.wire.send = send_message;
        node->rig.hang_up = hang_up;
        node->rig.ask_witness = ask_witness;
    }
    rig_create(&nodes[0].rig, (struct replica_origin){0});
    world_run(&world, 10 * MS);
    beat(NULL);
}

static void end(void)
{
    converse(BEAT_US);
    rig_status(&nodes[0].rig);
    rig_status(&nodes[1].rig);
    cut();
    rig_destroy(&nodes[0].rig);
    rig_destroy(&nodes[1].rig);
    world_destroy(&world);
}

void fuzz_prepare(void)
{
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    end();
}

/* Recording */

static struct buffer recording;

static void perform(enum replication_action action, struct bytes body)
{
    script_add(&recording, action, body);
    struct reader reader = reader_of(body);
    step(action, &reader);
}

#define PERFORM(action, ...) \
    perform(action,          \
            (struct bytes){(const uint8_t[]){__VA_ARGS__}, sizeof((uint8_t[]){__VA_ARGS__})})

static void record_conversation(void)
{
    while (await_message(world.now_us + TIMEOUT_US)) {
        struct buffer *next = &container_of(messages.next, struct message, link)->bytes;
        script_add(&recording, DO_DELIVER,
                   next->size <= RECORDED_SIZE_MAX ? buffer_bytes(next) : (struct bytes){0});
        deliver((struct bytes){0});
    }
    script_add(&recording, DO_DELIVER, (struct bytes){0});
}

static void command(uint8_t node, enum command_kind kind, unsigned flags, const char *text)
{
    struct buffer body = {0};
    put_raw(&body, (uint8_t[]){node, kind - COMMAND_PAIR, flags}, 3);
    put_raw(&body, text, strlen(text));
    perform(DO_COMMAND, buffer_bytes(&body));
    buffer_free(&body);
    record_conversation();
}

static void work(uint8_t node, unsigned first, unsigned count)
{
    for (unsigned kind = first; kind < first + count; kind++) {
        PERFORM(DO_WORK, node, kind);
        if (kind == 0)
            record_conversation(); /* the others need its file */
    }
    record_conversation();
}

static void meet(uint8_t caller)
{
    PERFORM(DO_CONNECT, caller);
    record_conversation();
}

static void start_pair(bool recorded)
{
    begin();
    work(0, 0, 3);
    command(0, COMMAND_PAIR, 0, "witness=witness:7401\npeer-timeout=400ms\n");
    if (recorded)
        meet(0);
    else
        PERFORM(DO_CONNECT, 0);
    PERFORM(DO_WAIT, 5);
    ASSERT(rig_status(&nodes[1].rig).state == STATE_IN_SYNC);
}

static void finish_seed(void)
{
    end();
    seed_add(&recording);
}

static void record_outages(void)
{
    for (uint8_t crashed = 0; crashed < 2; crashed++) {
        start_pair(false); /* log catch-up */
        PERFORM(DO_WORK, 0, 3);
        PERFORM(DO_DELIVER, MESSAGE_COMMIT, 0, 0, 0, 0, 0, 0, 0, 0);
        PERFORM(DO_CRASH, crashed, 0);
        meet(0);
        finish_seed();

        start_pair(false); /* a resync by the change map */
        PERFORM(DO_CRASH, crashed, 1);
        PERFORM(DO_WAIT, 15);
        work(!crashed, 10, 1);
        work(!crashed, 3, 5);
        meet(crashed);
        finish_seed();
    }
    start_pair(false); /* divergence */
    PERFORM(DO_CUT, 0);
    PERFORM(DO_WAIT, 15);
    work(0, 3, 2);
    command(1, COMMAND_PROMOTE, COMMAND_ACCEPT_DATA_LOSS, "");
    PERFORM(DO_WAIT, 15);
    meet(1);
    finish_seed();
}

static void record_commands(void)
{
    static const uint8_t commands[][2] = {
        {COMMAND_VERIFY, 0},
        {COMMAND_VERIFY, COMMAND_DEEP},
        {COMMAND_RESYNC, COMMAND_FULL},
        {COMMAND_SWITCHOVER, 0},
        {COMMAND_UNPAIR, 0},
        {COMMAND_SET, 0},
        {COMMAND_CHECKPOINT, 0},
    };
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
        start_pair(false);
        if (commands[i][0] == COMMAND_CHECKPOINT)
            command(1, COMMAND_STANDBY_START, 0, "");
        command(1, commands[i][0], commands[i][1], "strict=yes\nnfs-allow=192.0.2.0/24\n");
        if (!nodes[0].connected || !nodes[1].connected) {
            PERFORM(DO_WAIT, 10);
            meet(0);
        }
        finish_seed();
    }
}

static void record_damage(void)
{
    for (uint8_t rotten = 0; rotten < 2; rotten++) {
        start_pair(false);
        PERFORM(DO_ROT, rotten);
        work(0, 8, 1);
        command(0, COMMAND_VERIFY, COMMAND_DEEP, "");
        finish_seed();
    }
    start_pair(false); /* the secondary is told of other data than the primary wrote */
    PERFORM(DO_WORK, 0, 1);
    ASSERT(await_message(world.now_us + TIMEOUT_US));
    struct buffer *record = &container_of(messages.next, struct message, link)->bytes;
    uint8_t *data = memmem(record->data, record->size, "some data", 9);
    ASSERT(data != NULL);
    *data = 'S';
    record_conversation();
    command(0, COMMAND_VERIFY, COMMAND_REPAIR, "");
    PERFORM(DO_WAIT, 10);
    meet(0);
    finish_seed();
}

static void record_quorum(void)
{
    start_pair(false);
    struct buffer body = {0};
    put_u8(&body, 1);
    lease_ask(replica_lease(nodes[0].rig.replica), UINT16_MAX / 16, &body);
    script_take(&recording, DO_HEARTBEAT, &body);
    PERFORM(DO_CUT, 0);
    for (uint8_t node = 0; node < 2; node++) {
        put_u8(&body, node);
        witness_reply_encode(&body, &nodes[0].reply);
        script_take(&recording, DO_WITNESS_REPLY, &body);
    }
    PERFORM(DO_WAIT, 10);
    finish_seed();
}

/* A whole probe is too long to record, so short ones stand in for it. */
static void record_probes(void)
{
    start_pair(false);
    PERFORM(DO_WAIT, 44);
    PERFORM(DO_INJECT, 1, MESSAGE_FITNESS, 2, 2, 0, 1, 0, 0, 0, 1, 'x');
    PERFORM(DO_INJECT, 0, MESSAGE_FITNESS, 2, 1, 1, 0, 0, 0, 0, 0);
    record_conversation();
    finish_seed();

    start_pair(false);
    ASSERT(await_message(world.now_us + 6000 * MS));
    PERFORM(DO_DELIVER, MESSAGE_PROBE, 0, 0, 0, 0, 0, 0, 0, 1, 0);
    record_conversation();
    ASSERT(rig_status(&nodes[0].rig).state == STATE_IN_SYNC);
    finish_seed();
}

void fuzz_make_seeds(void)
{
    start_pair(true);
    finish_seed();
    start_pair(false);
    work(0, 3, RIG_WORK_KINDS - 3);
    finish_seed();
    record_outages();
    record_commands();
    record_damage();
    record_quorum();
    record_probes();
}

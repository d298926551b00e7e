#include "tests/unit/role_rig.h"

#include "tests/unit/unit.h"

struct role_rig roles;

static struct role_node *peer_of(const struct role_node *node)
{
    return node == &roles.a ? &roles.b : &roles.a;
}

static bool connected(void)
{
    return roles.a.up && roles.b.up && !roles.link_cut;
}

static struct role_state *role_of(struct role_node *node)
{
    node->role.inputs = (struct role_inputs){
        .now_ms = roles.now_ms,
        .timeout_ms = TIMEOUT_MS,
        .self = node->self,
        .peer = peer_of(node)->self,
        .known_peer = node->known_peer,
        .paired = true,
        .has_witness = !roles.no_witness,
        .whole = !node->failed && !node->partial,
        .hung = node->hung,
        .streaming = node->streaming,
        .following = node->in_session && !node->leads,
        .peer_current = node->streaming && !(node->stored.wrote_alone && roles.unverified),
        .peer_adopts = node->in_session && !roles.old_release,
        .parting = node->parting,
        .handing_over = node->handing_over,
        .giving_way = node->giving_way,
        .last_osn = node->last_osn,
    };
    return &node->role;
}

/* A node */

static bool persist(void *context, const struct role_record *next, const char *reason)
{
    struct role_node *node = context;
    (void)reason;
    if (!node->persist_fails)
        node->stored = *next;
    return !node->persist_fails;
}

static void ask_witness(void *context, const struct witness_request *request)
{
    struct role_node *node = context;
    if (node->cut_from_witness)
        return;
    witness_execute(&roles.ticket, &roles.members, request, &node->reply);
    node->reply_due = !node->misses_replies;
}

void roles_start(struct role_node *node)
{
    ck_assert(!node->up);
    node->up = true;
    lease_init(&node->lease, roles.now_ms + TIMEOUT_MS);
    role_init(role_of(node), &(struct role_config){&node->lease, node, persist, ask_witness},
              &node->stored, roles.now_ms << 16);
}

void roles_crash(struct role_node *node)
{
    ck_assert(node->up);
    lease_destroy(&node->lease);
    node->up = node->in_session = node->streaming = node->reply_due = node->handing_over = false;
}

/* The session */

static void end_session(struct role_node *node)
{
    if (!node->in_session)
        return;
    node->in_session = node->streaming = node->handing_over = false;
    lease_take_part(&node->lease, LEASE_IDLE, (struct id){0}, 0);
    role_peer_lost(role_of(node));
}

static void watch_session(struct role_node *node)
{
    if (!node->in_session)
        return;
    uint64_t heard_until_ms =
        node->leads ? lease_held_until_ms(&node->lease) : lease_promised_until_ms(&node->lease);
    if (node->failed || node->leads != node->stored.primary ||
        (connected() && !peer_of(node)->in_session) ||
        roles.now_ms >= MAX(heard_until_ms, node->session_ms + TIMEOUT_MS))
        end_session(node);
}

static void join_session(struct role_node *node)
{
    node->in_session = true;
    node->leads = node->stored.primary;
    node->known_peer = peer_of(node)->self;
    node->session_ms = roles.now_ms;
    lease_take_part(&node->lease, node->leads ? LEASE_ASKING : LEASE_GRANTING,
                    (struct id){{roles.sessions, 1}}, TIMEOUT_MS);
}

static struct peer_role hello_of(const struct role_node *node)
{
    return (struct peer_role){node->stored, !node->failed && !node->partial, node->failed,
                              !roles.no_witness, node->last_osn};
}

static void meet(void)
{
    struct role_node *a = &roles.a, *b = &roles.b;
    struct peer_role from_a = hello_of(a), from_b = hello_of(b);
    if (!a->failed)
        role_meet(role_of(a), &from_b);
    if (!b->failed)
        role_meet(role_of(b), &from_a);
    /* A node whose role has changed says hello again. */
    if (a->stored.primary != from_a.record.primary || b->stored.primary != from_b.record.primary ||
        a->stored.primary == b->stored.primary || a->failed || b->failed)
        return;
    struct role_node *primary = a->stored.primary ? a : b;
    roles.sessions++;
    join_session(a);
    join_session(b);
    role_lead(role_of(primary), &peer_of(primary)->stored);
}

static void exchange_heartbeats(struct role_node *primary, struct role_node *secondary)
{
    struct buffer ask = {0}, grant = {0}, nothing = {0};
    lease_keep_alive(&primary->lease, roles.now_ms);
    lease_keep_alive(&secondary->lease, roles.now_ms);
    lease_ask(&primary->lease, roles.now_ms, &ask);
    if (ask.size > 0 && !roles.heartbeats_lost)
        lease_receive(&secondary->lease, roles.now_ms, buffer_bytes(&ask), &grant);
    if (grant.size > 0)
        lease_receive(&primary->lease, roles.now_ms, buffer_bytes(&grant), &nothing);
    buffer_free(&ask);
    buffer_free(&grant);
}

/* Catching up takes no time. A resync needs a primary that is alone. */
static void catch_up(struct role_node *primary, struct role_node *secondary)
{
    bool needs_resync = primary->stored.wrote_alone || secondary->partial;
    if ((needs_resync && !role_is_alone(&primary->role)) ||
        !role_follow(role_of(secondary), primary->stored.rank))
        return;
    secondary->last_osn = primary->last_osn;
    secondary->partial = false;
    primary->streaming = true;
}

static void run_session(struct role_node *primary, struct role_node *secondary)
{
    exchange_heartbeats(primary, secondary);
    if (!primary->streaming)
        catch_up(primary, secondary);
    struct ticket offer = role_offer(role_of(primary));
    if (!roles.updates_stall && role_hold(role_of(secondary), offer))
        role_offer_taken(role_of(primary), offer);
}

/* Time */

bool roles_serves(const struct role_node *node)
{
    return node->up && !node->failed && role_serve_until_ms(&node->role) > roles.now_ms;
}

bool roles_protected(const struct role_node *node)
{
    return roles_serves(node) && role_peer_holds_ticket(&node->role) &&
           ticket_equal(roles.a.stored.ticket, roles.ticket) &&
           ticket_equal(roles.b.stored.ticket, roles.ticket);
}

static bool records_equal(const struct role_record *left, const struct role_record *right)
{
    return left->primary == right->primary && rank_compare(left->rank, right->rank) == 0 &&
           ticket_equal(left->ticket, right->ticket) && left->wrote_alone == right->wrote_alone &&
           left->yielded == right->yielded;
}

static void check(const struct role_node *node)
{
    if (node->up && !records_equal(&node->role.record, &node->stored))
        ck_abort_msg("a node acts on a role that is not durable");
    if (!roles_serves(node) || roles.forced)
        return;
    if (!node->stored.primary)
        ck_abort_msg("a secondary serves");
    if (roles_serves(peer_of(node)))
        ck_abort_msg("both nodes serve");
    if (node->last_osn < roles.acked_osn)
        ck_abort_msg("a node serves that lacks acknowledged operations");
}

static void step(struct role_node *node)
{
    if (!node->up || node->failed)
        return;
    if (node->reply_due)
        role_witness_replied(role_of(node), &node->reply);
    node->reply_due = false;
    role_step(role_of(node));
}

void roles_tick(void)
{
    struct role_node *a = &roles.a, *b = &roles.b;
    roles.now_ms += TICK_MS;
    watch_session(a);
    watch_session(b);
    if (connected() && !a->in_session && !b->in_session)
        meet();
    if (connected() && a->in_session && b->in_session)
        run_session(a->leads ? a : b, a->leads ? b : a);
    step(a);
    step(b);
    check(a);
    check(b);
}

void roles_run(uint64_t duration_ms)
{
    for (uint64_t end_ms = roles.now_ms + duration_ms; roles.now_ms < end_ms;)
        roles_tick();
}

void roles_write(struct role_node *node)
{
    ck_assert(roles_serves(node));
    roles.acked_osn = ++node->last_osn;
    if (node->streaming && connected())
        peer_of(node)->last_osn = node->last_osn;
    else
        ck_assert(role_is_alone(&node->role));
}

void roles_wipe_witness(void)
{
    roles.ticket.witness.bytes[0]++;
    roles.ticket.generation = 0;
    roles.members = (struct members){0};
}

void roles_begin(void)
{
    roles.now_ms = 1000;
    roles.a.self = (struct id){{'a'}};
    roles.b.self = (struct id){{'b'}};
    roles.a.stored = (struct role_record){.primary = true, .rank.epoch = 1, .wrote_alone = true};
    roles_wipe_witness();
    roles_start(&roles.a);
    roles_start(&roles.b);
}

void roles_begin_in_sync(void)
{
    roles_begin();
    roles_run(2 * TIMEOUT_MS);
    ck_assert(roles.a.streaming && !roles.a.stored.wrote_alone);
    ck_assert(roles.no_witness || roles_protected(&roles.a));
    roles_write(&roles.a);
}

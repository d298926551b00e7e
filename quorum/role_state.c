#include "quorum/role_state.h"

#define WITNESS_POLLS_PER_TIMEOUT 4
#define WITNESS_SWAP_PAUSE_MS 5
#define WITNESS_SWAP_RETRY_MS 100
#define WITNESS_UNANSWERED_MIN 3
#define TICKET_LIFE_TIMEOUTS 300
/* A ticket's holder may adopt its successor, so it takes two to make one void. */
#define RENEWALS_TO_VOID 2

#define HANDED_OVER "taking over: the primary has handed over"
#define TAKEN_BACK "taking back: the peer lacks what was handed over"

static const struct ticket no_ticket;

void put_role_record(struct buffer *buffer, const struct role_record *record)
{
    put_u8(buffer, record->primary);
    put_rank(buffer, record->rank);
    put_ticket(buffer, record->ticket);
    put_u8(buffer, record->wrote_alone);
    put_u8(buffer, record->yielded);
}

struct role_record get_role_record(struct reader *reader)
{
    struct role_record record;
    record.primary = get_u8(reader) != 0;
    record.rank = get_rank(reader);
    record.ticket = get_ticket(reader);
    record.wrote_alone = get_u8(reader) != 0;
    record.yielded = get_u8(reader) != 0;
    return record;
}

bool role_has_ticket(const struct role_state *role)
{
    return role->record.ticket.generation != 0;
}

static bool is_successor(struct ticket next, struct ticket ticket)
{
    return ticket.generation != 0 && id_equal(next.witness, ticket.witness) &&
           next.generation == ticket.generation + 1;
}

bool role_peer_holds_ticket(const struct role_state *role)
{
    struct ticket own = role->record.ticket, peer = role->peer_ticket;
    return role_has_ticket(role) && !role->recalling &&
           (ticket_equal(own, peer) || is_successor(own, peer));
}

/* The gate. `reason` is NULL for a change that an operator need not hear of. */
static bool become(struct role_state *role, struct role_record next, const char *reason)
{
    const struct role_record *now = &role->record;
    bool new_epoch = next.primary && rank_compare(next.rank, now->rank) > 0;
    ASSERT(rank_compare(next.rank, now->rank) >= 0);
    ASSERT(!next.primary || now->primary || new_epoch);
    ASSERT(next.ticket.generation == 0 || !(next.wrote_alone || next.yielded));
    ASSERT(!next.primary || !next.yielded);

    if (!role->config.persist(role->config.context, &next, reason))
        return false;

    if (next.primary != now->primary || next.ticket.generation == 0) {
        role->recalling = false;
        role->peer_ticket = no_ticket;
    }
    if (!ticket_equal(next.ticket, now->ticket)) {
        role->ticket_ms = role->inputs.now_ms;
        role->ticket_osn = role->inputs.last_osn;
        role->contested = false;
    }
    if (new_epoch || !next.primary)
        role->confirmed = role->epoch_fresh = next.primary;
    role->record = next;
    return true;
}

static bool set_ticket(struct role_state *role, struct ticket ticket, const char *reason)
{
    struct role_record next = role->record;
    next.ticket = ticket;
    return ticket_equal(ticket, role->record.ticket) || become(role, next, reason);
}

static bool begin_epoch(struct role_state *role, uint64_t step, bool alone, const char *reason)
{
    struct rank rank = {role->record.rank.forced, role->record.rank.epoch + step};
    return become(role, (struct role_record){.primary = true, .rank = rank, .wrote_alone = alone},
                  reason);
}

/* With a ticket, the new primary serves only under a lease, or once it has won the witness. */
static bool begin_epoch_with(struct role_state *role, struct ticket ticket, const char *reason)
{
    struct rank rank = {role->record.rank.forced, role->record.rank.epoch + 1};
    return become(role, (struct role_record){.primary = true, .rank = rank, .ticket = ticket},
                  reason);
}

void role_init(struct role_state *role, const struct role_config *config,
               const struct role_record *record, uint64_t first_serial)
{
    struct role_inputs inputs = role->inputs;
    *role = (struct role_state){.config = *config, .inputs = inputs, .record = *record};
    role->asked_serial = role->latest.serial = first_serial;
    role->started_ms = role->ticket_ms = inputs.now_ms;
    /* A peer that was in sync may have the longer log, so it gets a chance to show up. */
    if (!record->wrote_alone)
        role->await_peer_until_ms = inputs.now_ms + inputs.timeout_ms;
}

uint64_t role_serve_until_ms(const struct role_state *role)
{
    if (!role->confirmed || role->inputs.now_ms < role->serve_after_ms)
        return 0;
    return role_has_ticket(role) ? lease_held_until_ms(role->config.lease) : UINT64_MAX;
}

bool role_is_alone(const struct role_state *role)
{
    return role->confirmed && role->epoch_fresh && role->record.wrote_alone;
}

/* The witness */

void role_witness_replied(struct role_state *role, const struct witness_reply *reply)
{
    if (reply->serial <= role->latest.serial || reply->serial > role->asked_serial)
        return;
    role->latest = *reply;
    role->heard = true;
    role->unanswered = 0;
}

void role_witness_changed(struct role_state *role)
{
    role->latest = (struct witness_reply){.serial = role->asked_serial};
    role->heard = false;
    role->unanswered = 0;
    role->asked_ms = 0;
}

bool role_witness_lost(const struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    return !inputs->has_witness ||
           (role->unanswered >= WITNESS_UNANSWERED_MIN &&
            inputs->now_ms >= role->unanswered_since_ms + inputs->timeout_ms);
}

bool role_failover_is_settled(const struct role_state *role)
{
    if (!role_has_ticket(role))
        return role_witness_lost(role);
    return role_peer_holds_ticket(role) && !role->contested && role->heard &&
           ticket_equal(role->latest.ticket, role->record.ticket);
}

bool role_witness_reachable(const struct role_state *role)
{
    return role->heard && !role_witness_lost(role);
}

bool role_witness_is_another(const struct role_state *role)
{
    return role->heard && role_has_ticket(role) &&
           !id_equal(role->latest.ticket.witness, role->record.ticket.witness);
}

/* Reads the register, or swaps it if `members` is given. A lost reply needs no care: every reply
 * shows the whole register, and every decision is made from that. */
static void ask(struct role_state *role, struct ticket expected, const struct members *members)
{
    const struct role_inputs *inputs = &role->inputs;
    uint64_t pause_ms = inputs->timeout_ms / WITNESS_POLLS_PER_TIMEOUT;
    if (members != NULL)
        pause_ms = role->unanswered > 0 ? WITNESS_SWAP_RETRY_MS : WITNESS_SWAP_PAUSE_MS;
    else if (!role->heard)
        pause_ms = MIN(pause_ms, WITNESS_SWAP_RETRY_MS);
    if (!inputs->has_witness || (role->asked_ms != 0 && inputs->now_ms < role->asked_ms + pause_ms))
        return;

    struct witness_request request = {.serial = ++role->asked_serial,
                                      .directory = inputs->directory,
                                      .swap = members != NULL,
                                      .expected = expected};
    if (members != NULL)
        request.members = *members;
    if (role->unanswered++ == 0)
        role->unanswered_since_ms = inputs->now_ms;
    role->asked_ms = inputs->now_ms;
    role->config.ask_witness(role->config.context, &request);
}

static bool register_is(const struct role_state *role, const struct members *members)
{
    const struct members *held = &role->latest.members;
    return role->heard && role->latest.ticket.generation != 0 &&
           rank_compare(held->rank, members->rank) == 0 &&
           id_equal(held->primary, members->primary) &&
           id_equal(held->secondary, members->secondary);
}

static struct members only_self(const struct role_state *role)
{
    return (struct members){.rank = role->record.rank, .primary = role->inputs.self};
}

/* Only one swap can start from a ticket, so only one of its two holders can ever see this. */
static bool won(const struct role_state *role)
{
    struct members self = only_self(role);
    return is_successor(role->latest.ticket, role->record.ticket) && register_is(role, &self);
}

/* The two copies, with this one as the primary or as the secondary. */
static struct members both(const struct role_state *role, bool as_primary)
{
    const struct role_inputs *inputs = &role->inputs;
    return (struct members){role->record.rank, as_primary ? inputs->self : inputs->known_peer,
                            as_primary ? inputs->known_peer : inputs->self};
}

/* The primary has replaced the ticket by a swap that names both copies. Nobody has won, and so
 * whoever holds the old ticket is current, and may adopt the new one in the role that it gives. */
static bool sees_successor(const struct role_state *role, bool as_primary)
{
    struct members members = both(role, as_primary);
    return id_is_set(role->inputs.known_peer) &&
           is_successor(role->latest.ticket, role->record.ticket) && register_is(role, &members);
}

/* A reply from before the ticket was issued says nothing about it. */
bool role_ticket_is_spent(const struct role_state *role)
{
    const struct ticket *seen = &role->latest.ticket, *held = &role->record.ticket;
    return role->heard &&
           (!id_equal(seen->witness, held->witness) || seen->generation > held->generation) &&
           !sees_successor(role, true) && !sees_successor(role, false);
}

static void claim(struct role_state *role)
{
    struct members self = only_self(role);
    ask(role, role->record.ticket, role_ticket_is_spent(role) ? NULL : &self);
}

/* The primary */

static bool done_awaiting_peer(const struct role_state *role)
{
    return role->inputs.now_ms >= role->await_peer_until_ms;
}

/* A backup of either node holds the ticket of its time, and could win the witness with it. So a
 * ticket is replaced once the directory has moved on for a while. */
static bool ticket_is_old(const struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    return inputs->last_osn != role->ticket_osn &&
           inputs->now_ms >= role->ticket_ms + TICKET_LIFE_TIMEOUTS * inputs->timeout_ms;
}

/* One step at a time: the secondary can adopt only the successor of the ticket that it holds. */
static bool may_replace_ticket(const struct role_state *role)
{
    return role->inputs.peer_adopts && !role->recalling &&
           ticket_equal(role->peer_ticket, role->record.ticket);
}

static void step_with_ticket(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    if (!role->recalling && ticket_is_old(role)) {
        role->renewals_due = RENEWALS_TO_VOID;
        if (!inputs->peer_adopts) {
            role->retired = role->record.ticket;
            role->recalling = true;
        }
    }
    role->recalling |= !inputs->streaming || inputs->parting || role_witness_lost(role) ||
                       (role->heard && !ticket_equal(role->latest.ticket, role->record.ticket));

    struct members next = both(role, !inputs->handing_over);
    if (!inputs->streaming && !inputs->hung && !inputs->giving_way && done_awaiting_peer(role))
        claim(role);
    else if ((inputs->handing_over || role->renewals_due > 0) && may_replace_ticket(role))
        ask(role, role->record.ticket, &next);
    else
        ask(role, no_ticket, NULL);
}

/* The peer will begin the next epoch, so this copy counts that as begun. If the peer does not show
 * up, this copy wins the witness like any secondary. */
static void complete_handover(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    struct rank rank = {role->record.rank.forced, role->record.rank.epoch + 1};
    role->claim_after_ms = inputs->now_ms + inputs->timeout_ms;
    become(role, (struct role_record){.rank = rank, .ticket = role->latest.ticket},
           "handing over to the peer");
}

static void keep_register(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    struct members members = only_self(role);
    bool protect = inputs->peer_current && !role->record.wrote_alone && !inputs->parting;
    if (protect)
        members.secondary = inputs->peer;

    if (!role->confirmed || !role->heard) {
        ask(role, no_ticket, NULL);
    } else if (!register_is(role, &members) || ticket_equal(role->latest.ticket, role->retired)) {
        ask(role, role->latest.ticket, &members);
    } else {
        if (protect && !role_witness_lost(role) &&
            lease_held_until_ms(role->config.lease) > inputs->now_ms)
            set_ticket(role, role->latest.ticket, NULL);
        ask(role, no_ticket, NULL);
    }
}

static bool may_confirm(const struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    /* An empty register may have been wiped, so it vouches for nobody. */
    if (role->heard && role->latest.ticket.generation != 0)
        return done_awaiting_peer(role) || !inputs->paired;
    /* A peer that was never met cannot have taken over. The witness gets the time to object. */
    return !inputs->paired || (!id_is_set(inputs->known_peer) &&
                               inputs->now_ms >= role->started_ms + inputs->timeout_ms);
}

static void step_without_ticket(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    if (may_confirm(role))
        role->confirmed = true;

    if (inputs->peer_current && role->record.wrote_alone) {
        struct role_record next = role->record;
        next.wrote_alone = false;
        become(role, next, NULL);
    } else if (role->confirmed && !inputs->streaming && !role_is_alone(role) &&
               (done_awaiting_peer(role) || !inputs->paired)) {
        begin_epoch(role, 1, true,
                    inputs->paired ? "going on alone: the peer cannot take over" : NULL);
    }
    keep_register(role);
}

/* In the epoch in which it commits alone, a primary is the only one that the register can name. */
static bool has_gone_back_in_time(const struct role_state *role)
{
    struct members self = only_self(role);
    return role->record.wrote_alone && role->heard && role->latest.ticket.generation != 0 &&
           rank_compare(role->latest.members.rank, self.rank) == 0 && !register_is(role, &self);
}

static void step_primary(struct role_state *role)
{
    if (role->heard && rank_compare(role->latest.members.rank, role->record.rank) > 0) {
        role_step_down(role, false, "stepping down: the witness names a newer primary");
        return;
    }
    if (has_gone_back_in_time(role)) {
        role_step_down(role, false,
                       "stepping down: the witness knows of a later state than this copy does");
        return;
    }
    if (sees_successor(role, false)) {
        complete_handover(role);
        return;
    }
    if (sees_successor(role, true) && set_ticket(role, role->latest.ticket, NULL))
        role->renewals_due -= role->renewals_due > 0;
    /* A win confirms nothing by itself: after a restart the peer still gets its time to show up. */
    if (won(role))
        set_ticket(role, no_ticket, NULL);
    if (role_has_ticket(role))
        step_with_ticket(role);
    else
        step_without_ticket(role);
}

void role_lead(struct role_state *role, const struct role_record *peer)
{
    const struct role_record *own = &role->record;
    /* A session may have ended halfway through a renewal. The peer can adopt this ticket still. */
    bool may_adopt = role->inputs.peer_adopts && rank_compare(own->rank, peer->rank) == 0 &&
                     is_successor(own->ticket, peer->ticket);
    ASSERT(role->record.primary);
    role->confirmed = true;
    role->await_peer_until_ms = role->serve_after_ms = 0;
    role->peer_ticket = no_ticket;
    role->recalling =
        role_has_ticket(role) && !ticket_equal(peer->ticket, own->ticket) && !may_adopt;
    role->contested = role_has_ticket(role) && role->inputs.peer_adopts;
    /* The successor counts as a new ticket, so it must also be out of a backup's reach. */
    if (role->contested)
        role->renewals_due = RENEWALS_TO_VOID;
}

void role_peer_lost(struct role_state *role)
{
    role->await_peer_until_ms = 0;
    role->peer_ticket = no_ticket;
}

void role_await_peer(struct role_state *role, uint64_t delay_ms)
{
    role->await_peer_until_ms = MAX(role->await_peer_until_ms, role->inputs.now_ms + delay_ms);
}

struct ticket role_offer(const struct role_state *role)
{
    return role->recalling ? no_ticket : role->record.ticket;
}

void role_offer_taken(struct role_state *role, struct ticket ticket)
{
    ASSERT(role->record.primary);
    if (!role_has_ticket(role) || !ticket_equal(ticket, role_offer(role)))
        return;
    bool routine = ticket_equal(role->record.ticket, role->retired) || role->inputs.parting;
    if (role->recalling)
        set_ticket(role, no_ticket, routine ? NULL : "the peer has promised not to take over");
    else
        role->peer_ticket = ticket;
}

/* The secondary */

/* The margin covers clock drift, and lets the primary win when only the link has failed. */
static bool promise_has_ended(const struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    return inputs->now_ms >=
           MAX(lease_promised_until_ms(role->config.lease), role->claim_after_ms) +
               inputs->timeout_ms / 4;
}

static void step_secondary(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    if (!role_has_ticket(role) || inputs->following || !inputs->whole || inputs->hung ||
        !promise_has_ended(role))
        ask(role, no_ticket, NULL);
    else if (won(role))
        begin_epoch(role, 1, true, "taking over: the primary is gone and the witness agrees");
    else if (sees_successor(role, true))
        begin_epoch_with(role, role->latest.ticket, HANDED_OVER);
    else if (sees_successor(role, false))
        set_ticket(role, role->latest.ticket, NULL);
    else
        claim(role);
}

bool role_hold(struct role_state *role, struct ticket ticket)
{
    ASSERT(!role->record.primary);
    return set_ticket(role, ticket, NULL);
}

bool role_follow(struct role_state *role, struct rank rank)
{
    ASSERT(!role->record.primary);
    struct role_record next = {.rank = rank, .ticket = role->record.ticket};
    if (rank_compare(rank, role->record.rank) != 0)
        next.ticket = no_ticket;
    return become(role, next, NULL);
}

/* Both */

void role_step(struct role_state *role)
{
    if (role->record.primary)
        step_primary(role);
    else
        step_secondary(role);
}

static void accept_handover(struct role_state *role, const char *reason)
{
    if (begin_epoch(role, 1, false, reason))
        role_await_peer(role, role->inputs.timeout_ms);
}

/* Whether `former` has handed over at the witness, and `heir` has yet to hear of it. */
static bool is_heir(const struct role_record *heir, const struct role_record *former)
{
    return is_successor(former->ticket, heir->ticket) &&
           rank_compare(former->rank, (struct rank){heir->rank.forced, heir->rank.epoch + 1}) == 0;
}

/* Two secondaries of different rank. The witness is not needed to sort them out. */
static void meet_after_handover(struct role_state *role, const struct peer_role *peer)
{
    const struct role_record *own = &role->record;
    bool begun = false;
    if (is_heir(own, &peer->record))
        begun = begin_epoch_with(role, peer->record.ticket, HANDED_OVER);
    else if (role_has_ticket(role) && rank_compare(own->rank, peer->record.rank) > 0 &&
             !(peer->whole && is_heir(&peer->record, own)) && promise_has_ended(role))
        begun = begin_epoch_with(role, own->ticket, TAKEN_BACK);
    if (begun) {
        /* What the witness has said so far may be older than the ticket. */
        role_witness_changed(role);
        role_await_peer(role, role->inputs.timeout_ms);
    }
}

void role_meet(struct role_state *role, const struct peer_role *peer)
{
    const struct role_inputs *inputs = &role->inputs;
    int order = rank_compare(role->record.rank, peer->record.rank);
    if (role->record.primary) {
        if (order == 0 && peer->record.primary)
            order = id_compare(inputs->self, inputs->peer);
        if (order < 0)
            role_step_down(role, false, "stepping down: the peer knows a newer primary");
        return;
    }
    if (order != 0 && inputs->whole && !peer->record.primary && !peer->failed)
        meet_after_handover(role, peer);
    if (order != 0 || !inputs->whole)
        return;

    if (peer->record.yielded && inputs->last_osn >= peer->last_osn) {
        accept_handover(role, HANDED_OVER);
    } else if (role->record.yielded && !peer->record.primary && !peer->failed &&
               (!peer->whole || peer->last_osn < inputs->last_osn)) {
        accept_handover(role, TAKEN_BACK);
    } else if (peer->record.primary && peer->failed && !peer->record.wrote_alone &&
               !peer->has_witness && peer->record.ticket.generation == 0 &&
               promise_has_ended(role)) {
        /* With no witness it cannot serve again before it has met this copy. Its last write may
         * have begun an epoch without its knowing, so that one is skipped. */
        begin_epoch(role, 2, true, "taking over: the primary's storage has failed");
    }
}

bool role_step_down(struct role_state *role, bool yield, const char *reason)
{
    const struct role_record *now = &role->record;
    struct role_record next = {.rank = now->rank, .wrote_alone = now->wrote_alone};
    next.yielded = yield && (now->primary || now->yielded) && !now->wrote_alone;
    return become(role, next, reason);
}

bool role_force(struct role_state *role)
{
    const struct role_inputs *inputs = &role->inputs;
    struct rank rank = role->record.rank, seen = role->latest.members.rank;
    rank = (struct rank){MAX(rank.forced, seen.forced) + 1, MAX(rank.epoch, seen.epoch) + 1};
    /* A former primary that still runs gets the time to learn of this from the witness. There
     * is none if this node commits alone already. */
    if (inputs->paired && !role_is_alone(role))
        role->serve_after_ms = inputs->now_ms + inputs->timeout_ms;
    return become(role, (struct role_record){.primary = true, .rank = rank, .wrote_alone = true},
                  "taking over: promoted by the operator");
}

bool role_separate(struct role_state *role)
{
    return begin_epoch(role, 1, true, "unpaired: this copy is now a directory of its own");
}

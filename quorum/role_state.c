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

void put_standing_record(struct buffer *buffer, const struct standing_record *record)
{
    put_u8(buffer, record->primary);
    put_rank(buffer, record->rank);
    put_ticket(buffer, record->ticket);
    put_u8(buffer, record->wrote_alone);
    put_u8(buffer, record->yielded);
}

struct standing_record get_standing_record(struct reader *reader)
{
    struct standing_record record;
    record.primary = get_u8(reader) != 0;
    record.rank = get_rank(reader);
    record.ticket = get_ticket(reader);
    record.wrote_alone = get_u8(reader) != 0;
    record.yielded = get_u8(reader) != 0;
    return record;
}

bool standing_has_ticket(const struct standing *standing)
{
    return standing->record.ticket.generation != 0;
}

static bool is_successor(struct ticket next, struct ticket ticket)
{
    return ticket.generation != 0 && id_equal(next.witness, ticket.witness) &&
           next.generation == ticket.generation + 1;
}

bool standing_peer_holds_ticket(const struct standing *standing)
{
    struct ticket own = standing->record.ticket, peer = standing->peer_ticket;
    return standing_has_ticket(standing) && !standing->recalling &&
           (ticket_equal(own, peer) || is_successor(own, peer));
}

/* The gate. `reason` is NULL for a change that an operator need not hear of. */
static bool become(struct standing *standing, struct standing_record next, const char *reason)
{
    const struct standing_record *now = &standing->record;
    bool new_epoch = next.primary && rank_compare(next.rank, now->rank) > 0;
    ASSERT(rank_compare(next.rank, now->rank) >= 0);
    ASSERT(!next.primary || now->primary || new_epoch);
    ASSERT(next.ticket.generation == 0 || !(next.wrote_alone || next.yielded));
    ASSERT(!next.primary || !next.yielded);

    if (!standing->config.persist(standing->config.context, &next, reason))
        return false;

    if (next.primary != now->primary || next.ticket.generation == 0) {
        standing->recalling = false;
        standing->peer_ticket = no_ticket;
    }
    if (!ticket_equal(next.ticket, now->ticket)) {
        standing->ticket_ms = standing->situation.now_ms;
        standing->ticket_osn = standing->situation.last_osn;
    }
    if (new_epoch || !next.primary)
        standing->confirmed = standing->epoch_fresh = next.primary;
    standing->record = next;
    return true;
}

static bool set_ticket(struct standing *standing, struct ticket ticket, const char *reason)
{
    struct standing_record next = standing->record;
    next.ticket = ticket;
    return ticket_equal(ticket, standing->record.ticket) || become(standing, next, reason);
}

static bool begin_epoch(struct standing *standing, uint64_t step, bool alone, const char *reason)
{
    struct rank rank = {standing->record.rank.forced, standing->record.rank.epoch + step};
    return become(standing,
                  (struct standing_record){.primary = true, .rank = rank, .wrote_alone = alone},
                  reason);
}

/* With a ticket, the new primary serves only under a lease, or once it has won the witness. */
static bool begin_epoch_with(struct standing *standing, struct ticket ticket, const char *reason)
{
    struct rank rank = {standing->record.rank.forced, standing->record.rank.epoch + 1};
    standing->renewals_due = RENEWALS_TO_VOID - 1;
    return become(standing,
                  (struct standing_record){.primary = true, .rank = rank, .ticket = ticket},
                  reason);
}

void standing_init(struct standing *standing, const struct standing_config *config,
                   const struct standing_record *record, uint64_t first_serial)
{
    struct situation situation = standing->situation;
    *standing = (struct standing){.config = *config, .situation = situation, .record = *record};
    standing->asked_serial = standing->latest.serial = first_serial;
    standing->started_ms = standing->ticket_ms = situation.now_ms;
    /* A peer that was in sync may have the longer log, so it gets a chance to show up. */
    if (!record->wrote_alone)
        standing->await_peer_until_ms = situation.now_ms + situation.timeout_ms;
}

uint64_t standing_serve_until_ms(const struct standing *standing)
{
    if (!standing->confirmed || standing->situation.now_ms < standing->serve_after_ms)
        return 0;
    return standing_has_ticket(standing) ? lease_held_until_ms(standing->config.lease) : UINT64_MAX;
}

bool standing_is_alone(const struct standing *standing)
{
    return standing->confirmed && standing->epoch_fresh && standing->record.wrote_alone;
}

/* The witness */

void standing_witness_replied(struct standing *standing, const struct witness_reply *reply)
{
    if (reply->serial <= standing->latest.serial || reply->serial > standing->asked_serial)
        return;
    standing->latest = *reply;
    standing->heard = true;
    standing->unanswered = 0;
}

void standing_witness_changed(struct standing *standing)
{
    standing->latest = (struct witness_reply){.serial = standing->asked_serial};
    standing->heard = false;
    standing->unanswered = 0;
    standing->asked_ms = 0;
}

bool standing_witness_lost(const struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    return !situation->has_witness ||
           (standing->unanswered >= WITNESS_UNANSWERED_MIN &&
            situation->now_ms >= standing->unanswered_since_ms + situation->timeout_ms);
}

bool standing_failover_is_settled(const struct standing *standing)
{
    if (!standing_has_ticket(standing))
        return standing_witness_lost(standing);
    return standing_peer_holds_ticket(standing) && standing->heard &&
           ticket_equal(standing->latest.ticket, standing->record.ticket);
}

bool standing_witness_reachable(const struct standing *standing)
{
    return standing->heard && !standing_witness_lost(standing);
}

/* Reads the register, or swaps it if `members` is given. A lost reply needs no care: every reply
 * shows the whole register, and every decision is made from that. */
static void ask(struct standing *standing, struct ticket expected, const struct members *members)
{
    const struct situation *situation = &standing->situation;
    uint64_t pause_ms = situation->timeout_ms / WITNESS_POLLS_PER_TIMEOUT;
    if (members != NULL)
        pause_ms = standing->unanswered > 0 ? WITNESS_SWAP_RETRY_MS : WITNESS_SWAP_PAUSE_MS;
    else if (!standing->heard)
        pause_ms = MIN(pause_ms, WITNESS_SWAP_RETRY_MS);
    if (!situation->has_witness ||
        (standing->asked_ms != 0 && situation->now_ms < standing->asked_ms + pause_ms))
        return;

    struct witness_request request = {.serial = ++standing->asked_serial,
                                      .directory = situation->directory,
                                      .swap = members != NULL,
                                      .expected = expected};
    if (members != NULL)
        request.members = *members;
    if (standing->unanswered++ == 0)
        standing->unanswered_since_ms = situation->now_ms;
    standing->asked_ms = situation->now_ms;
    standing->config.ask_witness(standing->config.context, &request);
}

static bool register_is(const struct standing *standing, const struct members *members)
{
    const struct members *held = &standing->latest.members;
    return standing->heard && standing->latest.ticket.generation != 0 &&
           rank_compare(held->rank, members->rank) == 0 &&
           id_equal(held->primary, members->primary) &&
           id_equal(held->secondary, members->secondary);
}

static struct members only_self(const struct standing *standing)
{
    return (struct members){.rank = standing->record.rank, .primary = standing->situation.self};
}

/* Only one swap can start from a ticket, so only one of its two holders can ever see this. */
static bool won(const struct standing *standing)
{
    struct members self = only_self(standing);
    return is_successor(standing->latest.ticket, standing->record.ticket) &&
           register_is(standing, &self);
}

/* The two copies, with this one as the primary or as the secondary. */
static struct members both(const struct standing *standing, bool as_primary)
{
    const struct situation *situation = &standing->situation;
    return (struct members){standing->record.rank,
                            as_primary ? situation->self : situation->known_peer,
                            as_primary ? situation->known_peer : situation->self};
}

/* The primary has replaced the ticket by a swap that names both copies. Nobody has won, and so
 * whoever holds the old ticket is current, and may adopt the new one in the role that it gives. */
static bool sees_successor(const struct standing *standing, bool as_primary)
{
    struct members members = both(standing, as_primary);
    return id_is_set(standing->situation.known_peer) &&
           is_successor(standing->latest.ticket, standing->record.ticket) &&
           register_is(standing, &members);
}

/* A reply from before the ticket was issued says nothing about it. */
bool standing_ticket_is_spent(const struct standing *standing)
{
    const struct ticket *seen = &standing->latest.ticket, *held = &standing->record.ticket;
    return standing->heard &&
           (!id_equal(seen->witness, held->witness) || seen->generation > held->generation) &&
           !sees_successor(standing, true) && !sees_successor(standing, false);
}

static void claim(struct standing *standing)
{
    struct members self = only_self(standing);
    ask(standing, standing->record.ticket, standing_ticket_is_spent(standing) ? NULL : &self);
}

/* The primary */

static bool done_awaiting_peer(const struct standing *standing)
{
    return standing->situation.now_ms >= standing->await_peer_until_ms;
}

/* A backup of either node holds the ticket of its time, and could win the witness with it. So a
 * ticket is replaced once the directory has moved on for a while. */
static bool ticket_is_old(const struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    return situation->last_osn != standing->ticket_osn &&
           situation->now_ms >= standing->ticket_ms + TICKET_LIFE_TIMEOUTS * situation->timeout_ms;
}

/* One step at a time: the secondary can adopt only the successor of the ticket that it holds. */
static bool may_replace_ticket(const struct standing *standing)
{
    return standing->situation.peer_adopts && !standing->recalling &&
           ticket_equal(standing->peer_ticket, standing->record.ticket);
}

static void step_with_ticket(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    if (!standing->recalling && ticket_is_old(standing)) {
        standing->renewals_due = RENEWALS_TO_VOID;
        if (!situation->peer_adopts) {
            standing->retired = standing->record.ticket;
            standing->recalling = true;
        }
    }
    standing->recalling |=
        !situation->streaming || situation->parting || standing_witness_lost(standing) ||
        (standing->heard && !ticket_equal(standing->latest.ticket, standing->record.ticket));

    struct members next = both(standing, !situation->handing_over);
    if (!situation->streaming && !situation->hung && !situation->giving_way &&
        done_awaiting_peer(standing))
        claim(standing);
    else if ((situation->handing_over || standing->renewals_due > 0) &&
             may_replace_ticket(standing))
        ask(standing, standing->record.ticket, &next);
    else
        ask(standing, no_ticket, NULL);
}

/* The peer will begin the next epoch, so this copy counts that as begun. If the peer does not show
 * up, this copy wins the witness like any secondary. */
static void complete_handover(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    struct rank rank = {standing->record.rank.forced, standing->record.rank.epoch + 1};
    standing->claim_after_ms = situation->now_ms + situation->timeout_ms;
    become(standing, (struct standing_record){.rank = rank, .ticket = standing->latest.ticket},
           "handing over to the peer");
}

static void keep_register(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    struct members members = only_self(standing);
    bool protect = situation->peer_current && !standing->record.wrote_alone && !situation->parting;
    if (protect)
        members.secondary = situation->peer;

    if (!standing->confirmed || !standing->heard) {
        ask(standing, no_ticket, NULL);
    } else if (!register_is(standing, &members) ||
               ticket_equal(standing->latest.ticket, standing->retired)) {
        ask(standing, standing->latest.ticket, &members);
    } else {
        if (protect && !standing_witness_lost(standing) &&
            lease_held_until_ms(standing->config.lease) > situation->now_ms)
            set_ticket(standing, standing->latest.ticket, NULL);
        ask(standing, no_ticket, NULL);
    }
}

static bool may_confirm(const struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    /* An empty register may have been wiped, so it vouches for nobody. */
    if (standing->heard && standing->latest.ticket.generation != 0)
        return done_awaiting_peer(standing) || !situation->paired;
    /* A peer that was never met cannot have taken over. The witness gets the time to object. */
    return !situation->paired ||
           (!id_is_set(situation->known_peer) &&
            situation->now_ms >= standing->started_ms + situation->timeout_ms);
}

static void step_without_ticket(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    if (may_confirm(standing))
        standing->confirmed = true;

    if (situation->peer_current && standing->record.wrote_alone) {
        struct standing_record next = standing->record;
        next.wrote_alone = false;
        become(standing, next, NULL);
    } else if (standing->confirmed && !situation->streaming && !standing_is_alone(standing) &&
               (done_awaiting_peer(standing) || !situation->paired)) {
        begin_epoch(standing, 1, true,
                    situation->paired ? "going on alone: the peer cannot take over" : NULL);
    }
    keep_register(standing);
}

/* In the epoch in which it commits alone, a primary is the only one that the register can name. */
static bool has_gone_back_in_time(const struct standing *standing)
{
    struct members self = only_self(standing);
    return standing->record.wrote_alone && standing->heard &&
           standing->latest.ticket.generation != 0 &&
           rank_compare(standing->latest.members.rank, self.rank) == 0 &&
           !register_is(standing, &self);
}

static void step_primary(struct standing *standing)
{
    if (standing->heard && rank_compare(standing->latest.members.rank, standing->record.rank) > 0) {
        standing_step_down(standing, false, "stepping down: the witness names a newer primary");
        return;
    }
    if (has_gone_back_in_time(standing)) {
        standing_step_down(standing, false,
                           "stepping down: the witness knows of a later state than this copy does");
        return;
    }
    if (sees_successor(standing, false)) {
        complete_handover(standing);
        return;
    }
    if (sees_successor(standing, true) && set_ticket(standing, standing->latest.ticket, NULL))
        standing->renewals_due -= standing->renewals_due > 0;
    /* A win confirms nothing by itself: after a restart the peer still gets its time to show up. */
    if (won(standing))
        set_ticket(standing, no_ticket, NULL);
    if (standing_has_ticket(standing))
        step_with_ticket(standing);
    else
        step_without_ticket(standing);
}

void standing_lead(struct standing *standing, struct ticket ticket)
{
    standing->confirmed = true;
    standing->await_peer_until_ms = standing->serve_after_ms = 0;
    standing->peer_ticket = no_ticket;
    standing->recalling =
        standing_has_ticket(standing) && !ticket_equal(ticket, standing->record.ticket);
}

void standing_peer_lost(struct standing *standing)
{
    standing->await_peer_until_ms = 0;
    standing->peer_ticket = no_ticket;
}

void standing_await_peer(struct standing *standing, uint64_t delay_ms)
{
    standing->await_peer_until_ms =
        MAX(standing->await_peer_until_ms, standing->situation.now_ms + delay_ms);
}

struct ticket standing_offer(const struct standing *standing)
{
    return standing->recalling ? no_ticket : standing->record.ticket;
}

void standing_offer_taken(struct standing *standing, struct ticket ticket)
{
    if (!standing_has_ticket(standing) || !ticket_equal(ticket, standing_offer(standing)))
        return;
    bool routine =
        ticket_equal(standing->record.ticket, standing->retired) || standing->situation.parting;
    if (standing->recalling)
        set_ticket(standing, no_ticket, routine ? NULL : "the peer has promised not to take over");
    else
        standing->peer_ticket = ticket;
}

/* The secondary */

/* The margin covers clock drift, and lets the primary win when only the link has failed. */
static bool promise_has_ended(const struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    return situation->now_ms >=
           MAX(lease_promised_until_ms(standing->config.lease), standing->claim_after_ms) +
               situation->timeout_ms / 4;
}

static void step_secondary(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    if (!standing_has_ticket(standing) || situation->following || !situation->whole ||
        situation->hung || !promise_has_ended(standing))
        ask(standing, no_ticket, NULL);
    else if (won(standing))
        begin_epoch(standing, 1, true, "taking over: the primary is gone and the witness agrees");
    else if (sees_successor(standing, true))
        begin_epoch_with(standing, standing->latest.ticket, HANDED_OVER);
    else if (sees_successor(standing, false))
        set_ticket(standing, standing->latest.ticket, NULL);
    else
        claim(standing);
}

bool standing_hold(struct standing *standing, struct ticket ticket)
{
    return set_ticket(standing, ticket, NULL);
}

bool standing_follow(struct standing *standing, struct rank rank)
{
    struct standing_record next = {.rank = rank, .ticket = standing->record.ticket};
    if (rank_compare(rank, standing->record.rank) != 0)
        next.ticket = no_ticket;
    return become(standing, next, NULL);
}

/* Both */

void standing_step(struct standing *standing)
{
    if (standing->record.primary)
        step_primary(standing);
    else
        step_secondary(standing);
}

static void accept_handover(struct standing *standing, const char *reason)
{
    if (begin_epoch(standing, 1, false, reason))
        standing_await_peer(standing, standing->situation.timeout_ms);
}

/* Whether `former` has handed over at the witness, and `heir` has yet to hear of it. */
static bool is_heir(const struct standing_record *heir, const struct standing_record *former)
{
    return is_successor(former->ticket, heir->ticket) &&
           rank_compare(former->rank, (struct rank){heir->rank.forced, heir->rank.epoch + 1}) == 0;
}

/* Two secondaries of different rank. The witness is not needed to sort them out. */
static void meet_after_handover(struct standing *standing, const struct peer_standing *peer)
{
    const struct standing_record *own = &standing->record;
    bool begun = false;
    if (is_heir(own, &peer->record))
        begun = begin_epoch_with(standing, peer->record.ticket, HANDED_OVER);
    else if (standing_has_ticket(standing) && rank_compare(own->rank, peer->record.rank) > 0 &&
             !(peer->whole && is_heir(&peer->record, own)) && promise_has_ended(standing))
        begun = begin_epoch_with(standing, own->ticket, TAKEN_BACK);
    if (begun) {
        /* What the witness has said so far may be older than the ticket. */
        standing_witness_changed(standing);
        standing_await_peer(standing, standing->situation.timeout_ms);
    }
}

void standing_meet(struct standing *standing, const struct peer_standing *peer)
{
    const struct situation *situation = &standing->situation;
    int order = rank_compare(standing->record.rank, peer->record.rank);
    if (standing->record.primary) {
        if (order == 0 && peer->record.primary)
            order = id_compare(situation->self, situation->peer);
        if (order < 0)
            standing_step_down(standing, false, "stepping down: the peer knows a newer primary");
        return;
    }
    if (order != 0 && situation->whole && !peer->record.primary && !peer->failed)
        meet_after_handover(standing, peer);
    if (order != 0 || !situation->whole)
        return;

    if (peer->record.yielded && situation->last_osn >= peer->last_osn) {
        accept_handover(standing, HANDED_OVER);
    } else if (standing->record.yielded && !peer->record.primary && !peer->failed &&
               (!peer->whole || peer->last_osn < situation->last_osn)) {
        accept_handover(standing, TAKEN_BACK);
    } else if (peer->record.primary && peer->failed && !peer->record.wrote_alone &&
               !peer->has_witness && peer->record.ticket.generation == 0 &&
               promise_has_ended(standing)) {
        /* With no witness it cannot serve again before it has met this copy. Its last write may
         * have begun an epoch without its knowing, so that one is skipped. */
        begin_epoch(standing, 2, true, "taking over: the primary's storage has failed");
    }
}

bool standing_step_down(struct standing *standing, bool yield, const char *reason)
{
    const struct standing_record *now = &standing->record;
    struct standing_record next = {.rank = now->rank, .wrote_alone = now->wrote_alone};
    next.yielded = yield && (now->primary || now->yielded) && !now->wrote_alone;
    return become(standing, next, reason);
}

bool standing_force(struct standing *standing)
{
    const struct situation *situation = &standing->situation;
    struct rank rank = standing->record.rank, seen = standing->latest.members.rank;
    rank = (struct rank){MAX(rank.forced, seen.forced) + 1, MAX(rank.epoch, seen.epoch) + 1};
    /* A former primary that still runs gets the time to learn of this from the witness. */
    if (situation->paired)
        standing->serve_after_ms = situation->now_ms + situation->timeout_ms;
    return become(standing,
                  (struct standing_record){.primary = true, .rank = rank, .wrote_alone = true},
                  "taking over: promoted by the operator");
}

bool standing_separate(struct standing *standing)
{
    return begin_epoch(standing, 1, true, "unpaired: this copy is now a directory of its own");
}

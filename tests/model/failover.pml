/* The failover rules of quorum/role_state.c, for two copies and a witness.
 *
 * Any step may be delayed without end, so freezes and partitions need no steps of their own. Time
 * appears in one place: a promise ends only after the lease that it backs. Forced promotion is left
 * out, since it gives up these guarantees on purpose. Fitness only decides when a step is taken, so
 * it needs no steps either. Either copy may run release 0.1.0 until it restarts. */

#ifdef DEEP
#define EPOCHS 4
#define SWAPS 4
#define RESTARTS 2
#define SESSIONS 3
#else
#define EPOCHS 3
#define SWAPS 3
#define RESTARTS 1
#define SESSIONS 2
#endif
#define WIPES 1

/* A ticket is a witness's identity and a generation in one byte. */
#define NONE 0
#define IDENTITY(ticket) ((ticket) / 16)
#define GENERATION(ticket) ((ticket) % 16)
/* So is a register's value: an epoch, the primary, and whether the secondary is current too. */
#define MEMBERS(epoch, primary, both) (4 * (epoch) + 2 * (primary) + (both))
#define EPOCH_OF(members) ((members) / 4)
#define PRIMARY_OF(members) ((members) / 2 % 2)
#define NAMES_BOTH(members) ((members) % 2 == 1)
/* A message in flight is a ticket plus one. */
#define NO_MESSAGE 0

/* The claims at the end choose the rules: as built, or with one of them taken out. */
mtype = { as_built, no_lease, no_promise, no_identity, no_recall, claim_after_yield, no_successor };
mtype rules;

typedef Copy {
    /* Durable. */
    bool released; /* it runs 0.1.0 */
    bool primary, wrote_alone, yielded;
    byte epoch, ticket;
    /* Lost in a restart. */
    bool confirmed, recalling, in_session, peer_current, lease;
    byte seen_ticket, seen_members;
    /* A restarted node assumes that it had promised, so this is kept. */
    bool promise;
    /* A swap on its way to the witness. It outlives its sender. */
    byte swap_from, swap_to;
    /* Not known to the node: whether it holds every acknowledged operation. */
    bool current
};

Copy copy[2];
byte register_ticket = 16, register_members;
byte offer, echo;
hidden byte scratch;
/* Not known to the nodes: both have held one ticket, and it has not been recalled or claimed. */
bool covered;
byte swaps, restarts, sessions, wipes;

#define me copy[self]
#define peer copy[1 - self]
#define ONLY_SELF MEMBERS(me.epoch, self, 0)
#define WANTED MEMBERS(me.epoch, self, (me.peer_current && !me.wrote_alone))
#define WON (me.ticket != NONE && me.seen_ticket == me.ticket + 1 && me.seen_members == ONLY_SELF)
#define SUCCEEDS(n, value, members) (copy[n].ticket != NONE && (value) == copy[n].ticket + 1 && \
    NAMES_BOTH(members) && EPOCH_OF(members) == copy[n].epoch && !copy[n].released && \
    rules != no_successor)
#define SEES_SUCCESSOR SUCCEEDS(self, me.seen_ticket, me.seen_members)
#define MAY_REPLACE (me.primary && me.in_session && me.ticket != NONE && !me.recalling && \
                     peer.ticket == me.ticket && offer == NO_MESSAGE && \
                     !me.released && !peer.released)
#define MEETS_SECONDARY (!me.in_session && !peer.in_session && !me.primary && !peer.primary && \
                         !me.released && me.epoch < EPOCHS)
#define SERVES(n) (copy[n].primary && copy[n].confirmed && \
                   (copy[n].ticket == NONE || copy[n].lease || rules == no_lease))
#define MAY_TAKE_OVER (!me.primary && me.ticket != NONE && !me.in_session && \
                       (!me.promise || rules == no_promise))

inline end_session(n) {
    copy[n].in_session = false; copy[n].peer_current = false; copy[n].lease = false;
    if
    :: copy[n].primary -> echo = NO_MESSAGE
    :: else -> offer = NO_MESSAGE
    fi
}

inline set_ticket(n, value) {
    copy[n].ticket = value; copy[n].recalling = false
}

inline begin_epoch(n, alone) {
    copy[n].primary = true; copy[n].confirmed = true; copy[n].epoch++;
    copy[n].wrote_alone = alone; copy[n].yielded = false;
    set_ticket(n, NONE)
}

/* A primary that begins with a ticket serves only under a lease, or once it has won the witness. */
inline begin_epoch_with(n, value) {
    scratch = value; begin_epoch(n, false); set_ticket(n, scratch)
}

inline step_down(n, yield) {
    end_session(n);
    copy[n].primary = false; copy[n].confirmed = false; copy[n].yielded = yield;
    covered = false;
    if
    :: yield && rules == claim_after_yield
    :: else -> set_ticket(n, NONE)
    fi
}

/* No ticket comes back, so a swap from any but the present one can only fail, and is not kept. */
inline ask_swap(from, to) {
    if
    :: from == register_ticket || (rules == no_identity && GENERATION(register_ticket) == 0) ->
        me.swap_from = from; me.swap_to = to
    :: else
    fi
}

inline set_register(value, members) {
    register_ticket = value; register_members = members;
    covered = covered && NAMES_BOTH(members);
    copy[0].swap_from = NONE; copy[0].swap_to = 0; copy[1].swap_from = NONE; copy[1].swap_to = 0
}

proctype node(bit self) {
end:
    do
    /* The witness. A swap loses its reply: one that arrives shows the register, as a read does. */
    :: d_step { me.seen_ticket != register_ticket ->
        me.seen_ticket = register_ticket; me.seen_members = register_members }
    :: d_step { me.swap_from != NONE && swaps < SWAPS ->
        swaps++; set_register(me.swap_from + 1, me.swap_to) }
    :: d_step { wipes < WIPES -> wipes++; set_register(16 * (IDENTITY(register_ticket) + 1), 0) }

    /* A primary. */
    :: d_step { me.primary && EPOCH_OF(me.seen_members) > me.epoch -> step_down(self, false) }
    :: d_step { me.primary && me.ticket != NONE && !me.in_session ->
        ask_swap(me.ticket, ONLY_SELF) }
    :: d_step { me.primary && WON -> set_ticket(self, NONE); me.confirmed = true }
    :: d_step { me.primary && me.ticket == NONE && !me.confirmed &&
                GENERATION(me.seen_ticket) != 0 && EPOCH_OF(me.seen_members) <= me.epoch ->
        me.confirmed = true }
    :: d_step { me.primary && me.ticket == NONE && me.confirmed && !me.in_session &&
                !me.wrote_alone && me.epoch < EPOCHS -> begin_epoch(self, true) }
    :: d_step { SERVES(self) && me.wrote_alone && !me.in_session -> peer.current = false }
    :: d_step { me.primary && me.ticket == NONE && me.confirmed && me.seen_ticket != NONE &&
                me.seen_members != WANTED && EPOCH_OF(me.seen_members) <= me.epoch ->
        ask_swap(me.seen_ticket, WANTED) }
    :: d_step { me.primary && me.ticket == NONE && me.peer_current && me.lease &&
                me.seen_members == MEMBERS(me.epoch, self, 1) -> set_ticket(self, me.seen_ticket) }
    /* It may think the witness lost at any time. */
    :: d_step { me.primary && me.ticket != NONE && me.in_session && !me.recalling ->
        me.recalling = true; covered = false;
        if
        :: rules == no_recall -> set_ticket(self, NONE)
        :: else
        fi }
    /* It yields where it has no ticket, the witness is silent, or one of the two runs 0.1.0. */
    :: d_step { me.primary && me.peer_current -> step_down(self, true) }

    /* A ticket is replaced by its successor: for its age, or to hand over. */
    :: d_step { MAY_REPLACE -> ask_swap(me.ticket, MEMBERS(me.epoch, self, 1)) }
    :: d_step { MAY_REPLACE -> ask_swap(me.ticket, MEMBERS(me.epoch, 1 - self, 1)) }
    :: d_step { SEES_SUCCESSOR && (me.primary && PRIMARY_OF(me.seen_members) == self ||
                                   MAY_TAKE_OVER && PRIMARY_OF(me.seen_members) != self) ->
        me.ticket++ }
    :: d_step { SEES_SUCCESSOR && me.primary && PRIMARY_OF(me.seen_members) != self &&
                me.epoch < EPOCHS ->
        end_session(self);
        me.primary = false; me.confirmed = false; me.epoch++; set_ticket(self, me.ticket + 1) }
    :: d_step { SEES_SUCCESSOR && MAY_TAKE_OVER && PRIMARY_OF(me.seen_members) == self &&
                me.epoch < EPOCHS -> begin_epoch_with(self, me.ticket + 1) }
    :: d_step { MEETS_SECONDARY && me.ticket != NONE && peer.ticket == me.ticket + 1 &&
                peer.epoch == me.epoch + 1 -> begin_epoch_with(self, peer.ticket) }
    :: d_step { MEETS_SECONDARY && MAY_TAKE_OVER && peer.epoch < me.epoch &&
                peer.ticket + 1 != me.ticket -> begin_epoch_with(self, me.ticket) }

    /* A session: resync, heartbeats, and the ticket's way there and back. */
    :: d_step { me.primary && me.in_session && peer.in_session && !me.peer_current ->
        peer.current = me.current; me.peer_current = true; me.wrote_alone = false }
    :: d_step { me.primary && me.in_session && peer.in_session ->
        peer.promise = true; me.lease = true }
    :: d_step { me.primary && me.in_session && peer.in_session && offer == NO_MESSAGE &&
                echo == NO_MESSAGE && peer.ticket != (me.recalling -> NONE : me.ticket) ->
        offer = 1 + (me.recalling -> NONE : me.ticket) }
    :: d_step { me.primary && me.in_session && peer.in_session && offer == NO_MESSAGE &&
                me.recalling && peer.ticket == NONE -> echo = 1 + NONE }
    :: d_step { !me.primary && me.in_session && offer != NO_MESSAGE ->
        set_ticket(self, offer - 1); offer = NO_MESSAGE;
        covered = covered || me.ticket == register_ticket && peer.ticket == me.ticket &&
                             peer.in_session && !peer.recalling }
    :: d_step { me.primary && echo != NO_MESSAGE -> set_ticket(self, NONE); echo = NO_MESSAGE }
    :: d_step { me.in_session -> end_session(self) }

    /* The copies meet. */
    :: d_step { !me.in_session && !peer.in_session && me.primary && peer.epoch > me.epoch ->
        step_down(self, false) }
    :: d_step { !me.in_session && !me.primary && peer.yielded && peer.epoch == me.epoch &&
                me.epoch < EPOCHS -> begin_epoch(self, false) }
    :: d_step { !me.in_session && !peer.in_session && me.primary && !peer.primary &&
                peer.epoch <= me.epoch && sessions < SESSIONS ->
        sessions++;
        if
        :: peer.epoch != me.epoch -> set_ticket(1 - self, NONE)
        :: else
        fi;
        peer.epoch = me.epoch; peer.wrote_alone = false; peer.yielded = false;
        me.confirmed = true;
        me.recalling = me.ticket != NONE && me.ticket != peer.ticket &&
            !(peer.ticket != NONE && me.ticket == peer.ticket + 1 && !me.released && !peer.released);
        covered = covered && !me.recalling;
        me.in_session = true; peer.in_session = true }

    /* A secondary. */
    :: d_step { MAY_TAKE_OVER -> ask_swap(me.ticket, ONLY_SELF) }
    :: d_step { MAY_TAKE_OVER && WON && me.epoch < EPOCHS ->
        begin_epoch(self, true) }

    /* Time, and faults. */
    :: d_step { me.lease -> me.lease = false }
    :: d_step { me.promise && !peer.lease -> me.promise = false }
    :: d_step { restarts < RESTARTS ->
        restarts++; end_session(self); me.released = false;
        me.confirmed = false; me.recalling = false; me.seen_ticket = NONE; me.seen_members = 0 }
    od
}

init {
    atomic {
        if
        :: rules = as_built
        :: rules = no_lease
        :: rules = no_promise
        :: rules = no_identity
        :: rules = no_recall
        :: rules = claim_after_yield
        :: rules = no_successor
        fi;
        if
        :: copy[0].released = true
        :: copy[1].released = true
        :: skip
        fi;
        copy[0].primary = true; copy[0].confirmed = true; copy[0].current = true;
        copy[0].wrote_alone = true; copy[0].epoch = 1;
        run node(0); run node(1)
    }
}

/* At most one node serves, and never one that lacks an acknowledged operation. */
#define SAFE (!(SERVES(0) && SERVES(1)) && (!SERVES(0) || copy[0].current) && \
              (!SERVES(1) || copy[1].current))
/* While a ticket is replaced, either copy could win the witness if the other were lost. */
#define COULD_WIN(n) (copy[n].ticket == register_ticket || \
                      SUCCEEDS(n, register_ticket, register_members))
#define NO_GAP (!covered || COULD_WIN(0) && COULD_WIN(1))
#define CLAIM(chosen, condition) \
    do :: atomic { rules == 0 || rules == chosen -> assert(condition) } od

never safe { CLAIM(as_built, SAFE && NO_GAP) }

/* Each of these must fail. The first six show that the rule is needed, and the others that the
 * model gets far enough to matter. */
never safe_without_lease { CLAIM(no_lease, SAFE) }
never safe_without_promise { CLAIM(no_promise, SAFE) }
never safe_without_witness_identity { CLAIM(no_identity, SAFE) }
never safe_without_recall { CLAIM(no_recall, SAFE) }
never safe_with_a_claim_after_yielding { CLAIM(claim_after_yield, SAFE) }
never no_gap_without_successors { CLAIM(no_successor, NO_GAP) }
never no_takeover { CLAIM(as_built, !(SERVES(1) && copy[0].primary)) }
never no_handover { CLAIM(as_built, !(SERVES(1) && copy[0].yielded)) }
never no_covered_handover { CLAIM(as_built, !(SERVES(1) && covered)) }
never no_taking_back { CLAIM(as_built, !(SERVES(0) && copy[0].epoch == 3 && copy[1].epoch == 1 &&
                                         copy[1].ticket != NONE && swaps == 3)) }
never no_handover_by_a_release { CLAIM(as_built, !(SERVES(1) && copy[0].yielded &&
                                                   copy[0].released)) }
never no_rejoin { CLAIM(as_built, !(copy[1].primary && copy[1].ticket != NONE &&
                                    copy[0].ticket == copy[1].ticket)) }

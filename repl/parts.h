/* The parts of a replica, for the files under repl/. A message is handled as it arrives. Other
 * events only record facts, and replica_tick then makes every move that the facts allow.
 *
 * Every file may read every part, and sees it as const. Only the file named beside a part casts
 * that away, as scripts/check-layers checks; the others ask it through its header. A file that is
 * not named here has no state in the replica. */
#pragma once

#include "quorum/role_state.h"
#include "repl/commit/service.h"
#include "repl/meta.h"

struct replica {
    struct replica_config config; /* constant */

    const struct tick *tick;                /* tick.c: when the next step is due */
    const struct local_copy *copy;          /* copy.c: the meta file, and whether it has failed */
    const struct meta *meta;                /* copy.c */
    const struct content *content;          /* content.c: what recovery has left to do */
    const struct serving *serving;          /* serving.c: whether the front ends are up */
    const struct failover *failover;        /* failover.c: both nodes' fitness */
    const struct verify_schedule *verifies; /* verify.c: those that run, and the next */
    const struct prefill *prefill;          /* prefill.c: a pass to or from a third copy */
    const struct standby *standby;          /* standby.c: the view */
    const struct checkpoints *checkpoints;  /* checkpoint.c: those that move it */
    const struct markers *markers;          /* commit/marker.c: those on their way */
    const struct session *session;          /* peer/session.c: the connection and its phase */
    const struct primary *primary;          /* peer/primary.c: the stream that it sends */
    const struct secondary *secondary;      /* peer/secondary.c: the stream that it takes */
    const struct commands *commands;        /* command/commands.c: those that run */
    const struct forwarding *forwarding;    /* command/forward.c: those of the secondary */
    const struct transition *transition;    /* command/transition.c: a stop or change of roles */
    const struct limiting *limiting;        /* command/limit.c: the limit that is being stored */
    const struct jobs *jobs;                /* sharing/jobs.c: snapshots and clones under way */
    const struct scheduler *scheduler;      /* sharing/schedule.c: what the schedule has done */
    const struct upkeep *upkeep;            /* sharing/upkeep.c: the tidying and the count */

    /* These know nothing of the replica, and change only through their own functions. */
    struct lease lease;
    struct role_state role;
    struct service service;
    /* content.c opens these. They are NULL or unused if that failed. */
    struct store *store;
    struct nvlog *log;
    struct pipeline pipeline;
    struct integrity *integrity;
    struct sender *sender;
};

static inline uint64_t replica_now_ms(const struct replica *replica)
{
    return host_now_ms(replica->config.host);
}

static inline bool replica_is_primary(const struct replica *replica)
{
    return replica->role.record.primary;
}

/* What a run reports: its story, a broken promise, and how often it reached each situation. */
#pragma once

#include "tests/support/world.h"

#define COVERAGE(X)                                               \
    X(ACKNOWLEDGED, "changes acknowledged")                       \
    X(READ, "reads answered")                                     \
    X(REFUSED, "changes refused on a full disk")                  \
    X(IN_DOUBT, "changes left in doubt")                          \
    X(LATE_REQUEST, "requests to a deposed primary")              \
    X(BOTH_DISKS, "acknowledgements checked on both disks")       \
    X(OLDER_COPY, "older copies checked during a resync")         \
    X(STANDBY, "standby views checked")                           \
    X(SNAPSHOT, "snapshots taken or deleted")                     \
    X(SCHEDULED, "snapshots taken or deleted by a schedule")      \
    X(RESTORE, "files restored from a snapshot")                  \
    X(MID_CALL_CRASH, "crashes between two disk calls")           \
    X(TAKEOVER, "changes of the serving node")                    \
    X(SWITCHOVER, "switchovers")                                  \
    X(CLEAN_STOP, "clean stops")                                  \
    X(FAILED_COPY, "copies failed by their disk")                 \
    X(UP_TO_DATE, "outcome: up to date")                          \
    X(LOG_CATCH_UP, "outcome: log catch-up")                      \
    X(SNAPSHOT_RESYNC, "outcome: snapshot resync")                \
    X(DIGEST_RESYNC, "outcome: digest resync")                    \
    X(DIVERGED, "outcome: diverged")                              \
    X(RESUMED_RESYNC, "resyncs resumed")                          \
    X(DIVERGED_KEPT, "diverged copies checked")                   \
    X(DISCARD, "second divergences that waited for the operator") \
    X(REPLACED, "copies replaced by an empty one")                \
    X(UNPAIRED, "unpaired copies found")                          \
    X(LEFT_BEHIND, "secondaries left behind")                     \
    X(UNFIT, "handovers by an unfit primary")                     \
    X(SERVED_AMID_FAULTS, "runs served while faults stayed")      \
    X(EXCUSED, "runs in which the rules let nobody serve")        \
    X(KILLED_WHILE_OK, "nodes killed while both said ok")         \
    X(KILLED_IN_HANDOVER, "nodes killed during a switchover")     \
    X(VERIFY, "verifies completed")

enum coverage {
#define X(name, text) COVER_##name,
    COVERAGE(X)
#undef X
    COVERAGES
};

extern bool story_is_told;
/* Whether this run has damaged data on purpose. */
extern bool story_expects_rot;
/* COVERAGES counters. */
extern uint64_t *story_coverage;

void story_begin(const struct world *world);
void story_print(const char *who, const char *format, ...) PRINTF_LIKE(2);
_Noreturn void story_fail(const char *format, ...) PRINTF_LIKE(1);

#define story(...) (story_is_told ? story_print(__VA_ARGS__) : (void)0)

static inline void story_count(enum coverage coverage)
{
    story_coverage[coverage]++;
}

#include "repl/recovery.h"

struct recovery recovery_decide(const struct position *primary, const struct position *secondary,
                                bool same_rank)
{
    uint64_t fork = history_fork(&primary->history, &secondary->history,
                                 MIN(primary->last_osn, secondary->last_osn));
    if (secondary->partial)
        return (struct recovery){OUTCOME_SNAPSHOT_RESYNC, fork};

    if (secondary->last_osn > fork) {
        if (same_rank && fork == primary->last_osn) {
            if (secondary->applied_osn > fork)
                return (struct recovery){OUTCOME_PRIMARY_BEHIND, fork};
            if (!primary->wrote_alone)
                return (struct recovery){OUTCOME_LOG_CATCH_UP, secondary->last_osn};
        }
        bool lost_to_tear = primary->torn_osn != 0 && primary->torn_osn <= fork + 1;
        if (secondary->applied_osn > fork || secondary->wrote_alone || lost_to_tear)
            return (struct recovery){OUTCOME_DIVERGED, secondary->last_osn};
        /* What is left was never acknowledged. */
    }
    if (secondary->damaged || fork < primary->applied_osn)
        return (struct recovery){OUTCOME_SNAPSHOT_RESYNC, fork};
    return (struct recovery){fork == primary->last_osn ? OUTCOME_UP_TO_DATE : OUTCOME_LOG_CATCH_UP,
                             fork};
}

bool outcome_is_resync(enum outcome outcome)
{
    return outcome != OUTCOME_UP_TO_DATE && outcome != OUTCOME_LOG_CATCH_UP;
}

const char *outcome_name(enum outcome outcome)
{
    static const char *const names[] = {
        [OUTCOME_UP_TO_DATE] = "up to date",
        [OUTCOME_LOG_CATCH_UP] = "log catch-up",
        [OUTCOME_SNAPSHOT_RESYNC] = "snapshot resync",
        [OUTCOME_DIGEST_RESYNC] = "digest resync",
        [OUTCOME_DIVERGED] = "diverged",
        [OUTCOME_PRIMARY_BEHIND] = "primary behind",
    };
    return (size_t)outcome < ARRAY_SIZE(names) ? names[outcome] : NULL;
}

void put_position(struct buffer *buffer, const struct position *position)
{
    put_history(buffer, &position->history);
    put_u64(buffer, position->applied_osn);
    put_u64(buffer, position->last_osn);
    put_u8(buffer, position->wrote_alone);
    put_u8(buffer, position->partial);
    put_u8(buffer, position->damaged);
}

void get_position(struct reader *reader, struct position *position)
{
    get_history(reader, &position->history);
    position->applied_osn = get_u64(reader);
    position->last_osn = get_u64(reader);
    position->wrote_alone = get_u8(reader) != 0;
    position->partial = get_u8(reader) != 0;
    position->damaged = get_u8(reader) != 0;
    reader->failed |= position->applied_osn > position->last_osn || position->last_osn > OSN_MAX;
}

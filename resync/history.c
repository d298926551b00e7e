#include "resync/history.h"

#include <string.h>

/* The rest of a history is room for the further epochs of an outage. */
#define EPOCHS_KEPT 48

static void remove_epoch(struct history *history, uint32_t index)
{
    history->count--;
    memmove(&history->epochs[index], &history->epochs[index + 1],
            (history->count - index) * sizeof(struct epoch));
}

/* Two epochs become one that matches neither. Merely removing one would lengthen the one before it,
 * and so claim agreement with a copy that has other operations there. */
static void merge_with_next(struct history *history, uint32_t index)
{
    history->epochs[index].nonce += history->epochs[index + 1].nonce | 1;
    remove_epoch(history, index + 1);
}

void history_begin(struct history *history, struct epoch epoch, bool outage_goes_on)
{
    while (history->count > 0 && history->epochs[history->count - 1].first_osn >= epoch.first_osn)
        history->count--;
    while (!outage_goes_on && history->count >= EPOCHS_KEPT)
        remove_epoch(history, 0);
    if (history->count == HISTORY_EPOCHS_MAX)
        merge_with_next(history, EPOCHS_KEPT);
    history->epochs[history->count++] = epoch;
}

static uint64_t last_osn_of(const struct history *history, uint32_t index)
{
    return index + 1 < history->count ? history->epochs[index + 1].first_osn - 1 : UINT64_MAX;
}

uint64_t history_fork(const struct history *left, const struct history *right, uint64_t limit)
{
    /* Copies that share an epoch also share everything before it. */
    for (uint32_t l = left->count; l-- > 0;) {
        for (uint32_t r = right->count; r-- > 0;) {
            if (memcmp(&left->epochs[l], &right->epochs[r], sizeof(struct epoch)) == 0)
                return MIN(limit, MIN(last_osn_of(left, l), last_osn_of(right, r)));
        }
    }
    return 0;
}

uint64_t history_nonce_at(const struct history *history, uint64_t osn)
{
    for (uint32_t i = history->count; i-- > 0;)
        if (history->epochs[i].first_osn <= osn)
            return history->epochs[i].nonce;
    return 0;
}

void put_history(struct buffer *buffer, const struct history *history)
{
    put_u32(buffer, history->count);
    for (uint32_t i = 0; i < history->count; i++) {
        put_u64(buffer, history->epochs[i].number);
        put_u64(buffer, history->epochs[i].nonce);
        put_u64(buffer, history->epochs[i].first_osn);
    }
}

void get_history(struct reader *reader, struct history *history)
{
    uint32_t count = get_u32(reader);
    reader->failed |= count > HISTORY_EPOCHS_MAX;
    uint64_t previous_osn = 0;
    for (history->count = 0; history->count < count && !reader->failed; history->count++) {
        struct epoch *epoch = &history->epochs[history->count];
        epoch->number = get_u64(reader);
        epoch->nonce = get_u64(reader);
        epoch->first_osn = get_u64(reader);
        reader->failed |= epoch->first_osn <= previous_osn;
        previous_osn = epoch->first_osn;
    }
}

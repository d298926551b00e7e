#include "repl/history.h"

#include <string.h>

void history_begin(struct history *history, struct epoch epoch)
{
    while (history->count > 0 && history->epochs[history->count - 1].first_osn >= epoch.first_osn)
        history->count--;
    if (history->count == HISTORY_EPOCHS_MAX) {
        history->count--;
        memmove(history->epochs, history->epochs + 1, history->count * sizeof(struct epoch));
    }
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

/* Places that rows hold under more than one FileId. That comes about only when a block moves to
 * another file while a snapshot still has it in the first, so the table is nearly always empty. */
#include "fs/store/state.h"

#define ALIAS_KEY(place) FILE_KEY(TABLE_ALIASES, (place) / SEGMENT_BLOCKS)

void aliases_load(struct store *store)
{
    struct row row;
    store->has_aliases =
        table_seek(store, TABLE_KEY(TABLE_ALIASES), TABLE_KEY(TABLE_ALIASES + 1), &row) == 0;
}

unsigned aliases_of(struct store *store, uint64_t place)
{
    struct bytes counts;
    if (!store->has_aliases || place < PLACE_POOL ||
        table_get(store, ALIAS_KEY(place), &counts) < 0 || counts.size != SEGMENT_BLOCKS)
        return 0;
    return counts.data[place % SEGMENT_BLOCKS];
}

static void count(struct store *store, uint64_t place, int change)
{
    static const uint8_t none[SEGMENT_BLOCKS];
    uint8_t counts[SEGMENT_BLOCKS] = {0};
    struct bytes old;
    if (table_get(store, ALIAS_KEY(place), &old) == 0 && old.size == sizeof(counts))
        memcpy(counts, old.data, sizeof(counts));
    counts[place % SEGMENT_BLOCKS] += change;
    if (memcmp(counts, none, sizeof(counts)) != 0) {
        table_put(store, ALIAS_KEY(place), (struct bytes){counts, sizeof(counts)});
        store->has_aliases = true;
    } else {
        table_delete(store, ALIAS_KEY(place));
        aliases_load(store);
    }
}

void aliases_add(struct store *store, uint64_t place)
{
    ASSERT(place >= PLACE_POOL);
    count(store, place, 1);
}

void aliases_let_go(struct store *store, uint64_t place)
{
    if (aliases_of(store, place) > 0)
        count(store, place, -1);
    else if (store->failure == 0)
        pool_free(store, place);
}

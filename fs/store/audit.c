/* Holding the allocator against the rows: no place may be used twice, leaked or counted as free. */
#include <stdlib.h>

#include "fs/store/state.h"

struct audit {
    struct store *store;
    uint64_t *held; /* a bit for each place */
    uint64_t place_count;
    uint64_t aliases; /* that the rows bear out */
    struct pool_audit *result;
};

static void note_held(struct audit *audit, const struct chunk *chunk, chunk_bits counted)
{
    for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
        uint64_t place = chunk->places[i], bit = (uint64_t)1 << place % 64;
        if (place < PLACE_POOL || chunk_bits_have(counted, i))
            continue;
        if (place >= audit->place_count)
            audit->result->counted_free++;
        else if ((audit->held[place / 64] & bit) != 0 && aliases_of(audit->store, place) > 0)
            audit->aliases++;
        else if ((audit->held[place / 64] & bit) != 0)
            audit->result->used_twice++;
        else
            audit->held[place / 64] |= bit;
    }
}

/* Views may share a place only for the same block of the same file. */
static void audit_overlay_row(struct audit *audit, struct overlay *overlay, struct bytes key)
{
    struct store *store = audit->store;
    struct chunk chunk, other;
    if (overlay_load_chunk(overlay, key_file(key), key_part(key), &chunk) < 0 ||
        sums_load(&store->committed.view, key_file(key), key_part(key), &other) < 0)
        return;
    chunk_bits counted = chunk_same_places(&chunk, other.places);
    for (struct list *link = store->snapshots.overlays.next; link != &overlay->link;
         link = link->next)
        if (overlay_load_chunk(overlay_of(link), key_file(key), key_part(key), &other) == 0)
            counted |= chunk_same_places(&chunk, other.places);
    note_held(audit, &chunk, counted);
}

/* Of the committed state if `overlay` is NULL. */
static void audit_rows(struct audit *audit, struct overlay *overlay)
{
    struct bytes to = TABLE_KEY(TABLE_BLOCK_SUMS + 1);
    struct long_key room;
    struct row row;
    for (struct bytes from = key_copy(&room, TABLE_KEY(TABLE_BLOCK_SUMS));
         (overlay != NULL ? overlay_seek_own(overlay, from, to, &row)
                          : table_seek(audit->store, from, to, &row)) == 0;
         from = key_after(&room, row.key)) {
        struct chunk chunk;
        if (overlay != NULL && row.key.size == PART_KEY_SIZE)
            audit_overlay_row(audit, overlay, row.key);
        else if (overlay == NULL &&
                 sums_decode(audit->store, row.value, 0, CHUNK_BLOCKS, &chunk) == 0)
            note_held(audit, &chunk, 0);
    }
}

static void audit_group(struct audit *audit, struct pool_group *group)
{
    const struct group_bitmaps *bits = pool_bitmaps(audit->store, group);
    for (size_t i = 0; bits != NULL && i < GROUP_SEGMENTS; i++) {
        uint64_t held = audit->held[group->index * GROUP_SEGMENTS + i];
        audit->result->leaked += __builtin_popcountll(bits->used[i] & ~held);
        audit->result->counted_free +=
            __builtin_popcountll(held & ~(bits->used[i] & bits->taken[i]));
    }
}

/* What is taken and not used must be waiting for a destage, or belong to a staged change. */
static uint64_t count_stray(struct store *store)
{
    const struct pool *pool = &store->pool;
    uint64_t explained = pool->used_blocks + pool->freed.blocks;
    list_each (link, &store->staged.changes) {
        const struct staged_change *change = staged_change_of(link);
        for (size_t i = 0; i < change->place_count; i++)
            explained += change->places[i] != PLACE_NOWHERE;
    }
    return pool->taken_blocks - MIN(pool->taken_blocks, explained);
}

static uint64_t count_aliases(struct store *store)
{
    uint64_t count = 0;
    struct long_key room;
    struct row row;
    for (struct bytes from = key_copy(&room, TABLE_KEY(TABLE_ALIASES));
         table_seek(store, from, TABLE_KEY(TABLE_ALIASES + 1), &row) == 0;
         from = key_after(&room, row.key))
        for (size_t i = 0; i < row.value.size; i++)
            count += row.value.data[i];
    return count;
}

static bool promises_add_up(struct store *store)
{
    uint64_t total = 0;
    bool right = true;
    struct row row;
    for (file_id file = 0; table_seek(store, FILE_KEY(TABLE_PROMISED, file),
                                      TABLE_KEY(TABLE_PROMISED + 1), &row) == 0;
         file++) {
        file = key_file(row.key);
        right &= promises_are_right(store, file);
        total += promises_of(store, file);
    }
    return right && total == store->space.promised_blocks;
}

int store_audit(struct store *store, struct pool_audit *result)
{
    struct pool *pool = &store->pool;
    *result = (struct pool_audit){.used = pool->used_blocks, .leaked = count_stray(store)};
    struct audit audit = {store, xzalloc(pool->group_count * GROUP_SEGMENTS * sizeof(uint64_t)),
                          pool->group_count * GROUP_BLOCKS, .result = result};
    audit_rows(&audit, NULL);
    list_each (link, &store->snapshots.overlays)
        audit_rows(&audit, overlay_of(link));
    for (uint64_t i = 0; i < pool->group_count; i++)
        audit_group(&audit, pool->groups[i]);
    free(audit.held);
    uint64_t aliases = count_aliases(store);
    result->leaked += aliases - MIN(aliases, audit.aliases);
    result->used_twice += audit.aliases - MIN(aliases, audit.aliases);
    result->wrong_promises = !promises_add_up(store);
    return store->failure < 0 ? -EIO : 0;
}

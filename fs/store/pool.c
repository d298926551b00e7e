#include "fs/store/pool.h"

#include <stdlib.h>

#include "fs/store/state.h"

#define SUMMARY_GROUPS 64
#define SUMMARY_SIZE (4 + CHUNK_BITS_SIZE)
#define BITMAP_SIZE (GROUP_SEGMENTS * sizeof(uint64_t))
#define LOADED_GROUPS_MAX 2048
/* A search for a long run gives up after so many bitmaps, and the next goes on from there. */
#define LOADS_PER_TAKE 16
/* More than the pool can grow between two destages. */
#define NEW_GROUPS_MAX 4096

_Static_assert(PLACE_POOL == SEGMENT_BLOCKS, "the first segment stands for the other places");
_Static_assert(GROUP_SEGMENTS == CHUNK_BLOCKS, "chunk_bits has a bit for each segment");

static void enlist(struct list *list, struct list *link)
{
    if (list_empty(link))
        list_append(list, link);
}

void pool_init(struct pool *pool)
{
    *pool = (struct pool){0};
    list_init(&pool->with_free);
    list_init(&pool->with_long);
    list_init(&pool->changed);
    list_init(&pool->loaded);
}

void pool_close(struct pool *pool)
{
    for (uint64_t i = 0; i < pool->group_count; i++) {
        free(pool->groups[i]->bits);
        free(pool->groups[i]);
    }
    free(pool->groups);
    buffer_free(&pool->freed.runs);
    buffer_free(&pool->pinned.runs);
}

struct pool_group *pool_group(struct pool *pool, uint64_t index)
{
    ASSERT(index < PLACE_END / GROUP_BLOCKS);
    while (pool->group_count <= index) {
        if (pool->group_count % SUMMARY_GROUPS == 0)
            pool->groups = xrealloc(pool->groups, (pool->group_count + SUMMARY_GROUPS) *
                                                      sizeof(struct pool_group *));
        struct pool_group *group = xzalloc(sizeof(*group));
        group->index = pool->group_count;
        list_init(&group->with_free);
        list_init(&group->with_long);
        list_init(&group->changed);
        list_init(&group->loaded);
        pool->groups[pool->group_count++] = group;
    }
    return pool->groups[index];
}

static void offer_from(struct pool *pool, struct pool_group *group, uint32_t offset)
{
    group->free_from = MIN(group->free_from, offset);
    group->long_from = MIN(group->long_from, offset - MIN(offset, LONG_RUN_BLOCKS));
    enlist(&pool->with_free, &group->with_free);
    enlist(&pool->with_long, &group->with_long);
}

chunk_bits pool_idle_segments(const struct pool_group *group)
{
    if (group->bits == NULL)
        return group->backed & ~group->occupied;
    chunk_bits idle = 0;
    for (size_t i = 0; i < GROUP_SEGMENTS; i++)
        if (group->bits->taken[i] == 0)
            idle |= chunk_mask(i, 1);
    return idle & group->backed;
}

void pool_set_backed(struct pool *pool, struct pool_group *group, chunk_bits backed)
{
    chunk_bits lost = group->backed & ~backed;
    ASSERT(lost == 0 || (lost & ~pool_idle_segments(group)) == 0);
    ASSERT((backed & group->returning) == 0 && (group->index > 0 || !chunk_bits_have(backed, 0)));
    pool->backed_blocks +=
        (chunk_bits_count(backed) - chunk_bits_count(group->backed)) * SEGMENT_BLOCKS;
    if ((backed & ~group->backed) != 0) {
        offer_from(pool, group, 0);
        /* It is sure to have a long run, and so goes first. */
        list_remove(&group->with_long);
        list_append(pool->with_long.next, &group->with_long);
    }
    group->backed = backed;
    group->doubtful &= ~backed;
}

/* Rows */

static bool load_summaries(struct pool *pool, struct row row)
{
    if (row.key.size != FILE_KEY_SIZE || row.value.size % SUMMARY_SIZE != 0 ||
        row.value.size > (size_t)SUMMARY_GROUPS * SUMMARY_SIZE ||
        key_file(row.key) >= PLACE_END / GROUP_BLOCKS / SUMMARY_GROUPS)
        return false;
    for (size_t i = 0; i < row.value.size / SUMMARY_SIZE; i++) {
        const uint8_t *summary = row.value.data + i * SUMMARY_SIZE;
        struct pool_group *group = pool_group(pool, key_file(row.key) * SUMMARY_GROUPS + i);
        group->used_blocks = group->taken_blocks = load_be32(summary);
        group->occupied = load_chunk_bits(summary + 4);
        if (group->used_blocks > chunk_bits_count(group->occupied) * SEGMENT_BLOCKS ||
            (group->index == 0 && chunk_bits_have(group->occupied, 0)))
            return false;
        pool->used_blocks += group->used_blocks;
        pool_set_backed(pool, group, group->occupied);
    }
    pool->taken_blocks = pool->used_blocks;
    return true;
}

void pool_load(struct store *store)
{
    struct row row;
    for (uint64_t next = 0; table_seek(store, FILE_KEY(TABLE_SUMMARIES, next),
                                       TABLE_KEY(TABLE_SUMMARIES + 1), &row) == 0;
         next = key_file(row.key) + 1) {
        if (!load_summaries(&store->pool, row)) {
            store_fail_damaged(store, "a summary of the pool is malformed");
            return;
        }
    }
}

static chunk_bits occupied_segments(const struct group_bitmaps *bits)
{
    chunk_bits occupied = 0;
    for (size_t i = 0; i < GROUP_SEGMENTS; i++)
        if (bits->used[i] != 0)
            occupied |= chunk_mask(i, 1);
    return occupied;
}

struct group_bitmaps *pool_bitmaps(struct store *store, struct pool_group *group)
{
    if (group->bits != NULL || store->failure < 0)
        return store->failure < 0 ? NULL : group->bits;
    struct group_bitmaps *bits = xzalloc(sizeof(*bits));
    struct bytes value = NO_BYTES;
    table_get(store, FILE_KEY(TABLE_BITMAPS, group->index), &value);
    struct reader reader = reader_of(value);
    uint32_t used_blocks = 0;
    for (size_t i = 0; i < GROUP_SEGMENTS; i++) {
        bits->used[i] = bits->taken[i] = get_u64(&reader);
        used_blocks += __builtin_popcountll(bits->used[i]);
    }
    if (used_blocks != group->used_blocks || occupied_segments(bits) != group->occupied) {
        store_fail_damaged(store, "a bitmap of the pool does not match its summary");
        free(bits);
        return NULL;
    }
    list_append(&store->pool.loaded, &group->loaded);
    store->pool.loaded_count++;
    return group->bits = bits;
}

static void save_bitmap(struct store *store, struct pool_group *group)
{
    uint8_t value[BITMAP_SIZE];
    for (size_t i = 0; i < GROUP_SEGMENTS; i++)
        store_be64(value + i * sizeof(uint64_t), group->bits->used[i]);
    if (group->used_blocks > 0)
        table_put(store, FILE_KEY(TABLE_BITMAPS, group->index),
                  (struct bytes){value, sizeof(value)});
    else
        table_delete(store, FILE_KEY(TABLE_BITMAPS, group->index));
    group->occupied = occupied_segments(group->bits);
}

/* Saves the changed groups that share a row of summaries, and that row. */
static void save_groups(struct store *store, uint64_t row)
{
    struct pool *pool = &store->pool;
    uint8_t value[SUMMARY_GROUPS * SUMMARY_SIZE];
    size_t count = MIN(SUMMARY_GROUPS, pool->group_count - row * SUMMARY_GROUPS);
    for (size_t i = 0; i < count; i++) {
        struct pool_group *group = pool->groups[row * SUMMARY_GROUPS + i];
        if (!list_empty(&group->changed))
            save_bitmap(store, group);
        list_remove(&group->changed);
        store_be32(value + i * SUMMARY_SIZE, group->used_blocks);
        store_chunk_bits(value + i * SUMMARY_SIZE + 4, group->occupied);
    }
    table_put(store, FILE_KEY(TABLE_SUMMARIES, row), (struct bytes){value, count * SUMMARY_SIZE});
}

/* Single places */

struct spot {
    struct pool_group *group;
    struct group_bitmaps *bits; /* NULL if the store has failed */
    size_t word;
    uint64_t bit;
};

static struct spot spot_of(struct store *store, uint64_t place)
{
    struct pool_group *group = pool_group(&store->pool, place / GROUP_BLOCKS);
    return (struct spot){group, pool_bitmaps(store, group), place % GROUP_BLOCKS / SEGMENT_BLOCKS,
                         (uint64_t)1 << place % SEGMENT_BLOCKS};
}

static void take(struct pool *pool, struct spot spot)
{
    spot.bits->taken[spot.word] |= spot.bit;
    spot.group->taken_blocks++;
    pool->taken_blocks++;
    pool->taken_ever++;
}

bool pool_claim(struct store *store, uint64_t place)
{
    struct pool *pool = &store->pool;
    if (place < PLACE_POOL || place >= PLACE_END ||
        place / GROUP_BLOCKS >= pool->group_count + NEW_GROUPS_MAX)
        return false;
    struct spot spot = spot_of(store, place);
    if (spot.bits == NULL || (spot.bits->taken[spot.word] & spot.bit) != 0)
        return false;
    pool_set_backed(pool, spot.group, spot.group->backed | chunk_mask(spot.word, 1));
    take(pool, spot);
    return true;
}

void pool_untake(struct store *store, uint64_t place)
{
    struct spot spot = spot_of(store, place);
    if (spot.bits == NULL)
        return;
    ASSERT((spot.bits->taken[spot.word] & ~spot.bits->used[spot.word] & spot.bit) != 0);
    spot.bits->taken[spot.word] &= ~spot.bit;
    spot.group->taken_blocks--;
    store->pool.taken_blocks--;
    offer_from(&store->pool, spot.group, place % GROUP_BLOCKS);
}

static void flip_used(struct pool *pool, struct spot spot)
{
    spot.bits->used[spot.word] ^= spot.bit;
    int step = (spot.bits->used[spot.word] & spot.bit) != 0 ? 1 : -1;
    spot.group->used_blocks += step;
    pool->used_blocks += step;
    pool->changed_count += list_empty(&spot.group->changed);
    enlist(&pool->changed, &spot.group->changed);
}

void pool_use(struct store *store, uint64_t place)
{
    struct spot spot = spot_of(store, place);
    if (spot.bits == NULL)
        return;
    ASSERT((spot.bits->taken[spot.word] & ~spot.bits->used[spot.word] & spot.bit) != 0);
    flip_used(&store->pool, spot);
}

static void wait_for_destage(struct waiting_runs *waiting, uint64_t place)
{
    struct run *runs = (struct run *)waiting->runs.data;
    size_t count = waiting->runs.size / sizeof(*runs);
    if (count > waiting->sealed && runs[count - 1].first + runs[count - 1].count == place)
        runs[count - 1].count++;
    else
        put_raw(&waiting->runs, &(struct run){place, 1}, sizeof(*runs));
    waiting->blocks++;
}

void pool_pin(struct store *store, uint64_t place)
{
    struct spot spot = spot_of(store, place);
    if (spot.bits == NULL)
        return;
    ASSERT((spot.bits->used[spot.word] & ~spot.bits->pinned[spot.word] & spot.bit) != 0);
    spot.bits->pinned[spot.word] |= spot.bit;
    spot.group->pinned_blocks++;
    wait_for_destage(&store->pool.pinned, place);
}

bool pool_is_pinned(const struct store *store, uint64_t place)
{
    const struct pool *pool = &store->pool;
    if (place / GROUP_BLOCKS >= pool->group_count)
        return false;
    const struct group_bitmaps *bits = pool->groups[place / GROUP_BLOCKS]->bits;
    return bits != NULL &&
           (bits->pinned[place % GROUP_BLOCKS / SEGMENT_BLOCKS] >> place % SEGMENT_BLOCKS & 1) != 0;
}

static void unpin(struct store *store, uint64_t place)
{
    struct spot spot = spot_of(store, place);
    if (spot.bits == NULL)
        return;
    spot.bits->pinned[spot.word] &= ~spot.bit;
    spot.group->pinned_blocks--;
}

void pool_free(struct store *store, uint64_t place)
{
    struct spot spot = {0};
    if (place / GROUP_BLOCKS < store->pool.group_count)
        spot = spot_of(store, place);
    if (spot.bits == NULL || (spot.bits->used[spot.word] & spot.bit) == 0) {
        store_fail_damaged(store, "a block's place counts as free");
        return;
    }
    flip_used(&store->pool, spot);
    wait_for_destage(&store->pool.freed, place);
}

/* Runs */

/* The first offset from `from` on, and before `end`, that is free or else taken; or `end`. */
static uint32_t find(const struct pool_group *group, uint32_t from, uint32_t end, bool free)
{
    while (from < end) {
        size_t word = from / SEGMENT_BLOCKS;
        uint64_t bits =
            chunk_bits_have(group->backed, word) ? group->bits->taken[word] : UINT64_MAX;
        bits = (free ? ~bits : bits) >> from % SEGMENT_BLOCKS;
        if (bits != 0)
            return MIN(end, from + __builtin_ctzll(bits));
        from = (word + 1) * SEGMENT_BLOCKS;
    }
    return end;
}

/* Moves `from` on to the first run of at least `least`, and returns up to `most` of its length. */
static uint32_t find_run(const struct pool_group *group, uint32_t *from, uint32_t least,
                         uint64_t most)
{
    for (;;) {
        *from = find(group, *from, GROUP_BLOCKS, true);
        uint32_t end = find(group, *from, MIN(*from + MAX(least, most), GROUP_BLOCKS), false);
        if (end - *from >= least || *from == GROUP_BLOCKS)
            return MIN(end - *from, most);
        *from = end;
    }
}

struct run pool_take(struct store *store, uint64_t count, bool long_run)
{
    struct pool *pool = &store->pool;
    struct list *groups = long_run ? &pool->with_long : &pool->with_free;
    uint64_t loaded_before = pool->loaded_count;
    for (; !list_empty(groups); list_remove(groups->next)) {
        struct pool_group *group = long_run
                                       ? container_of(groups->next, struct pool_group, with_long)
                                       : container_of(groups->next, struct pool_group, with_free);
        if (group->taken_blocks == chunk_bits_count(group->backed) * SEGMENT_BLOCKS)
            continue;
        if ((group->bits == NULL && pool->loaded_count >= loaded_before + LOADS_PER_TAKE) ||
            pool_bitmaps(store, group) == NULL)
            break;
        uint32_t *from = long_run ? &group->long_from : &group->free_from;
        struct run run = {.count = find_run(group, from, long_run ? LONG_RUN_BLOCKS : 1, count)};
        run.first = group->index * GROUP_BLOCKS + *from;
        for (uint64_t i = 0; i < run.count; i++)
            take(pool, spot_of(store, run.first + i));
        if (run.count > 0)
            return run;
    }
    return (struct run){0};
}

/* Destages */

static void seal_runs(struct waiting_runs *waiting)
{
    waiting->sealed = waiting->runs.size / sizeof(struct run);
    waiting->sealed_blocks = waiting->blocks;
}

void pool_seal(struct store *store)
{
    struct pool *pool = &store->pool;
    while (!list_empty(&pool->changed))
        save_groups(store, container_of(pool->changed.next, struct pool_group, changed)->index /
                               SUMMARY_GROUPS);
    pool->changed_count = 0;
    seal_runs(&pool->freed);
    seal_runs(&pool->pinned);
}

static void let_go(struct store *store, struct waiting_runs *waiting,
                   void (*act)(struct store *store, uint64_t place))
{
    const struct run *runs = (struct run *)waiting->runs.data;
    for (size_t i = 0; i < waiting->sealed; i++)
        for (uint64_t place = runs[i].first; place < runs[i].first + runs[i].count; place++)
            act(store, place);
    struct waiting_runs rest = {.blocks = waiting->blocks - waiting->sealed_blocks};
    size_t done = waiting->sealed * sizeof(*runs);
    if (waiting->runs.size > done)
        put_raw(&rest.runs, waiting->runs.data + done, waiting->runs.size - done);
    buffer_free(&waiting->runs);
    *waiting = rest;
}

static void unload_groups(struct pool *pool)
{
    list_each (link, &pool->loaded) {
        struct pool_group *group = container_of(link, struct pool_group, loaded);
        if (pool->loaded_count <= LOADED_GROUPS_MAX)
            return;
        if (!list_empty(&group->changed) || group->taken_blocks != group->used_blocks ||
            group->pinned_blocks > 0)
            continue;
        list_remove(link);
        pool->loaded_count--;
        free(group->bits);
        group->bits = NULL;
    }
}

void pool_destaged(struct store *store)
{
    let_go(store, &store->pool.pinned, unpin);
    let_go(store, &store->pool.freed, pool_untake);
    unload_groups(&store->pool);
}

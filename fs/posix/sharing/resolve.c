#include "fs/posix/sharing/resolve.h"

#include <stdlib.h>

#include "base/hash.h"
#include "fs/posix/sharing/memo.h"

/* The file's own layer and its parent are read directly, since a draft may only just have frozen
 * that. What lies under them is remembered. */
#define MEMO_DEPTH 2
/* Rows that are as they should be have no cycle; this ends the search if they do. */
#define DEPTH_OF_A_CYCLE (4 * LAYER_DEPTH_MAX)
#define SEARCH_COST_MAX 50000

typedef unsigned __int128 block_mask;

struct chunk_memo {
    file_id layer;
    uint64_t index, generation;
    struct origin runs[]; /* together they cover the chunk */
};

/* Blocks that are still to be found: bit `i` stands for block `base + i` of the layer. */
struct wanted {
    file_id layer;
    uint64_t base;
    block_mask mask;
    unsigned depth;
};

/* Their masks never overlap. */
struct search {
    struct wanted stack[CHUNK_BLOCKS];
    size_t size;
    struct origin *origins;
};

static block_mask mask_of(uint64_t first, uint64_t end)
{
    return first >= end ? 0 : ~(block_mask)0 >> (CHUNK_BLOCKS - (end - first)) << first;
}

static uint64_t lowest_of(block_mask mask)
{
    return (uint64_t)mask != 0 ? __builtin_ctzll((uint64_t)mask)
                               : 64 + __builtin_ctzll((uint64_t)(mask >> 64));
}

static uint64_t end_of(block_mask mask)
{
    return mask >> 64 != 0 ? 128 - __builtin_clzll((uint64_t)(mask >> 64))
                           : 64 - __builtin_clzll((uint64_t)mask);
}

static void take_written(struct pass *pass, struct search *search, struct wanted *wanted)
{
    uint64_t sums[CHUNK_BLOCKS], first = lowest_of(wanted->mask), end = end_of(wanted->mask);
    if (!pass_check(pass, view_block_sums(pass->view, wanted->layer, wanted->base + first,
                                          end - first, sums)))
        return;
    for (uint64_t i = first; i < end; i++) {
        if (sums[i - first] == SUM_HOLE || (wanted->mask >> i & 1) == 0)
            continue;
        search->origins[i] = (struct origin){wanted->layer, wanted->base + i, 0};
        wanted->mask &= ~mask_of(i, i + 1);
    }
}

/* The pieces of a range that holes have cut go down together. */
static void search_add(struct search *search, struct wanted wanted)
{
    struct wanted *last = search->size > 0 ? &search->stack[search->size - 1] : NULL;
    if (last != NULL && last->layer == wanted.layer && last->base == wanted.base &&
        last->depth == wanted.depth)
        last->mask |= wanted.mask;
    else
        search->stack[search->size++] = wanted;
}

static void search_layer(struct pass *pass, struct search *search, struct wanted wanted)
{
    struct layer_range range;
    take_written(pass, search, &wanted);
    pass_check(pass, wanted.depth < DEPTH_OF_A_CYCLE ? 0 : -EIO);
    while (wanted.mask != 0) {
        uint64_t first = lowest_of(wanted.mask), block = wanted.base + first;
        if (!range_find(pass, wanted.layer, block, &range))
            return;
        uint64_t end = MIN(first + (range.end - block), CHUNK_BLOCKS);
        block_mask shown = wanted.mask & mask_of(first + (MAX(range.first, block) - block), end);
        if (shown != 0)
            search_add(search, (struct wanted){range.parent, wanted.base + range.shift, shown,
                                               wanted.depth + 1});
        wanted.mask &= ~mask_of(0, end);
    }
}

static void search_start(struct search *search, file_id layer, uint64_t block, uint64_t count,
                         struct origin *origins)
{
    ASSERT(count > 0 && count <= CHUNK_BLOCKS);
    memset(origins, 0, count * sizeof(*origins));
    search->stack[0] = (struct wanted){layer, block, mask_of(0, count), 0};
    search->size = 1;
    search->origins = origins;
}

static bool follows(const struct origin *run, const struct origin *next)
{
    return next->layer == run->layer && (run->layer == 0 || next->block == run->block + run->count);
}

/* Turns the origins of single blocks into runs, and returns how many. */
static size_t join_runs(struct origin *origins, uint64_t count)
{
    size_t runs = 0;
    for (uint64_t i = 0; i < count; i++) {
        if (runs == 0 || !follows(&origins[runs - 1], &origins[i]))
            origins[runs++] = (struct origin){origins[i].layer, origins[i].block, 0};
        origins[runs - 1].count++;
    }
    return runs;
}

static struct chunk_memo **memo_slot(const struct posix_context *context, file_id layer,
                                     uint64_t index)
{
    return &memo_of(context)->chunks[(hash_bytes(&layer, sizeof(layer)) + index) % MEMO_CHUNKS];
}

static const struct chunk_memo *recall_chunk(struct pass *pass, const struct posix_context *context,
                                             file_id layer, uint64_t index)
{
    /* Not that of a draft, which may be thrown away. */
    struct pass settled = {.view = context->view};
    uint64_t generation = layers_generation(&settled);
    if (!pass_check(pass, settled.failure))
        return NULL;
    struct chunk_memo **known = memo_slot(context, layer, index);
    if (*known != NULL && (*known)->layer == layer && (*known)->index == index &&
        (*known)->generation == generation)
        return *known;

    struct origin origins[CHUNK_BLOCKS];
    struct search search;
    uint64_t count = MIN(CHUNK_BLOCKS, FILE_BLOCKS_MAX - index * CHUNK_BLOCKS);
    search_start(&search, layer, index * CHUNK_BLOCKS, count, origins);
    while (search.size > 0)
        search_layer(pass, &search, search.stack[--search.size]);
    if (pass->failure != 0)
        return NULL;
    size_t size = join_runs(origins, count) * sizeof(*origins);
    *known = xrealloc(*known, sizeof(**known) + size);
    **known = (struct chunk_memo){layer, index, generation};
    memcpy((*known)->runs, origins, size);
    return *known;
}

static void search_memo(struct pass *pass, const struct posix_context *context,
                        struct search *search, struct wanted wanted)
{
    const struct origin *run = NULL;
    uint64_t run_first = 0, index = UINT64_MAX;
    for (; wanted.mask != 0; wanted.mask &= wanted.mask - 1) {
        uint64_t i = lowest_of(wanted.mask), block = wanted.base + i;
        if (run == NULL || block / CHUNK_BLOCKS != index) {
            index = block / CHUNK_BLOCKS;
            const struct chunk_memo *chunk = recall_chunk(pass, context, wanted.layer, index);
            if (chunk == NULL)
                return;
            run = chunk->runs;
            run_first = index * CHUNK_BLOCKS;
        }
        for (; block >= run_first + run->count; run++)
            run_first += run->count;
        search->origins[i] = (struct origin){run->layer, run->block + (block - run_first), 0};
    }
}

/* A query has no draft, so it remembers the parent too, if there is more under that. */
static bool is_for_memo(struct pass *pass, const struct posix_context *context,
                        struct wanted wanted)
{
    if (wanted.depth != MEMO_DEPTH - 1 || pass->view != context->view)
        return wanted.depth == MEMO_DEPTH;
    uint64_t block = wanted.base + lowest_of(wanted.mask);
    const struct chunk_memo *known = *memo_slot(context, wanted.layer, block / CHUNK_BLOCKS);
    return (known != NULL && known->layer == wanted.layer) ||
           range_find(pass, wanted.layer, block, &(struct layer_range){0});
}

void resolve_blocks(struct pass *pass, const struct posix_context *context, file_id layer,
                    uint64_t block, uint64_t count, struct origin *origins)
{
    struct search search;
    search_start(&search, layer, block, count, origins);
    while (search.size > 0) {
        struct wanted wanted = search.stack[--search.size];
        if (context->memo != NULL && is_for_memo(pass, context, wanted))
            search_memo(pass, context, &search, wanted);
        else
            search_layer(pass, &search, wanted);
    }
}

/* Reads the first block, and all that lie beside it in the same layer, and marks them by their
 * counts. After a cold layer it goes on, so that all are fetched at once. */
static int read_layer(struct posix_context *context, struct view *view, struct origin *origins,
                      uint64_t count, uint8_t *data, bool *cold)
{
    struct miss range = {origins->layer, origins->block, 0}, miss;
    bool wanted[CHUNK_BLOCKS];
    for (uint64_t i = 0; i < count; i++) {
        wanted[i] = origins[i].layer == range.file && origins[i].block == range.block + i;
        range.count = wanted[i] ? i + 1 : range.count;
        origins[i].count |= wanted[i];
    }
    int result = view_read_some(view, range, wanted, data, context->read_mode, &miss);
    if (result == -EAGAIN && *cold)
        put_raw(context->more_misses, &miss, sizeof(miss));
    else if (result != 0)
        context->miss = miss;
    if (result != -EAGAIN || context->more_misses == NULL)
        return result;
    *cold = true;
    return 0;
}

int layers_read_blocks(struct posix_context *context, struct view *view, file_id layer,
                       uint64_t block, uint64_t count, uint8_t *data)
{
    struct pass pass = {.view = view};
    bool cold = false;
    for (uint64_t end = block + count, share; block < end && pass.failure == 0; block += share) {
        struct origin origins[CHUNK_BLOCKS];
        share = MIN(end - block, CHUNK_BLOCKS);
        resolve_blocks(&pass, context, layer, block, share, origins);
        for (uint64_t i = 0; i < share && pass.failure == 0; i++, data += FS_BLOCK_SIZE) {
            if (origins[i].layer == 0)
                memset(data, 0, FS_BLOCK_SIZE);
            else if (origins[i].count == 0)
                pass_check(&pass, read_layer(context, view, origins + i, share - i, data, &cold));
        }
    }
    return pass.failure == 0 && cold ? -EAGAIN : pass.failure;
}

struct origin resolve_run(struct pass *pass, struct origin wanted, file_id stop)
{
    for (unsigned depth = 0; pass_check(pass, depth < DEPTH_OF_A_CYCLE ? 0 : -EIO); depth++) {
        if (wanted.layer == stop)
            return wanted;
        uint64_t block = wanted.block,
                 end = pass_find(pass, wanted.layer, block, block + wanted.count, true);
        if (end == block) {
            uint64_t region_end = roundup(block + 1, (uint64_t)CHUNK_BLOCKS * REGION_CHUNKS);
            wanted.count =
                pass_find(pass, wanted.layer, block, MIN(block + wanted.count, region_end), false) -
                block;
            return wanted;
        }
        struct layer_range range;
        bool found = range_find(pass, wanted.layer, block, &range);
        if (!found || range.first > block)
            return (struct origin){0, 0, (found ? MIN(end, range.first) : end) - block};
        wanted = (struct origin){range.parent, block + range.shift, MIN(end, range.end) - block};
    }
    return (struct origin){0, 0, wanted.count};
}

int layers_find_block(struct view *view, file_id layer, uint64_t block, uint64_t end, bool written,
                      uint64_t *found)
{
    struct pass pass = {.view = view};
    while (block < end && pass.cost < SEARCH_COST_MAX) {
        struct origin run = resolve_run(&pass, (struct origin){layer, block, end - block}, 0);
        if ((run.layer != 0) == written)
            break;
        block += run.count;
    }
    *found = written || pass.cost < SEARCH_COST_MAX ? block : end;
    return pass.failure;
}

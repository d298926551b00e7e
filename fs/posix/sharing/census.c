/* Counting what each snapshot alone holds, and what sharing saves. */
#include <search.h>
#include <stdlib.h>

#include "fs/posix/sharing/keep.h"
#include "fs/posix/sharing/shown.h"
#include "fs/sharing_jobs.h"

#define STEP_COST 3000

struct tally {
    uint64_t number, bytes;
};

struct census {
    struct buffer tallies; /* by falling number */
    uint64_t shared_bytes;

    /* First the snapshots, from the newest on. */
    uint64_t before; /* those from here on are done; zero when all are */
    uint64_t number; /* the one under way, or zero */
    file_id next_file;
    uint64_t blocks;
    struct buffer layers; /* to go through; the last is under way */
    void *seen;           /* a tree of the layers that have been on that list */
    uint64_t swept, followed;
    struct shown_query query;

    /* Then the holders. */
    struct holder holder;
    uint64_t apparent_bytes, stored_bytes;
};

static struct tally *find_tally(const struct census *census, uint64_t number)
{
    struct tally *tallies = (struct tally *)census->tallies.data;
    size_t count = census->tallies.size / sizeof(*tallies), low = 0, high = count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (tallies[middle].number > number)
            low = middle + 1;
        else
            high = middle;
    }
    return count > 0 ? tallies + low : NULL;
}

uint64_t census_bytes_of(const struct census *census, uint64_t number)
{
    const struct tally *tally = find_tally(census, number);
    return tally != NULL && (const uint8_t *)tally < census->tallies.data + census->tallies.size &&
                   tally->number == number
               ? tally->bytes
               : 0;
}

/* It takes the place of those in [number, before), which are deleted or counted anew. */
static void replace_tallies(struct census *census, struct tally tally)
{
    struct buffer kept = {0};
    const struct tally *old = (const struct tally *)census->tallies.data;
    size_t count = census->tallies.size / sizeof(*old), at = 0;
    for (; at < count && old[at].number >= census->before; at++)
        put_raw(&kept, &old[at], sizeof(*old));
    if (tally.bytes > 0)
        put_raw(&kept, &tally, sizeof(tally));
    for (; at < count; at++)
        if (old[at].number < tally.number)
            put_raw(&kept, &old[at], sizeof(*old));
    buffer_free(&census->tallies);
    census->tallies = kept;
}

/* One snapshot */

static bool goes_with_snapshot(struct shown_query *query, struct pass *pass,
                               const struct holder *holder)
{
    struct row_key key;
    uint64_t number = container_of(query, struct census, query)->number;
    return holder->kind == HOLDER_KEPT && holder->which == number &&
           keep_heir(pass, key_of(&key, TABLE_INODE, holder->who), number) == 0;
}

static int compare_ids(const void *left, const void *right)
{
    file_id one = *(const file_id *)left, other = *(const file_id *)right;
    return (one > other) - (one < other);
}

static void forget_layers(struct census *census)
{
    tdestroy(census->seen, free);
    census->seen = NULL;
    census->layers.size = census->swept = census->followed = 0;
}

/* It goes under the one that is under way. A layer that stays whole keeps all under it too. */
static void add_layer(struct census *census, struct pass *pass, file_id layer)
{
    struct holder holder = {.layer = layer};
    for (bool found = holder_seek(pass, &holder); found && holder.kind != HOLDER_RANGE;
         found = holder_next(pass, &holder))
        if (!goes_with_snapshot(&census->query, pass, &holder))
            return;
    if (tfind(&layer, &census->seen, compare_ids) != NULL)
        return;
    file_id *key = memcpy(xmalloc(sizeof(layer)), &layer, sizeof(layer));
    if (tsearch(key, &census->seen, compare_ids) == NULL)
        free(key);
    file_id *added = (file_id *)buffer_extend(&census->layers, sizeof(layer));
    bool first = census->layers.size == sizeof(layer);
    *added = first ? layer : added[-1];
    if (!first)
        added[-1] = layer;
}

static void count_in_layer(struct census *census, struct pass *pass, file_id layer)
{
    uint64_t block = census->swept = pass_find(pass, layer, census->swept, FILE_BLOCKS_MAX, true);
    uint64_t count = FILE_BLOCKS_MAX - block;
    if (count == 0)
        return;
    if (!layer_is_shown(pass, &census->query, layer, block, &count)) {
        count = MIN(count, (uint64_t)CHUNK_BLOCKS * REGION_CHUNKS);
        count = pass_find(pass, layer, block, block + count, false) - block;
        census->blocks += count;
    }
    census->swept += count;
}

/* False when the snapshot is done. */
static bool count_snapshot(struct census *census, struct pass *pass)
{
    struct row_key from;
    struct bytes key;
    struct inode inode;
    struct layer_range range;
    if (census->layers.size > 0) {
        file_id layer = ((file_id *)(census->layers.data + census->layers.size))[-1];
        if (census->swept < FILE_BLOCKS_MAX) {
            count_in_layer(census, pass, layer);
        } else if (range_find(pass, layer, census->followed, &range)) {
            census->followed = range.end;
            add_layer(census, pass, range.parent);
        } else {
            census->layers.size -= sizeof(layer);
            census->swept = census->followed = 0;
        }
        return true;
    }
    if (!keep_next(pass, census->number, key_of(&from, TABLE_INODE, census->next_file), &key) ||
        !posix_row_is_inode(key))
        return false;
    census->next_file = key_file(key) + 1;
    if (kept_inode_get(pass, key_file(key), census->number, &inode) && S_ISREG(inode.attr.mode))
        add_layer(census, pass, inode_layer(&inode));
    return true;
}

static void count_snapshots(struct census *census, struct pass *pass)
{
    struct catalog_entry entry;
    if (census->number == 0 && catalog_before(pass, census->before, &entry)) {
        census->number = entry.number;
        census->next_file = census->blocks = 0;
    } else if (census->number == 0 || !count_snapshot(census, pass)) {
        replace_tallies(census,
                        (struct tally){census->number,
                                       census->number != 0 ? census->blocks * FS_BLOCK_SIZE : 0});
        census->before = census->number;
        census->number = 0;
        forget_layers(census);
    }
}

/* False when all are done. */
static bool count_holder(struct census *census, struct pass *pass)
{
    struct holder *holder = &census->holder;
    struct inode inode;
    if (holder->layer == 0 || !holder_next(pass, holder) || holder->kind == HOLDER_RANGE) {
        *holder = (struct holder){.layer = holder->layer + 1};
        if (!pass_next_number(pass, TABLE_HOLDER, &holder->layer))
            return false;
        census->stored_bytes += view_used_bytes(pass->view, holder->layer);
    } else if (holder->kind == HOLDER_FILE
                   ? inode_get(pass->view, holder->who, &inode) == 0
                   : kept_inode_get(pass, holder->who, holder->which, &inode)) {
        census->apparent_bytes += inode_attr(pass->view, &inode).used_bytes;
    }
    pass->cost += 2;
    return true;
}

bool census_step(struct census *census, struct view *view)
{
    struct pass pass = {.view = view};
    while (pass.cost < STEP_COST && pass.failure == 0) {
        if (census->before != 0) {
            count_snapshots(census, &pass);
        } else if (!count_holder(census, &pass)) {
            census->shared_bytes =
                census->apparent_bytes - MIN(census->apparent_bytes, census->stored_bytes);
            return true;
        }
    }
    return pass.failure != 0;
}

void census_restart(struct census *census)
{
    forget_layers(census);
    census->before = UINT64_MAX;
    census->number = census->apparent_bytes = census->stored_bytes = 0;
    census->holder = (struct holder){0};
}

struct census *census_new(void)
{
    struct census *census = xzalloc(sizeof(*census));
    census->query.ignores = goes_with_snapshot;
    census_restart(census);
    return census;
}

void census_free(struct census *census)
{
    forget_layers(census);
    buffer_free(&census->tallies);
    buffer_free(&census->layers);
    buffer_free(&census->query.stack);
    free(census);
}

static void rank(struct sharing_status *status, const struct snapshot_summary *summary)
{
    size_t at = MIN(status->largest_count, SNAPSHOTS_SHOWN - 1);
    if (status->largest_count == SNAPSHOTS_SHOWN && status->largest[at].bytes >= summary->bytes)
        return;
    status->largest_count = at + 1;
    for (; at > 0 && status->largest[at - 1].bytes < summary->bytes; at--)
        status->largest[at] = status->largest[at - 1];
    status->largest[at] = *summary;
}

void census_describe(const struct census *census, struct view *view, struct sharing_status *status)
{
    struct pass pass = {.view = view};
    struct sharing_head head;
    struct catalog_entry entry;
    *status = (struct sharing_status){0};
    if (!sharing_head_get(&pass, &head))
        return;
    status->shares = true;
    status->snapshots = head.count;
    status->shared_bytes = census->shared_bytes;
    status->freeing = tidying_frees_space(view);
    const struct tally *tallies = (const struct tally *)census->tallies.data;
    for (size_t i = 0; i < census->tallies.size / sizeof(*tallies); i++) {
        if (!catalog_by_number(&pass, tallies[i].number, &entry) || entry.summary.name[0] == '\0')
            continue;
        entry.summary.bytes = tallies[i].bytes;
        status->held_bytes += tallies[i].bytes;
        rank(status, &entry.summary);
    }
}

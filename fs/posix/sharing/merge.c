#include "fs/posix/sharing/merge.h"

#include "fs/posix/sharing/past.h"

#define CHUNKS_PER_MOVE 128
#define MOVE_COST_PER_CHUNK 16
#define HOLDERS_PER_STEP 64

file_id merge_child_of(struct pass *pass, file_id layer)
{
    struct holder holder = {.layer = layer};
    if (!holder_seek(pass, &holder) || holder.kind != HOLDER_RANGE || holder.which != 0)
        return 0;
    file_id child = holder.who;
    holder.end = UINT64_MAX;
    return holder_seek(pass, &holder) || pass->failure != 0 ? 0 : child;
}

/* The child shows the parent, unshifted, in all blocks before this one. */
static uint64_t shown_until(struct pass *pass, file_id parent, file_id child)
{
    struct layer_range range;
    return range_find(pass, child, 0, &range) && range.first == 0 && range.parent == parent &&
                   range.shift == 0
               ? range.end
               : 0;
}

bool merge_meets_range(struct pass *pass, file_id parent, file_id child)
{
    struct layer_range next;
    uint64_t until = shown_until(pass, parent, child);
    return range_find(pass, child, until, &next) && next.first <= until;
}

static void widen(struct pass *pass, file_id parent, file_id child, uint64_t first)
{
    struct layer_range next;
    bool found = range_find(pass, child, first, &next), foreign = found && next.first <= first;
    if (!pass_check(pass, foreign && next.parent == parent ? -EIO : 0))
        return;
    uint64_t end = ranges_reach(pass, parent, first,
                                !found    ? FILE_BLOCKS_MAX
                                : foreign ? next.end
                                          : next.first);
    pass_punch(pass, parent, first, end);
    ranges_cut(pass, parent, first, end);
    if (foreign) {
        range_add(pass, (struct layer_range){parent, first, end, next.parent, next.shift});
        ranges_cut(pass, child, first, end);
    }
    range_add(pass, (struct layer_range){child, first, end, parent, 0});
}

/* Moves some blocks from `first` on. Returns where the next are, or FILE_BLOCKS_MAX. */
static uint64_t move_down(struct pass *pass, file_id parent, file_id child, uint64_t first,
                          unsigned chunks_max)
{
    first = pass_find(pass, child, first, FILE_BLOCKS_MAX, true);
    uint64_t next = first, end = first;
    for (unsigned chunks = 0; chunks < chunks_max && next < FILE_BLOCKS_MAX; chunks++) {
        end = MIN(roundup(next + 1, CHUNK_BLOCKS), FILE_BLOCKS_MAX);
        next = pass_find(pass, child, end, FILE_BLOCKS_MAX, true);
        pass->cost += MOVE_COST_PER_CHUNK;
    }
    if (first < end)
        change_add(pass->plan->change, &(struct item){.kind = ITEM_MOVE,
                                                      .file = child,
                                                      .target = parent,
                                                      .block = first,
                                                      .count = end - first});
    return next;
}

bool merge_step(struct pass *pass, file_id parent, file_id child, struct merge_cursor *cursor,
                uint64_t cost_limit)
{
    for (uint64_t until; (until = shown_until(pass, parent, child)) < FILE_BLOCKS_MAX;) {
        if (!cursor->takes_ranges && merge_meets_range(pass, parent, child))
            return false;
        widen(pass, parent, child, until);
        if (pass->cost >= cost_limit || pass->failure != 0)
            return false;
    }
    /* Writes may have come behind the cursor. */
    bool from_start = pass_find(pass, child, 0, cursor->block, true) == cursor->block;
    cursor->block =
        move_down(pass, parent, child, cursor->block, CHUNKS_PER_MOVE << cursor->rounds);
    if (cursor->block < FILE_BLOCKS_MAX)
        return false;
    cursor->block = 0;
    cursor->rounds++;
    return from_start && alias_dissolve(pass, child, parent);
}

file_id alias_parent_of(struct pass *pass, file_id layer)
{
    struct layer_range range;
    return range_find(pass, layer, 0, &range) &&
                   shown_until(pass, range.parent, layer) == FILE_BLOCKS_MAX &&
                   pass_find(pass, layer, 0, FILE_BLOCKS_MAX, true) == FILE_BLOCKS_MAX &&
                   pass->failure == 0
               ? range.parent
               : 0;
}

static void hand_over(struct pass *pass, struct holder holder, file_id parent)
{
    if (holder.kind == HOLDER_RANGE) {
        struct layer_range range = holder_range(&holder);
        range_delete(pass, &range);
        range.parent = parent;
        range_add(pass, range);
        return;
    }
    struct inode inode;
    bool found = holder.kind == HOLDER_FILE
                     ? pass_check(pass, inode_get_linked(pass->view, holder.who, &inode))
                     : kept_inode_get(pass, holder.who, holder.which, &inode);
    if (!pass_check(pass, found && inode_layer(&inode) == holder.layer ? 0 : -EIO) || !found)
        return;
    inode.layer = parent;
    if (!range_find(pass, parent, 0, &(struct layer_range){0}))
        inode.inherited_blocks = 0;
    if (holder.kind == HOLDER_FILE)
        inode_put(pass->plan->change, &inode);
    else
        kept_inode_put(pass, holder.which, &inode);
    holder_delete(pass, &holder);
    holder.layer = parent;
    holder_put(pass, &holder);
}

bool alias_dissolve(struct pass *pass, file_id alias, file_id parent)
{
    for (unsigned count = 0; count < HOLDERS_PER_STEP; count++) {
        struct holder holder = {.layer = alias};
        if (holder_seek(pass, &holder)) {
            hand_over(pass, holder, parent);
            continue;
        }
        range_delete(pass, &(struct layer_range){alias, 0, FILE_BLOCKS_MAX, parent, 0});
        change_add(pass->plan->change,
                   &(struct item){.kind = ITEM_PUNCH, .file = alias, .count = FILE_BLOCKS_MAX});
        untidy_clear(pass, alias);
        untidy_mark(pass, parent, 0, FILE_BLOCKS_MAX, true);
        return true;
    }
    untidy_mark(pass, alias, 0, FILE_BLOCKS_MAX, true);
    return false;
}

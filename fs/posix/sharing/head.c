#include "fs/posix/sharing/head.h"

#include "fs/posix/sharing/keep.h"
#include "fs/posix/sharing/resolve.h"

#define COUNTING_COST_MAX 2048
#define WRITE_BLOCKS_MAX (FS_IO_MAX / FS_BLOCK_SIZE + 2)

static struct holder holder_for(const struct inode *inode)
{
    return (struct holder){inode_layer(inode), HOLDER_FILE, .who = inode->attr.id};
}

static void keep_inode(struct pass *pass, const struct inode *inode)
{
    struct row_key key;
    keep_row(pass, key_of(&key, TABLE_INODE, inode->attr.id));
}

static bool is_frozen(struct pass *pass, const struct inode *inode)
{
    struct holder holder = {.layer = inode_layer(inode)};
    return holder_seek(pass, &holder) &&
           (holder.kind != HOLDER_FILE || holder.who != inode->attr.id ||
            holder_next(pass, &holder));
}

static uint64_t used_blocks(struct pass *pass, const struct inode *inode)
{
    return inode_attr(pass->view, inode).used_bytes / FS_BLOCK_SIZE;
}

/* Puts an empty layer on top. What was promised to the old one could never be used. */
static void push_layer(struct pass *pass, struct inode *inode)
{
    struct holder holder = holder_for(inode);
    file_id old = holder.layer;
    /* Writes in flight are not counted yet, and a file that counts no block passes for a hole. */
    inode->inherited_blocks = MAX(used_blocks(pass, inode), 1);
    holder_delete(pass, &holder);
    inode->layer = holder.layer = pass_new_id(pass);
    holder_put(pass, &holder);
    range_add(pass, (struct layer_range){inode->layer, 0, FILE_BLOCKS_MAX, old, 0});
    change_add(pass->plan->change, &(struct item){.kind = ITEM_RELEASE, .file = old});
}

int head_open(struct change_plan *plan, struct inode *inode)
{
    if (plan->draft == NULL)
        return inode->layer == 0 ? 0 : -EIO;
    struct pass pass = pass_of(plan);
    keep_inode(&pass, inode);
    if (is_frozen(&pass, inode))
        push_layer(&pass, inode);
    return pass.failure;
}

int head_open_movable(struct change_plan *plan, struct inode *inode)
{
    struct pass pass = pass_of(plan);
    struct sharing_head head;
    if (pass_check(&pass, head_open(plan, inode)) && sharing_head_get(&pass, &head) &&
        inode_layer(inode) < head.first_movable)
        push_layer(&pass, inode);
    return pass.failure;
}

static void disinherit(struct pass *pass, struct inode *inode, uint64_t blocks)
{
    uint64_t left = inode->inherited_blocks - MIN(inode->inherited_blocks, blocks);
    inode->inherited_blocks =
        left > 0 ? left : range_find(pass, inode->layer, 0, &(struct layer_range){0});
}

/* Notes that the layers under the head may hold these blocks for nothing. Returns how many they
 * had. */
static uint64_t cover_blocks(struct pass *pass, file_id head, uint64_t block, uint64_t count)
{
    struct origin origins[CHUNK_BLOCKS];
    uint64_t covered = 0;
    resolve_blocks(pass, pass->plan->context, head, block, count, origins);
    for (uint64_t first = 0, end; first < count; first = end) {
        const struct origin *origin = &origins[first];
        for (end = first + 1; end < count && origins[end].layer == origin->layer &&
                              origins[end].block == origin->block + (end - first);)
            end++;
        if (origin->layer == 0 || origin->layer == head)
            continue;
        covered += end - first;
        if (!layer_is_top(pass, origin->layer))
            untidy_mark(pass, origin->layer, origin->block, origin->block + (end - first), false);
    }
    return covered;
}

static bool is_zeros(const uint8_t *data, size_t size)
{
    return data[0] == 0 && memcmp(data, data + 1, size - 1) == 0;
}

int head_note_write(struct change_plan *plan, struct inode *inode, uint64_t block,
                    struct bytes data)
{
    if (inode->layer == 0)
        return 0;
    struct pass pass = pass_of(plan);
    uint64_t count = howmany(data.size, FS_BLOCK_SIZE), covered = 0;
    bool zeros[WRITE_BLOCKS_MAX];
    ASSERT(count <= WRITE_BLOCKS_MAX);
    for (uint64_t i = 0; i < count; i++)
        zeros[i] = is_zeros(data.data + i * FS_BLOCK_SIZE,
                            MIN(FS_BLOCK_SIZE, data.size - i * FS_BLOCK_SIZE));
    for (uint64_t i = 0; i < count; i += CHUNK_BLOCKS)
        covered += cover_blocks(&pass, inode->layer, block + i, MIN(count - i, CHUNK_BLOCKS));
    /* The store makes holes of these, and the old data would show through. */
    for (uint64_t first = 0, end; first < count; first = end + 1) {
        for (end = first; end < count && zeros[end];)
            end++;
        ranges_cut(&pass, inode->layer, block + first, block + end);
    }
    if (covered > 0)
        disinherit(&pass, inode, covered);
    return pass.failure;
}

/* As many of the inherited blocks in the range as are quickly counted. */
static uint64_t count_inherited(struct pass *pass, file_id head, uint64_t block, uint64_t end)
{
    uint64_t count = 0;
    for (uint64_t limit = pass->cost + COUNTING_COST_MAX; block < end && pass->cost < limit;) {
        struct origin run = resolve_run(pass, (struct origin){head, block, end - block}, 0);
        count += run.layer != 0 && run.layer != head ? run.count : 0;
        block += run.count;
    }
    return count;
}

int head_punch(struct change_plan *plan, struct inode *inode, uint64_t block, uint64_t end)
{
    int result = head_open(plan, inode);
    if (result != 0 || block >= end)
        return result;
    if (inode->layer != 0) {
        struct pass pass = pass_of(plan);
        /* A new layer hides any number of ranges with one row. */
        if (ranges_reach(&pass, inode->layer, block, end) < end)
            push_layer(&pass, inode);
        uint64_t blocks = howmany(inode->attr.size, FS_BLOCK_SIZE);
        uint64_t outside = MIN(block, blocks) + (blocks - MIN(end, blocks));
        uint64_t lost = count_inherited(&pass, inode->layer, block, end);
        ranges_cut(&pass, inode->layer, block, end);
        disinherit(&pass, inode,
                   MAX(lost, inode->inherited_blocks - MIN(inode->inherited_blocks, outside)));
        result = pass.failure;
    }
    change_add(plan->change, &(struct item){.kind = ITEM_PUNCH,
                                            .file = inode_layer(inode),
                                            .block = block,
                                            .count = end - block});
    return result;
}

int head_remove(struct change_plan *plan, const struct inode *inode)
{
    struct holder holder = holder_for(inode);
    struct item item = {.kind = ITEM_PUNCH, .file = holder.layer, .count = FILE_BLOCKS_MAX};
    struct pass pass = {plan->draft, plan, 0, 0};
    if (plan->draft != NULL) {
        keep_inode(&pass, inode);
        item.kind = is_frozen(&pass, inode) ? ITEM_RELEASE : ITEM_PUNCH;
        if (item.kind == ITEM_RELEASE || inode->layer != 0)
            untidy_mark(&pass, holder.layer, 0, FILE_BLOCKS_MAX, true);
        holder_delete(&pass, &holder);
    }
    change_add(plan->change, &item);
    return pass.failure;
}

void head_share(struct pass *pass, struct inode *inode, const struct inode *source)
{
    inode->layer = inode_layer(source);
    inode->inherited_blocks = source->inherited_blocks;
    struct holder holder = holder_for(inode);
    layer_hold(pass, &holder);
}

void head_show(struct pass *pass, struct inode *inode, struct layer_range range)
{
    range.layer = inode->layer = inode_layer(inode);
    layer_share(pass, range.layer);
    range_add(pass, range);
}

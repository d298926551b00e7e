#include "fs/posix/sharing/clone.h"

#include <unistd.h>

#include "fs/posix/data.h"
#include "fs/posix/permission.h"
#include "fs/posix/sharing/browse.h"
#include "fs/posix/sharing/head.h"
#include "fs/posix/sharing/resolve.h"

#define DIFF_COST_MAX 8192
#define DIFF_RANGE_SIZE 16

static uint64_t size_within(const struct inode *source, const struct fs_request *request)
{
    return MIN(request->length, source->attr.size - MIN(source->attr.size, request->source_offset));
}

uint64_t clone_size(struct view *view, const struct fs_request *request)
{
    struct inode source;
    return browse_open_file(view, &request->caller, request->source, &source) == 0
               ? size_within(&source, request)
               : 0;
}

static void share_blocks(struct pass *pass, struct inode *inode, const struct inode *source,
                         uint64_t count)
{
    const struct fs_request *request = pass->plan->request;
    uint64_t first = request->offset / FS_BLOCK_SIZE;
    uint64_t inherited =
        MIN(count, MAX(inode_attr(pass->view, source).used_bytes / FS_BLOCK_SIZE, 1));
    struct layer_range range = {0, first, first + count, inode_layer(source),
                                request->source_offset / FS_BLOCK_SIZE - first};
    /* For the moment this freezes the layer, which may be that of the file itself. */
    struct holder pin = {range.parent, HOLDER_KEPT, .who = 0};
    layer_hold(pass, &pin);
    if (pass_check(pass, head_open_movable(pass->plan, inode)))
        pass_check(pass, head_punch(pass->plan, inode, range.first, range.end));
    holder_delete(pass, &pin);
    if (!layer_is_top(pass, range.parent))
        untidy_mark(pass, range.parent, range.first, range.end, true);
    head_show(pass, inode, range);
    inode->inherited_blocks += inherited;
}

static int clone_range(struct change_plan *plan, struct inode *inode, const struct inode *source,
                       uint64_t size)
{
    const struct fs_request *request = plan->request;
    struct pass pass = pass_of(plan);
    sharing_head_begin(&pass, &(struct sharing_head){0});
    if (layer_is_too_deep(&pass, inode_layer(source), request->source_offset / FS_BLOCK_SIZE) ||
        layer_is_too_deep(&pass, inode_layer(inode),
                          howmany(request->offset + size, FS_BLOCK_SIZE)))
        return -EOPNOTSUPP;
    /* Past the end of each file its last block has zeros. */
    bool to_both_ends = request->source_offset + size == source->attr.size &&
                        request->offset + size >= inode->attr.size;
    uint8_t tail[FS_BLOCK_SIZE] = {0};
    size_t tail_size = to_both_ends ? 0 : size % FS_BLOCK_SIZE;
    uint64_t shared = size - tail_size;
    pass_check(&pass, data_read(plan->context, pass.view, source, request->source_offset + shared,
                                tail, tail_size));
    if (tail_size > 0 && (request->flags & FS_ZERO_TAIL) &&
        request->offset + size < inode->attr.size)
        tail_size = MIN(FS_BLOCK_SIZE, inode->attr.size - request->offset - shared);
    if (shared > 0 && pass.failure == 0)
        share_blocks(&pass, inode, source, howmany(shared, FS_BLOCK_SIZE));
    if (tail_size > 0 && pass.failure == 0)
        pass_check(&pass, data_write(plan, inode, request->offset + shared,
                                     (struct bytes){tail, tail_size}));
    return pass.failure;
}

int plan_clone(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    struct inode inode, source;
    request->done_size = 0;
    int result = inode_get_regular(plan->view, request->file, &inode);
    if (result == 0)
        result = permit_data(plan->view, &request->caller, &inode, W_OK);
    if (result == 0)
        result = browse_open_file(plan->view, &request->caller, request->source, &source);
    if (result != 0)
        return result;
    request->attr = request->before = inode_attr(plan->view, &inode);
    uint64_t size = size_within(&source, request);
    if (size == 0)
        return 0;
    if (request->offset > FILE_SIZE_MAX - size)
        return -EFBIG;
    if (request->source == request->file && request->offset < request->source_offset + size &&
        request->source_offset < request->offset + size)
        return -EINVAL;
    if (!plan->context->may_share ||
        (request->offset | request->source_offset) % FS_BLOCK_SIZE != 0)
        return -EOPNOTSUPP;

    result = clone_range(plan, &inode, &source, size);
    if (result != 0)
        return result;
    inode.attr.size = MAX(inode.attr.size, request->offset + size);
    data_finish_change(plan, &inode);
    request->done_size = size;
    return 0;
}

/* The run of blocks from `block` on that are all the same in the two layers, or that all may
 * differ. */
static uint64_t compare_run(struct pass *pass, file_id older, file_id newer, uint64_t block,
                            uint64_t end, bool *same)
{
    struct origin now = resolve_run(pass, (struct origin){newer, block, end - block}, older),
                  then = {0};
    *same = older != 0 && now.layer == older && now.block == block;
    if (*same)
        return now.count;
    if (older != 0) {
        now = resolve_run(pass, (struct origin){newer, block, now.count}, 0);
        then = resolve_run(pass, (struct origin){older, block, now.count}, 0);
        now.count = then.count;
    }
    *same = now.layer == then.layer && now.block == then.block;
    return now.count;
}

/* False if there is no room. */
static bool add_range(struct fs_request *request, uint64_t offset, uint64_t size)
{
    uint8_t *next = request->out + request->done_size;
    if (request->done_size > 0 &&
        load_be64(next - DIFF_RANGE_SIZE) + load_be64(next - 8) == offset) {
        store_be64(next - 8, load_be64(next - 8) + size);
        return true;
    }
    if (request->out_size - request->done_size < DIFF_RANGE_SIZE)
        return false;
    store_be64(next, offset);
    store_be64(next + 8, size);
    request->done_size += DIFF_RANGE_SIZE;
    return true;
}

int query_diff(struct posix_context *context, struct fs_request *request)
{
    struct inode newer, older = {0};
    struct pass pass = {.view = context->view};
    if (request->out_size < DIFF_RANGE_SIZE)
        return -ERANGE;
    if (!pass_check(&pass, browse_open_file(pass.view, &request->caller, request->file, &newer)) ||
        (request->source != 0 && !pass_check(&pass, browse_open_file(pass.view, &request->caller,
                                                                     request->source, &older))))
        return pass.failure;
    uint64_t block = request->offset / FS_BLOCK_SIZE, end = howmany(newer.attr.size, FS_BLOCK_SIZE);
    while (block < end && pass.cost < DIFF_COST_MAX && pass.failure == 0) {
        bool same;
        uint64_t count =
            compare_run(&pass, inode_layer(&older), inode_layer(&newer), block, end, &same);
        if (!same && !add_range(request, block * FS_BLOCK_SIZE, count * FS_BLOCK_SIZE))
            break;
        block += count;
    }
    request->offset = block * FS_BLOCK_SIZE;
    request->at_end = block >= end;
    return pass.failure;
}

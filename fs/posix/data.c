#include "fs/posix/data.h"

#include <fcntl.h>

#include "fs/posix/permission.h"
#include "fs/posix/sharing/head.h"
#include "fs/posix/sharing/resolve.h"

static int read_blocks(struct posix_context *context, struct view *view, const struct inode *inode,
                       uint64_t block, uint64_t count, void *data)
{
    return inode->layer != 0 ? layers_read_blocks(context, view, inode->layer, block, count, data)
                             : view_read(view, inode->attr.id, block, count, data,
                                         context->read_mode, &context->miss);
}

int data_read(struct posix_context *context, struct view *view, const struct inode *inode,
              uint64_t offset, uint8_t *out, size_t size)
{
    while (size > 0) {
        uint64_t block = offset / FS_BLOCK_SIZE;
        size_t skip = offset % FS_BLOCK_SIZE;
        size_t part = size - size % FS_BLOCK_SIZE;
        int result;
        if (skip == 0 && part > 0) {
            result = read_blocks(context, view, inode, block, part / FS_BLOCK_SIZE, out);
        } else {
            uint8_t edge[FS_BLOCK_SIZE];
            part = MIN(size, FS_BLOCK_SIZE - skip);
            result = read_blocks(context, view, inode, block, 1, edge);
            if (result == 0)
                memcpy(out, edge + skip, part);
        }
        if (result != 0)
            return result;
        offset += part;
        out += part;
        size -= part;
    }
    return 0;
}

static int open_data(struct view *view, const struct fs_request *request, unsigned want,
                     struct inode *inode)
{
    int result = inode_get_regular(view, request->file, inode);
    return result != 0 ? result : permit_data(view, &request->caller, inode, want);
}

static struct fs_attr attr_for(struct view *view, const struct fs_request *request,
                               const struct inode *inode)
{
    return request->flags & FS_NO_USED_BYTES ? inode->attr : inode_attr(view, inode);
}

int query_read(struct posix_context *context, struct fs_request *request)
{
    struct inode inode;
    int result = open_data(context->view, request, R_OK, &inode);
    if (result != 0)
        return result;
    request->attr = attr_for(context->view, request, &inode);
    if (request->offset >= inode.attr.size)
        return 0;
    size_t size = MIN(request->out_size, inode.attr.size - request->offset);
    result = data_read(context, context->view, &inode, request->offset, request->out, size);
    if (result == 0)
        request->done_size = size;
    return result;
}

int query_seek(struct posix_context *context, struct fs_request *request)
{
    if (request->flags != SEEK_DATA && request->flags != SEEK_HOLE)
        return -EINVAL;
    struct inode inode;
    int result = open_data(context->view, request, R_OK, &inode);
    if (result != 0)
        return result;
    if (request->offset >= inode.attr.size)
        return -ENXIO;

    bool data = request->flags == SEEK_DATA;
    uint64_t end = howmany(inode.attr.size, FS_BLOCK_SIZE), found;
    result = (inode.layer != 0 ? layers_find_block : view_find)(
        context->view, inode_layer(&inode), request->offset / FS_BLOCK_SIZE, end, data, &found);
    if (result != 0)
        return result;
    if (data && found == end)
        return -ENXIO;
    request->offset = MIN(MAX(found * FS_BLOCK_SIZE, request->offset), inode.attr.size);
    return 0;
}

/* Reads what the file has in [offset, offset + size), and zeros past its end. */
static int read_kept(struct change_plan *plan, const struct inode *inode, uint64_t offset,
                     uint8_t *out, size_t size)
{
    size_t kept = offset < inode->attr.size ? MIN(size, inode->attr.size - offset) : 0;
    memset(out + kept, 0, size - kept);
    return data_read(plan->context, plan_newest_view(plan), inode, offset, out, kept);
}

int data_write(struct change_plan *plan, struct inode *inode, uint64_t offset, struct bytes data)
{
    uint64_t end = offset + data.size;
    uint64_t kept_end = MIN(roundup(end, FS_BLOCK_SIZE), inode->attr.size);
    size_t head = offset % FS_BLOCK_SIZE;
    size_t tail = kept_end > end ? kept_end - end : 0;
    int result = head_open(plan, inode);
    if (result != 0)
        return result;
    uint8_t *blocks = change_add_write(plan->change, inode_layer(inode), offset / FS_BLOCK_SIZE,
                                       head + data.size + tail);
    if (head > 0 && tail > 0 && head + data.size + tail <= FS_BLOCK_SIZE) {
        result = read_kept(plan, inode, offset - head, blocks, head + data.size + tail);
    } else {
        result = read_kept(plan, inode, offset - head, blocks, head);
        if (result == 0)
            result = read_kept(plan, inode, end, blocks + head + data.size, tail);
    }
    memcpy(blocks + head, data.data, data.size);
    return result != 0 ? result
                       : head_note_write(plan, inode, offset / FS_BLOCK_SIZE,
                                         (struct bytes){blocks, head + data.size + tail});
}

/* The space that the file then takes is known only once the change is applied. */
void data_finish_change(struct change_plan *plan, struct inode *inode)
{
    struct fs_request *request = plan->request;
    plan_drop_privileges(plan, inode);
    inode_modified(inode, plan->context->now_ns);
    inode_put(plan->change, inode);
    request->attr = inode->attr;
    request->attr.used_bytes = request->before.used_bytes;
}

int plan_write(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    struct inode inode;
    int result = open_data(plan->view, request, W_OK, &inode);
    if (result != 0)
        return result;
    request->attr = request->before = attr_for(plan->view, request, &inode);
    uint64_t offset = request->flags & FS_APPEND ? inode.attr.size : request->offset;
    if (request->data.size > FS_IO_MAX)
        return -EINVAL;
    if (request->data.size == 0)
        return 0;
    if (offset > FILE_SIZE_MAX - request->data.size)
        return -EFBIG;

    result = data_write(plan, &inode, offset, request->data);
    if (result != 0)
        return result;
    inode.attr.size = MAX(inode.attr.size, offset + request->data.size);
    data_finish_change(plan, &inode);
    return 0;
}

/* Zeroes a range inside one block. A hole stays a hole. */
static int zero_edge(struct change_plan *plan, struct inode *inode, uint64_t offset, uint64_t end)
{
    static const uint8_t zeros[FS_BLOCK_SIZE];
    end = MIN(end, inode->attr.size);
    if (offset >= end)
        return 0;
    uint64_t block = offset / FS_BLOCK_SIZE, found;
    int result = (inode->layer != 0 ? layers_find_block : view_find)(
        plan_newest_view(plan), inode_layer(inode), block, block + 1, true, &found);
    if (result != 0 || found != block)
        return result;
    return data_write(plan, inode, offset, (struct bytes){zeros, end - offset});
}

static int punch(struct change_plan *plan, struct inode *inode, uint64_t offset, uint64_t end)
{
    /* The rest of the last block is zero already, so that block can go as a whole. */
    if (end >= inode->attr.size)
        end = roundup(end, FS_BLOCK_SIZE);
    uint64_t whole_start = MIN(roundup(offset, FS_BLOCK_SIZE), end);
    uint64_t whole_end = MAX(end - end % FS_BLOCK_SIZE, whole_start);
    int result = head_punch(plan, inode, whole_start / FS_BLOCK_SIZE, whole_end / FS_BLOCK_SIZE);
    if (result == 0)
        result = zero_edge(plan, inode, offset, whole_start);
    return result != 0 ? result : zero_edge(plan, inode, whole_end, end);
}

int plan_fallocate(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    unsigned mode = request->flags & ~(FS_KILL_SETID | FS_NO_USED_BYTES | FALLOC_FL_KEEP_SIZE);
    bool keep_size = request->flags & FALLOC_FL_KEEP_SIZE;
    bool punching = mode == FALLOC_FL_PUNCH_HOLE;
    if (punching ? !keep_size : mode != 0 && mode != FALLOC_FL_ZERO_RANGE)
        return -EOPNOTSUPP;
    if (request->length == 0)
        return -EINVAL;
    struct inode inode;
    int result = open_data(plan->view, request, W_OK, &inode);
    if (result != 0)
        return result;
    request->before = attr_for(plan->view, request, &inode);

    uint64_t offset = MIN(request->offset, FILE_SIZE_MAX);
    uint64_t end = offset + MIN(request->length, FILE_SIZE_MAX - offset);
    if (!punching && end - offset < request->length)
        return -EFBIG;
    result = mode != 0 ? punch(plan, &inode, offset, end) : head_open(plan, &inode);
    if (result != 0)
        return result;
    if (!punching)
        change_add(plan->change,
                   &(struct item){.kind = ITEM_ALLOCATE,
                                  .file = inode_layer(&inode),
                                  .block = offset / FS_BLOCK_SIZE,
                                  .count = howmany(end, FS_BLOCK_SIZE) - offset / FS_BLOCK_SIZE});
    if (!keep_size)
        inode.attr.size = MAX(inode.attr.size, end);
    data_finish_change(plan, &inode);
    return 0;
}

int data_resize(struct change_plan *plan, struct inode *inode, uint64_t size)
{
    if (size > FILE_SIZE_MAX)
        return -EFBIG;
    /* To the very end, since space may have been reserved past the old size. */
    int result = size <= inode->attr.size ? punch(plan, inode, size, FILE_SIZE_MAX) : 0;
    inode->attr.size = size;
    return result;
}

/* The operations on a file's data. What is read goes straight to its place in the reply. */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/nfs/v4/operations.h"

#define READ_HEAD_SIZE 8
/* A COPY that cannot share blocks ends short after so much, and the client asks for the rest. */
#define COPIED_BYTES_MAX (16 * MIB)

enum {
    NFS4_CONTENT_DATA,
    NFS4_CONTENT_HOLE
};

static nfs4_status permit(struct compound *compound, uint32_t access)
{
    return nfs4_permit_io(compound, &compound->current, arguments_of(compound)->stateid, access);
}

/* Every write is durable at once, so the verifier never has a loss to reveal. */
static void put_write_verifier(struct compound *compound)
{
    put_raw(&compound->reply, compound->current.directory.bytes + 8, 8);
}

static nfs4_status put_read(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    put_u32(&compound->reply, request->offset >= request->attr.size ||
                                  request->done_size == request->attr.size - request->offset);
    put_opaque(&compound->reply, (struct bytes){request->out, request->done_size});
    return NFS4_OK;
}

nfs4_status nfs4_read(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    nfs4_status status = permit(compound, SHARE_READ);
    if (status != NFS4_OK)
        return status;
    size_t room = compound_room(compound) / 4 * 4;
    if (room <= READ_HEAD_SIZE)
        return compound->too_big;
    struct fs_request *request = nfs4_request(compound, FS_READ);
    request->flags = FS_NO_USED_BYTES;
    request->offset = arguments->io.offset;
    request->out = compound->reply.data + compound->reply.size + READ_HEAD_SIZE;
    request->out_size = MIN(MIN(arguments->io.length, FS_IO_MAX), room - READ_HEAD_SIZE);
    return nfs4_submit(compound, put_read);
}

static bool getattr_follows(const struct compound *compound)
{
    return compound->index + 1 < compound->count &&
           compound->operations[compound->index + 1].code == OP_GETATTR;
}

static nfs4_status put_written(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    if (getattr_follows(compound))
        compound->known = request->attr;
    put_u32(&compound->reply, (uint32_t)request->data.size);
    put_u32(&compound->reply, FILE_SYNC4);
    put_write_verifier(compound);
    return NFS4_OK;
}

nfs4_status nfs4_write(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    nfs4_status status = permit(compound, SHARE_WRITE);
    if (status != NFS4_OK)
        return status;
    struct fs_request *request = nfs4_request(compound, FS_WRITE);
    request->flags = getattr_follows(compound) ? 0 : FS_NO_USED_BYTES;
    request->offset = arguments->io.offset;
    request->data =
        (struct bytes){arguments->io.data.data, MIN(arguments->io.data.size, FS_IO_MAX)};
    return nfs4_submit(compound, put_written);
}

static nfs4_status put_committed(struct compound *compound)
{
    put_write_verifier(compound);
    return nfs4_require_regular(request_of(compound)->attr.mode);
}

nfs4_status nfs4_commit(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->io.length > UINT64_MAX - arguments->io.offset)
        return NFS4ERR_INVAL;
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, put_committed);
}

static nfs4_status allocate_in_file(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (!S_ISREG(request_of(compound)->attr.mode))
        return NFS4ERR_WRONG_TYPE;
    nfs4_status status = permit(compound, SHARE_WRITE);
    if (status != NFS4_OK)
        return status;
    struct fs_request *request = nfs4_request(compound, FS_FALLOCATE);
    request->flags = FS_NO_USED_BYTES;
    if (opcode_of(compound) == OP_DEALLOCATE)
        request->flags |= FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    request->offset = arguments->io.offset;
    request->length = arguments->io.length;
    return nfs4_submit(compound, nfs4_done);
}

nfs4_status nfs4_allocate(struct compound *compound)
{
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, allocate_in_file);
}

/* SEEK. `progress.total` is the file's size. */

/* Unlike in lseek, it is no error if no data follows. */
static nfs4_status put_found(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    uint64_t size = compound->progress.total;
    if (request->result < 0 &&
        (request->result != -ENXIO || arguments_of(compound)->io.offset >= size))
        return nfs4_fail(compound, request->result);
    uint64_t offset = request->result == 0 ? request->offset : size;
    put_u32(&compound->reply, offset >= size);
    put_u64(&compound->reply, offset);
    return NFS4_OK;
}

static nfs4_status seek_in_file(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    nfs4_status status = nfs4_require_regular(request_of(compound)->attr.mode);
    if (status == NFS4_OK)
        status = permit(compound, SHARE_READ);
    if (status != NFS4_OK)
        return status;
    compound->progress.total = request_of(compound)->attr.size;
    struct fs_request *request = nfs4_request(compound, FS_SEEK);
    request->offset = arguments->io.offset;
    request->flags = arguments->io.what == NFS4_CONTENT_DATA ? SEEK_DATA : SEEK_HOLE;
    return nfs4_try(compound, put_found);
}

nfs4_status nfs4_seek(struct compound *compound)
{
    if (arguments_of(compound)->io.what > NFS4_CONTENT_HOLE)
        return NFS4ERR_UNION_NOTSUPP;
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, seek_in_file);
}

/* CLONE and COPY, from the saved file to the current one. `progress` counts their bytes. */

static nfs4_status put_copied(struct compound *compound)
{
    if (opcode_of(compound) == OP_CLONE)
        return NFS4_OK;
    put_u32(&compound->reply, 0); /* no callback is to come */
    put_u64(&compound->reply, compound->progress.done);
    put_u32(&compound->reply, FILE_SYNC4);
    put_write_verifier(compound);
    put_u32(&compound->reply, true); /* consecutive */
    put_u32(&compound->reply, true); /* synchronous */
    return NFS4_OK;
}

static nfs4_status read_piece(struct compound *compound);

static nfs4_status end_piece(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    struct progress *progress = &compound->progress;
    if (request->result < 0)
        return progress->done > 0 ? put_copied(compound) : nfs4_fail(compound, request->result);
    progress->done += request->data.size;
    bool more = request->data.size > 0 && progress->done < MIN(progress->total, COPIED_BYTES_MAX);
    return more ? read_piece(compound) : put_copied(compound);
}

static nfs4_status write_piece(struct compound *compound)
{
    struct bytes piece = {request_of(compound)->out, request_of(compound)->done_size};
    struct fs_request *request = nfs4_request(compound, FS_WRITE);
    request->flags = FS_NO_USED_BYTES;
    request->offset = arguments_of(compound)->copy.offset + compound->progress.done;
    request->data = piece;
    return nfs4_try(compound, end_piece);
}

/* The part of the reply that is still unused holds the piece. */
static nfs4_status read_piece(struct compound *compound)
{
    const struct progress *progress = &compound->progress;
    struct buffer *reply = &compound->reply;
    struct fs_request *request = nfs4_request(compound, FS_READ);
    request->file = compound->saved.id;
    request->flags = FS_NO_USED_BYTES;
    request->offset = arguments_of(compound)->copy.source_offset + progress->done;
    request->out = reply->data + reply->size;
    request->out_size =
        MIN(MIN(progress->total - progress->done, FS_IO_MAX), reply->capacity - reply->size);
    return nfs4_submit(compound, write_piece);
}

static nfs4_status end_sharing(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    if (request->result == -EOPNOTSUPP && opcode_of(compound) == OP_COPY)
        return read_piece(compound);
    /* After NFS4ERR_NOTSUPP, Linux never asks again on that mount. */
    if (request->result == -EOPNOTSUPP && (compound->export->fs->features & FEATURE_SNAPSHOTS))
        return NFS4ERR_INVAL;
    if (request->result < 0)
        return nfs4_fail(compound, request->result);
    compound->progress.done = request->replayed ? compound->progress.total : request->done_size;
    return put_copied(compound);
}

static nfs4_status check_ranges(struct compound *compound, uint64_t source_size)
{
    const struct arguments *arguments = arguments_of(compound);
    uint64_t from = arguments->copy.source_offset, to = arguments->copy.offset;
    if (from > source_size || arguments->copy.length > source_size - from)
        return NFS4ERR_INVAL;
    uint64_t length = arguments->copy.length > 0 ? arguments->copy.length : source_size - from;
    compound->progress.total = length;
    if (to > FILE_SIZE_MAX - length)
        return NFS4ERR_FBIG;
    if (compound->saved.id == compound->current.id && from < to + length && to < from + length)
        return NFS4ERR_INVAL;
    bool aligned = from % FS_BLOCK_SIZE == 0 && to % FS_BLOCK_SIZE == 0 &&
                   (length % FS_BLOCK_SIZE == 0 || from + length == source_size);
    return aligned || opcode_of(compound) == OP_COPY ? NFS4_OK : NFS4ERR_INVAL;
}

static nfs4_status share_blocks(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct fs_attr *source = &request_of(compound)->attr;
    if (!S_ISREG(source->mode) || !S_ISREG(compound->progress.before.mode))
        return NFS4ERR_WRONG_TYPE;
    nfs4_status status =
        nfs4_permit_io(compound, &compound->saved, arguments->copy.source, SHARE_READ);
    if (status == NFS4_OK)
        status = permit(compound, SHARE_WRITE);
    if (status == NFS4_OK)
        status = check_ranges(compound, source->size);
    if (status != NFS4_OK)
        return status;
    if (compound->progress.total == 0)
        return put_copied(compound);
    struct fs_request *request = nfs4_request(compound, FS_CLONE);
    request->flags = FS_NO_USED_BYTES | (opcode_of(compound) == OP_CLONE ? FS_ZERO_TAIL : 0);
    request->source = compound->saved.id;
    request->source_offset = arguments->copy.source_offset;
    request->offset = arguments->copy.offset;
    request->length = compound->progress.total;
    return nfs4_try(compound, end_sharing);
}

static nfs4_status describe_source(struct compound *compound)
{
    compound->progress.before = request_of(compound)->attr;
    nfs4_request(compound, FS_GETATTR)->file = compound->saved.id;
    return nfs4_submit(compound, share_blocks);
}

nfs4_status nfs4_clone(struct compound *compound)
{
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, describe_source);
}

nfs4_status nfs4_copy(struct compound *compound)
{
    if (arguments_of(compound)->copy.remote)
        return NFS4ERR_NOTSUPP;
    return compound->saved.id == compound->current.id ? NFS4ERR_INVAL : nfs4_clone(compound);
}

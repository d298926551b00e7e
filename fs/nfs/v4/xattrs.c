/* Extended attributes, as in RFC 8276. They are those of the "user." namespace, without the prefix.
 */
#include <linux/limits.h>
#include <sys/xattr.h>

#include "fs/nfs/v4/attributes.h"
#include "fs/nfs/v4/operations.h"

#define PREFIX "user."
#define PREFIX_SIZE (sizeof(PREFIX) - 1)
#define LISTING_FRAME_SIZE 16 /* the cookie, the count, and whether the list is whole */

static nfs4_status request_xattr(struct compound *compound, enum fs_op op)
{
    struct bytes name = arguments_of(compound)->name;
    char *text = compound->call->name;
    nfs4_request(compound, op)->name = text;
    int result = span_to_text(name, stpcpy(text, PREFIX), XATTR_NAME_MAX + 1 - PREFIX_SIZE);
    if (result < 0)
        return nfs4_fail(compound, result);
    return name.size > 0 ? NFS4_OK : NFS4ERR_INVAL;
}

static nfs4_status put_value(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    if (request->result < 0)
        return request->result == -ERANGE ? compound->too_big
                                          : nfs4_fail(compound, request->result);
    put_opaque(&compound->reply, (struct bytes){request->out, request->done_size});
    return NFS4_OK;
}

nfs4_status nfs4_getxattr(struct compound *compound)
{
    nfs4_status status = request_xattr(compound, FS_GETXATTR);
    struct fs_request *request = request_of(compound);
    request->out = compound->reply.data + compound->reply.size + sizeof(uint32_t);
    request->out_size = MAX(MIN(compound_room(compound), XATTR_SIZE_MAX), 1);
    return status != NFS4_OK ? status : nfs4_try(compound, put_value);
}

static nfs4_status put_changed(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    put_change_info(&compound->reply, &request->before, &request->attr);
    return NFS4_OK;
}

nfs4_status nfs4_setxattr(struct compound *compound)
{
    static const unsigned flags[] = {0, XATTR_CREATE, XATTR_REPLACE};
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->io.what >= ARRAY_SIZE(flags))
        return NFS4ERR_INVAL;
    nfs4_status status = request_xattr(compound, FS_SETXATTR);
    request_of(compound)->flags = flags[arguments->io.what];
    request_of(compound)->data = arguments->io.data;
    return status != NFS4_OK ? status : nfs4_submit(compound, put_changed);
}

nfs4_status nfs4_removexattr(struct compound *compound)
{
    nfs4_status status = request_xattr(compound, FS_REMOVEXATTR);
    return status != NFS4_OK ? status : nfs4_submit(compound, put_changed);
}

/* A cookie counts the names before it. */
static nfs4_status put_names(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct fs_request *request = request_of(compound);
    struct buffer *reply = &compound->reply;
    size_t start = reply->size, room = MIN(arguments->room, compound_room(compound)), at = 0;
    uint64_t cookie = 0;
    uint32_t count = 0;
    put_u64(reply, 0);
    put_u32(reply, 0);
    for (const char *name; at < request->done_size; at += strlen(name) + 1) {
        name = (const char *)request->out + at;
        if (strncmp(name, PREFIX, PREFIX_SIZE) != 0)
            continue;
        span key = span_of_text(name + PREFIX_SIZE);
        if (cookie >= arguments->io.offset) {
            if (reply->size - start + 2 * sizeof(uint32_t) + xdr_padded(key.size) > room)
                break;
            put_opaque(reply, key);
            count++;
        }
        cookie++;
    }
    bool whole = at >= request->done_size;
    store_be64(reply->data + start, cookie);
    store_be32(reply->data + start + sizeof(uint64_t), count);
    put_u32(reply, whole);
    return count == 0 && !whole ? NFS4ERR_TOOSMALL : NFS4_OK;
}

nfs4_status nfs4_listxattrs(struct compound *compound)
{
    if (arguments_of(compound)->io.length < LISTING_FRAME_SIZE)
        return NFS4ERR_TOOSMALL;
    struct fs_request *request = nfs4_request(compound, FS_LISTXATTR);
    compound->scratch.size = 0;
    request->out = buffer_extend(&compound->scratch, XATTR_LIST_MAX);
    request->out_size = XATTR_LIST_MAX;
    return nfs4_submit(compound, put_names);
}

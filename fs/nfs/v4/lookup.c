/* The operations that find files and describe them. */
#include <linux/limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/nfs/v4/attributes.h"
#include "fs/nfs/v4/operations.h"

#define ENTRY_SIZE_MAX (16 + FS_NAME_MAX + 1 + FATTR_SIZE_MAX)
#define LISTING_FRAME_SIZE 16 /* the verifier, the end of the list, and whether it is whole */
#define LAST_RESERVED_COOKIE 2

/* Handles */

static nfs4_status check_handle(struct compound *compound)
{
    struct nfs_export *export;
    int result = export_of_id(compound->call, compound->current.directory, &export);
    return result < 0 ? nfs4_fail(compound, result) : NFS4_OK;
}

nfs4_status nfs4_putfh(struct compound *compound)
{
    struct nfs4_file *file = &compound->current;
    compound->known.id = 0;
    if (parse_handle(arguments_of(compound)->bytes, file) < 0)
        return NFS4ERR_BADHANDLE;
    if (!id_is_set(file->directory) ||
        (compound->export != NULL && id_equal(compound->export->id, file->directory)))
        return NFS4_OK;
    return compound_to_server(compound, check_handle);
}

nfs4_status nfs4_putrootfh(struct compound *compound)
{
    compound->current = (struct nfs4_file){.id = FS_ROOT};
    compound->known.id = 0;
    return NFS4_OK;
}

nfs4_status nfs4_getfh(struct compound *compound)
{
    if (compound->current.id == 0)
        return NFS4ERR_NOFILEHANDLE;
    put_handle(&compound->reply, compound->current.directory, compound->current.id);
    return NFS4_OK;
}

nfs4_status nfs4_savefh(struct compound *compound)
{
    compound->saved = compound->current;
    return compound->current.id != 0 ? NFS4_OK : NFS4ERR_NOFILEHANDLE;
}

nfs4_status nfs4_restorefh(struct compound *compound)
{
    compound->current = compound->saved;
    compound->known.id = 0;
    return compound->saved.id != 0 ? NFS4_OK : NFS4ERR_NOFILEHANDLE;
}

/* Names */

nfs4_status nfs4_take_name(struct bytes name, char text[FS_NAME_MAX + 1])
{
    int result = span_to_text(name, text, FS_NAME_MAX + 1);
    if (name.size == 0 || result == -ENAMETOOLONG)
        return name.size == 0 ? NFS4ERR_INVAL : NFS4ERR_NAMETOOLONG;
    if (result < 0 || strchr(text, '/') != NULL)
        return NFS4ERR_BADCHAR;
    return strcmp(text, ".") == 0 || strcmp(text, "..") == 0 ? NFS4ERR_BADNAME : NFS4_OK;
}

static struct fs_request *request_in_folder(struct compound *compound, enum fs_op op,
                                            const char *name)
{
    struct fs_request *request = nfs4_request(compound, op);
    request->dir = compound->current.id;
    request->file = 0;
    request->name = name;
    return request;
}

nfs4_status nfs4_request_name(struct compound *compound, enum fs_op op)
{
    request_in_folder(compound, op, compound->call->name);
    return nfs4_take_name(arguments_of(compound)->name, compound->call->name);
}

static nfs4_status enter_found(struct compound *compound)
{
    compound->known = request_of(compound)->attr;
    compound_set_file(compound, compound->known.id);
    return NFS4_OK;
}

nfs4_status nfs4_lookup(struct compound *compound)
{
    nfs4_status status = nfs4_request_name(compound, FS_LOOKUP);
    if (status != NFS4_OK)
        return status;
    if (compound->export != NULL)
        return nfs4_submit(compound, enter_found);
    struct nfs_export *export = NULL;
    int result = nfs4_root_find(compound, compound->call->name, &export);
    if (result < 0)
        return nfs4_fail(compound, result);
    compound->current = (struct nfs4_file){.directory = export->id, .id = FS_ROOT};
    compound->known.id = 0;
    return NFS4_OK;
}

nfs4_status nfs4_lookupp(struct compound *compound)
{
    if (compound->current.id == FS_ROOT)
        return compound->export != NULL ? nfs4_putrootfh(compound) : NFS4ERR_NOENT;
    request_in_folder(compound, FS_LOOKUP, "..");
    return nfs4_submit(compound, enter_found);
}

/* Asking uses the current handle up. */
static nfs4_status put_flavors(struct compound *compound)
{
    put_u32(&compound->reply, 1);
    put_u32(&compound->reply, AUTH_SYS);
    compound_set_file(compound, 0);
    return NFS4_OK;
}

nfs4_status nfs4_secinfo(struct compound *compound)
{
    nfs4_status status = nfs4_request_name(compound, FS_LOOKUP);
    return status != NFS4_OK ? status : nfs4_submit(compound, put_flavors);
}

nfs4_status nfs4_secinfo_no_name(struct compound *compound)
{
    bool of_parent = arguments_of(compound)->number;
    if (of_parent && compound->export == NULL)
        return NFS4ERR_NOENT;
    if (of_parent)
        request_in_folder(compound, FS_LOOKUP, "..");
    else
        nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, put_flavors);
}

/* Attributes */

static nfs4_status put_access(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    bool folder = S_ISDIR(request->attr.mode);
    uint32_t known = ACCESS4_READ | ACCESS4_MODIFY | ACCESS4_EXTEND |
                     (folder ? ACCESS4_LOOKUP | ACCESS4_DELETE : ACCESS4_EXECUTE);
    if (compound->minor > 1)
        known |= ACCESS4_XAREAD | ACCESS4_XAWRITE | ACCESS4_XALIST;
    known &= arguments_of(compound)->number;

    uint32_t granted = request->access & R_OK ? ACCESS4_READ | ACCESS4_XAREAD | ACCESS4_XALIST : 0;
    if (request->access & X_OK)
        granted |= ACCESS4_LOOKUP | ACCESS4_EXECUTE;
    if (request->access & W_OK)
        granted |= ACCESS4_XAWRITE;
    /* Entries can be changed only by a caller who may also look them up. */
    if ((request->access & W_OK) && (!folder || (request->access & X_OK)))
        granted |= ACCESS4_MODIFY | ACCESS4_EXTEND | ACCESS4_DELETE;
    put_u32(&compound->reply, known);
    put_u32(&compound->reply, granted & known);
    compound->known = request->attr;
    return NFS4_OK;
}

nfs4_status nfs4_access(struct compound *compound)
{
    nfs4_request(compound, FS_ACCESS);
    return nfs4_submit(compound, put_access);
}

static nfs4_status compare_attributes(struct compound *compound, const struct described_file *file)
{
    const struct fattr *theirs = &arguments_of(compound)->attributes;
    struct buffer encoded = {0};
    struct arguments ours;
    fattr_put(&encoded, compound, &theirs->which, file);
    struct reader reader = reader_of(buffer_bytes(&encoded));
    decode_verify(&reader, &ours);
    bool same = bytes_compare(ours.attributes.values, theirs->values) == 0;
    buffer_free(&encoded);
    if (opcode_of(compound) == OP_VERIFY)
        return same ? NFS4_OK : NFS4ERR_NOT_SAME;
    return same ? NFS4ERR_SAME : NFS4_OK;
}

static nfs4_status use_attributes(struct compound *compound)
{
    struct described_file file = {&compound->known, false, request_of(compound)->space};
    if (opcode_of(compound) != OP_GETATTR)
        return compare_attributes(compound, &file);
    fattr_put(&compound->reply, compound, &arguments_of(compound)->attributes.which, &file);
    return NFS4_OK;
}

static nfs4_status measure_space(struct compound *compound, nfs4_step *next)
{
    if (!fattr_needs_space(&arguments_of(compound)->attributes.which))
        return next(compound);
    nfs4_request(compound, FS_STATFS);
    return nfs4_submit(compound, next);
}

static nfs4_status note_attributes(struct compound *compound)
{
    compound->known = request_of(compound)->attr;
    return measure_space(compound, use_attributes);
}

nfs4_status nfs4_getattr(struct compound *compound)
{
    nfs4_status status = fattr_check_readable(&arguments_of(compound)->attributes.which);
    if (status != NFS4_OK)
        return status;
    if (compound->known.id == compound->current.id)
        return measure_space(compound, use_attributes);
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, note_attributes);
}

nfs4_status nfs4_verify(struct compound *compound)
{
    const struct bitmap *which = &arguments_of(compound)->attributes.which;
    if (!fattr_supports(compound, which))
        return NFS4ERR_ATTRNOTSUPP;
    if (bitmap_has(which, FATTR4_RDATTR_ERROR) || bitmap_has(which, FATTR4_MODE_UMASK))
        return NFS4ERR_INVAL;
    return nfs4_getattr(compound);
}

/* Contents */

static nfs4_status put_target(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    if (request->result < 0)
        return request->result == -EINVAL ? NFS4ERR_WRONG_TYPE
                                          : nfs4_fail(compound, request->result);
    put_opaque(&compound->reply, (struct bytes){request->out, request->done_size});
    return NFS4_OK;
}

nfs4_status nfs4_readlink(struct compound *compound)
{
    struct fs_request *request = nfs4_request(compound, FS_READLINK);
    request->out = compound->reply.data + compound->reply.size + sizeof(uint32_t);
    request->out_size = PATH_MAX;
    return nfs4_try(compound, put_target);
}

/* `progress.total` is what the entries may still take, and `progress.done` counts them. */
static bool add_entry(struct fs_request *request, const struct fs_entry *entry)
{
    struct compound *compound = compound_of(call_of(request));
    if (strcmp(entry->name, ".") == 0 || strcmp(entry->name, "..") == 0)
        return true;
    /* An entry that the caller may list but not look up comes with no link count. */
    struct described_file file = {&entry->attr, entry->attr.nlink == 0, request->space};
    uint8_t space[ENTRY_SIZE_MAX];
    struct buffer item = {.data = space, .capacity = sizeof(space)};
    put_u32(&item, true);
    put_u64(&item, entry->cookie);
    put_opaque(&item, span_of_text(entry->name));
    fattr_put(&item, compound, &arguments_of(compound)->attributes.which, &file);
    if (item.size > compound->progress.total)
        return false;
    put_raw(&compound->reply, item.data, item.size);
    compound->progress.total -= item.size;
    compound->progress.done++;
    return true;
}

static nfs4_status end_listing(struct compound *compound)
{
    bool whole = request_of(compound)->at_end;
    if (compound->progress.done == 0 && !whole)
        return compound_room(compound) < arguments_of(compound)->room ? compound->too_big
                                                                      : NFS4ERR_TOOSMALL;
    put_u32(&compound->reply, false);
    put_u32(&compound->reply, whole);
    return NFS4_OK;
}

static nfs4_status list_entries(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct disk_space space = request_of(compound)->space;
    size_t size = MIN(arguments->room, compound_room(compound));
    compound->progress.total = size - MIN(size, LISTING_FRAME_SIZE);
    put_u64(&compound->reply, 0);
    struct fs_request *request = nfs4_request(compound, FS_READDIR);
    request->offset = arguments->io.offset;
    request->with_attrs = true;
    request->entry = add_entry;
    request->space = space;
    return nfs4_submit(compound, end_listing);
}

nfs4_status nfs4_readdir(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->io.offset > 0 && arguments->io.offset <= LAST_RESERVED_COOKIE)
        return NFS4ERR_BAD_COOKIE;
    if (arguments->io.length < LISTING_FRAME_SIZE)
        return NFS4ERR_TOOSMALL;
    nfs4_status status = fattr_check_readable(&arguments->attributes.which);
    return status != NFS4_OK ? status : measure_space(compound, list_entries);
}

/* The procedures of NFSv3 that change nothing. Data and entries are put straight where they belong
 * in the reply. */
#include <sys/stat.h>
#include <unistd.h>

#include "fs/nfs/v3/nfs3.h"

#define READLINK_HEAD_SIZE 96
#define READDIR_HEAD_SIZE 100
#define READDIR_TAIL_SIZE 8
#define ENTRY_HEAD_SIZE 24 /* all of an entry but the bytes of its name */
#define READDIR_PREFERRED (64 * KIB)

static size_t read_size(const struct nfs_call *call)
{
    return MIN(nfs3_arguments(call)->range.count, FS_IO_MAX);
}

static size_t readdir_size(const struct nfs_call *call)
{
    const nfs3_readdirplus_args *arguments = &nfs3_arguments(call)->readdir;
    u_int count = call->rpc.number == NFS3_READDIR ? arguments->start.count : arguments->max_count;
    return MIN(count, NFS3_READDIR_MAX);
}

size_t nfs3_results_size(const struct nfs_call *call)
{
    switch (call->rpc.number) {
    case NFS3_READ:
        return NFS3_IO_HEAD_SIZE + read_size(call);
    case NFS3_READLINK:
        return READLINK_HEAD_SIZE + NFS3_TARGET_MAX;
    case NFS3_READDIR:
    case NFS3_READDIRPLUS:
        return readdir_size(call);
    default:
        return 0;
    }
}

static void place_output(struct nfs_call *call, size_t head_size, size_t size)
{
    call->request.out = call->rpc.reply + REPLY_HEAD_SIZE + head_size;
    call->request.out_size = size;
}

static nfs3_after attr_after(const struct nfs_call *call)
{
    return nfs3_after_of(call, &call->request.attr);
}

static void reply_getattr(struct nfs_call *call)
{
    nfs_reply(call, &(nfs3_getattr_result){NFS3_OK, {nfs3_attr_of(call, &call->request.attr)}});
}

void nfs3_getattr(struct nfs_call *call)
{
    nfs3_submit(call, FS_GETATTR, reply_getattr);
}

static void reply_lookup(struct nfs_call *call)
{
    uint8_t handle[HANDLE_SIZE];
    nfs3_lookup_ok ok = {
        .file = handle_encode(call->export, call->request.attr.id, handle),
        .attr = attr_after(call),
        .dir_attr = nfs3_after_of(call, &call->request.dir_attr),
    };
    nfs_reply(call, &(nfs3_lookup_result){NFS3_OK, {ok}});
}

void nfs3_lookup(struct nfs_call *call)
{
    int result = nfs3_take_name(nfs3_arguments(call)->where.name, call->name);
    if (result < 0) {
        nfs3_fail(call, result);
        return;
    }
    call->request.dir = call->request.file;
    call->request.file = 0;
    call->request.name = call->name;
    nfs3_submit(call, FS_LOOKUP, reply_lookup);
}

static void reply_access(struct nfs_call *call)
{
    unsigned may = call->request.access;
    bool directory = S_ISDIR(call->request.attr.mode);
    u_int access = may & R_OK ? ACCESS3_READ : 0;
    if (may & X_OK)
        access |= directory ? ACCESS3_LOOKUP : ACCESS3_EXECUTE;
    /* Entries can be changed only by a caller who may also look them up. */
    if ((may & W_OK) && (!directory || (may & X_OK)))
        access |= ACCESS3_MODIFY | ACCESS3_EXTEND | (directory ? ACCESS3_DELETE : 0);
    nfs3_access_ok ok = {attr_after(call), access & nfs3_arguments(call)->access.access};
    nfs_reply(call, &(nfs3_access_result){NFS3_OK, {ok}});
}

void nfs3_access(struct nfs_call *call)
{
    nfs3_submit(call, FS_ACCESS, reply_access);
}

static void reply_readlink(struct nfs_call *call)
{
    nfs3_readlink_ok ok = {attr_after(call), {call->request.out, call->request.done_size}};
    nfs_reply(call, &(nfs3_readlink_result){NFS3_OK, {ok}});
}

void nfs3_readlink(struct nfs_call *call)
{
    place_output(call, READLINK_HEAD_SIZE, NFS3_TARGET_MAX);
    nfs3_submit(call, FS_READLINK, reply_readlink);
}

static void reply_read(struct nfs_call *call)
{
    const struct fs_request *request = &call->request;
    nfs3_read_ok ok = {
        .attr = attr_after(call),
        .count = (u_int)request->done_size,
        .eof = request->offset + request->done_size >= request->attr.size,
        .data = {request->out, request->done_size},
    };
    nfs_reply(call, &(nfs3_read_result){NFS3_OK, {ok}});
}

void nfs3_read(struct nfs_call *call)
{
    call->request.offset = nfs3_arguments(call)->range.offset;
    place_output(call, NFS3_IO_HEAD_SIZE, read_size(call));
    nfs3_submit(call, FS_READ, reply_read);
}

/* READDIRPLUS has a second limit, for its entries without their attributes and handles. What is
 * left of it is kept in the arguments. The first entry always fits, so that a listing gets on. */
static bool take_dircount(struct nfs_call *call, span name)
{
    u_int *left = &nfs3_arguments(call)->readdir.start.count;
    u_int size = ENTRY_HEAD_SIZE + roundup((u_int)name.size, BYTES_PER_XDR_UNIT);
    if (size > *left && call->listed_size > 0)
        return false;
    *left -= MIN(size, *left);
    return true;
}

/* The entries so far are the first `listed_size` bytes of the request's `out`. */
static bool add_entry(struct fs_request *request, const struct fs_entry *entry)
{
    struct nfs_call *call = call_of(request);
    uint8_t handle[HANDLE_SIZE];
    nfs3_entry_plus item = {
        .entry = {TRUE, entry->attr.id, span_of_text(entry->name), entry->cookie}};
    if (request->with_attrs && !take_dircount(call, item.entry.name))
        return false;
    XDR xdr;
    xdrmem_create(&xdr, (char *)request->out + call->listed_size,
                  (u_int)(request->out_size - call->listed_size), XDR_ENCODE);
    /* An entry that the caller may list but not look up comes with no link count. */
    if (request->with_attrs && entry->attr.nlink > 0) {
        item.attr = nfs3_after_of(call, &entry->attr);
        item.file =
            (nfs3_maybe_handle){TRUE, {handle_encode(call->export, entry->attr.id, handle)}};
    }
    if (!(request->with_attrs ? xdr_nfs3_entry_plus(&xdr, &item)
                              : xdr_nfs3_entry(&xdr, &item.entry)))
        return false;
    call->listed_size += xdr_getpos(&xdr);
    return true;
}

static void reply_readdir(struct nfs_call *call)
{
    if (call->listed_size == 0 && !call->request.at_end) {
        nfs3_fail(call, NFS3_TOO_SMALL);
        return;
    }
    /* Cookies stay valid for good, so there is nothing for a verifier to say. */
    nfs3_readdir_ok ok = {
        .attr = attr_after(call),
        .entries = {call->request.out, call->listed_size},
        .eof = call->request.at_end,
    };
    nfs_reply(call, &(nfs3_readdir_result){NFS3_OK, {ok}});
}

void nfs3_readdir(struct nfs_call *call)
{
    size_t size = readdir_size(call), frame = READDIR_HEAD_SIZE + READDIR_TAIL_SIZE;
    place_output(call, READDIR_HEAD_SIZE, size > frame ? size - frame : 0);
    call->request.offset = nfs3_arguments(call)->readdir.start.cookie;
    call->request.with_attrs = call->rpc.number == NFS3_READDIRPLUS;
    call->request.entry = add_entry;
    nfs3_submit(call, FS_READDIR, reply_readdir);
}

static void reply_fsstat(struct nfs_call *call)
{
    const struct disk_space *space = &call->request.space;
    nfs3_fsstat_ok ok = {
        .attr = attr_after(call),
        .total_bytes = space->total_bytes,
        .free_bytes = space->free_bytes,
        .available_bytes = space->free_bytes,
        .total_files = space->total_files,
        .free_files = space->free_files,
        .available_files = space->free_files,
    };
    nfs_reply(call, &(nfs3_fsstat_result){NFS3_OK, {ok}});
}

static void measure_space(struct nfs_call *call)
{
    nfs3_submit(call, FS_STATFS, reply_fsstat);
}

void nfs3_fsstat(struct nfs_call *call)
{
    nfs3_submit(call, FS_GETATTR, measure_space);
}

static void reply_fsinfo(struct nfs_call *call)
{
    nfs3_transfer_sizes sizes = {FS_IO_MAX, FS_IO_MAX, FS_BLOCK_SIZE};
    nfs3_fsinfo_ok ok = {
        .attr = attr_after(call),
        .reads = sizes,
        .writes = sizes,
        .readdir_size = READDIR_PREFERRED,
        .max_file_size = FILE_SIZE_MAX,
        .time_grain = {0, 1},
        .properties = FSF3_LINK | FSF3_SYMLINK | FSF3_HOMOGENEOUS | FSF3_CANSETTIME,
    };
    nfs_reply(call, &(nfs3_fsinfo_result){NFS3_OK, {ok}});
}

void nfs3_fsinfo(struct nfs_call *call)
{
    nfs3_submit(call, FS_GETATTR, reply_fsinfo);
}

static void reply_pathconf(struct nfs_call *call)
{
    nfs3_pathconf_ok ok = {
        .attr = attr_after(call),
        .link_max = FS_LINKS_MAX,
        .name_max = FS_NAME_MAX,
        .no_trunc = TRUE,
        .chown_restricted = TRUE,
        .case_preserving = TRUE,
    };
    nfs_reply(call, &(nfs3_pathconf_result){NFS3_OK, {ok}});
}

void nfs3_pathconf(struct nfs_call *call)
{
    nfs3_submit(call, FS_GETATTR, reply_pathconf);
}

static void reply_commit(struct nfs_call *call)
{
    nfs3_commit_ok ok = {.wcc.after = attr_after(call), .verifier = nfs3_write_verifier(call)};
    nfs_reply(call, &(nfs3_commit_result){NFS3_OK, {ok}});
}

void nfs3_commit(struct nfs_call *call)
{
    nfs3_submit(call, FS_GETATTR, reply_commit);
}

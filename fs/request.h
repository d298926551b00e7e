/* The operation type, and the interface through which front ends submit operations. */
#pragma once

#include <errno.h>
#include <time.h>

#include "base/disk.h"
#include "fs/change.h"
#include "fs/features.h"

#define FS_ROOT ((file_id)1)
#define FS_NAME_MAX 255
#define FS_LINKS_MAX 65000 /* to one file */
#define FS_IO_MAX MIB
#define FS_GROUPS_MAX 16
/* The xattrs that hold a file's ACLs. */
#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"
/* The longest that a front end may cache an answer. A handover waits this out. */
#define FS_CACHE_MS 250

/* This node has stopped serving. A change may or may not have happened, and whoever serves next
 * knows which. It is never an answer to pass on as an error of the file. */
#define FS_NOT_SERVING (-ENOTCONN)

/* Each comment gives the arguments, then the results. */
enum fs_op {
    FS_GETATTR,   /* file -> attr */
    FS_LOOKUP,    /* dir, name ("." and ".." too) -> attr, dir_attr */
    FS_ACCESS,    /* file -> attr, access */
    FS_READLINK,  /* file, out -> attr, done_size */
    FS_READ,      /* file, offset, out -> attr, done_size */
    FS_READDIR,   /* file, offset (a cookie; 0 starts), entry -> attr, at_end */
    FS_SEEK,      /* file, offset, flags (SEEK_DATA or SEEK_HOLE) -> offset */
    FS_STATFS,    /* -> space */
    FS_GETXATTR,  /* file, name, out -> done_size; an `out_size` of 0 asks for the size only */
    FS_LISTXATTR, /* file, out -> done_size; likewise */
    FS_NOTES,     /* data (a key prefix), note */
    FS_DIFF,      /* file, source, offset, out -> done_size, offset, at_end; see fs/sharing.h */

    /* From here on, operations change the directory. */
    FS_WRITE,       /* file, offset, data, flags (FS_APPEND) -> before, attr */
    FS_SETATTR,     /* file, set, values -> before, attr */
    FS_CREATE,      /* dir, name, values.mode (any type) and .rdev, umask, data (a symlink's
                       target), set (further values), flags, verifier -> attr, dir_* */
    FS_LINK,        /* file, dir, name -> attr, dir_* */
    FS_UNLINK,      /* dir, name -> attr (what lost a link), dir_* */
    FS_RMDIR,       /* dir, name -> attr, dir_* */
    FS_RENAME,      /* dir, name, new_dir, new_name, flags (RENAME_*) -> attr (what moved),
                       replaced, dir_*, new_dir_* */
    FS_FALLOCATE,   /* file, offset, length, flags (FALLOC_FL_*) -> before, attr */
    FS_SETXATTR,    /* file, name, data, flags (XATTR_*) -> attr */
    FS_REMOVEXATTR, /* file, name -> attr */
    FS_SET_NOTES,   /* data: pairs of put_bytes(key), put_bytes(value); an empty value deletes.
                       Notes are replicated rows for front ends' own state, set all or none.
                       With a `source`, -ESTALE if that file is gone. */
    FS_CLONE,       /* file, offset, source, source_offset, length -> before, attr, done_size.
                       Copies by sharing blocks, up to the source's end. -EOPNOTSUPP if it cannot,
                       as when an offset is not a multiple of FS_BLOCK_SIZE: the caller then copies. */
    FS_MARK,        /* flags (an enum marker), offset (its tag) */
    FS_REAP,        /* frees files without a link that nobody holds -> at_end (none is left) */
    FS_STEP,        /* step: the next part of a longer job; see fs/sharing_jobs.h */
};

static inline bool fs_op_changes(enum fs_op op)
{
    return op >= FS_WRITE;
}

/* Flags of FS_WRITE, FS_SETATTR, FS_FALLOCATE and FS_CLONE. */
#define FS_APPEND (1U << 16)
#define FS_KILL_SETID (1U << 17) /* drop set-id bits, as for a caller without privilege */
/* Flags of FS_CREATE. Without one, an existing name is -EEXIST. */
#define FS_OR_OPEN (1U << 18)  /* an existing regular file will do; only a size is set on it */
#define FS_VERIFIED (1U << 19) /* so will a file created with the same `verifier` */
/* A flag of FS_READ, FS_WRITE and FS_FALLOCATE: `used_bytes`, which has a cost, is not needed. */
#define FS_NO_USED_BYTES (1U << 20)
/* A flag of FS_SETATTR: other VMs' requests wait for this one, so no limit holds it back. */
#define FS_UNHELD (1U << 21)
/* Of an FS_CLONE that ends within a block: zeroes what the file has in the rest of that block. */
#define FS_ZERO_TAIL (1U << 22)

enum {
    FS_SET_MODE = 1 << 0,
    FS_SET_UID = 1 << 1,
    FS_SET_GID = 1 << 2,
    FS_SET_SIZE = 1 << 3,
    FS_SET_ATIME = 1 << 4,
    FS_SET_MTIME = 1 << 5,
    FS_SET_ATIME_NOW = 1 << 6,
    FS_SET_MTIME_NOW = 1 << 7,
    FS_IF_CTIME = 1 << 8, /* -ECANCELED unless the file's ctime is values.ctime */
};

struct fs_attr {
    file_id id; /* zero where the result is not known */
    uint32_t mode, nlink, uid, gid;
    uint64_t rdev, size, used_bytes;
    struct timespec atime, mtime, ctime;
};

struct fs_caller {
    uint32_t uid, gid;
    uint32_t groups[FS_GROUPS_MAX], group_count;
    bool permitted; /* the kernel has checked permissions already */
    bool read_only; /* what would change a file is -EROFS */
};

struct fs_entry {
    const char *name;
    uint64_t cookie; /* where to go on after this entry; stable, and equal on both nodes */
    /* Only `id` and the type in `mode`, with `nlink` zero, unless `with_attrs` is set and the
     * caller could look the entry up. */
    struct fs_attr attr;
};

struct change_plan;

struct job_step {
    int (*plan)(struct job_step *step, struct change_plan *plan);
    bool gives_back; /* it leads to free space, so it may use the reserve */
};

/* A request's way through repl/load/traffic.h. */
struct passage {
    struct account *vm, *client;
    uint64_t released_us, pipeline_bytes;
};

/* The front end owns a request, and all that it points to, until `done`. Unused fields are zero. */
struct fs_request {
    enum fs_op op;
    struct fs_caller caller;
    file_id file, dir, new_dir, source;
    const char *name, *new_name;
    uint64_t offset, length, source_offset;
    unsigned flags, set, umask;
    struct fs_attr values;
    uint64_t verifier;
    struct bytes data;
    uint8_t *out;
    size_t out_size;
    bool with_attrs;
    /* These return false to stop; that entry or note was not taken. "." and ".." come first. */
    bool (*entry)(struct fs_request *request, const struct fs_entry *entry);
    bool (*note)(struct fs_request *request, struct bytes key, struct bytes value);
    /* For a front end that cannot list the caller's groups cheaply. May be NULL. */
    bool (*is_member)(const struct fs_request *request, uint32_t gid);
    /* If set, the result is remembered with the change, also that of a failure or of a request that
     * changes nothing. A request with the same id gets it again on either node, without being done
     * twice; fs/reply_cache.h says for how long. */
    struct id retry_id;
    /* Read when the change is planned, however long it has waited: it fails with this, if that is
     * not zero, unless it is a copy. May be NULL. */
    const int *veto;
    struct job_step *step;
    const void *origin;  /* the front end that asks */
    struct bytes client; /* the 4 or 16 bytes of its IP address; empty on the mount */
    /* On the directory's thread, perhaps from within `submit`. */
    void (*done)(struct fs_request *request);

    int result; /* a FileId that names nothing is -ESTALE */
    struct fs_attr attr, before, dir_attr, dir_before, new_dir_attr, new_dir_before;
    file_id replaced;
    size_t done_size;
    unsigned access; /* R_OK, W_OK and X_OK */
    bool at_end;
    bool replayed; /* the result is that of an earlier request; attributes may be missing */
    struct disk_space space;
    uint32_t cache_ms;     /* how long the answer may be cached: never past the lease */
    uint64_t submitted_us; /* when `submit` was called, by the directory's host */

    /* The file system's. */
    struct list link;
    unsigned retries;
    int refusal; /* it has failed with this, which is yet to be remembered */
    bool cancellable;
    struct passage passage;
};

/* A front end that keeps state about files. */
struct fs_observer {
    /* Whether the file must outlive its last link. May be NULL. */
    bool (*holds)(struct fs_observer *observer, file_id file);
    /* A change has succeeded, and its `done` comes next. May be NULL. */
    void (*changed)(struct fs_observer *observer, const struct fs_request *request);
    /* Any request has got its result, and its `done` comes next. May be NULL. */
    void (*ended)(struct fs_observer *observer, struct fs_request *request);
    struct list link;
    /* Whether a client has a lock, or denies others, on a file that passes `test`. May be NULL. */
    bool (*has_lock)(struct fs_observer *observer, bool (*test)(void *context, file_id file),
                     void *context);
};

/* A directory that can be served. Call it on the directory's thread only. */
struct fs {
    /* Requests wait while the node may not answer but may yet come to. */
    void (*submit)(struct fs *fs, struct fs_request *request);
    /* Ends a waiting request with -EINTR. Does nothing to one that may have an effect. */
    void (*cancel)(struct fs *fs, struct fs_request *request);
    /* An observer no longer holds a file that may have no link. */
    void (*released)(struct fs *fs);
    /* Front ends add and remove their observers. */
    struct list *observers;
    /* What both nodes have, as of their last meeting; everything if there is no peer. It is up to
     * date before the front ends start, and may change between any two requests. */
    uint32_t features;
};

/* Whether any of the observers holds the file. */
bool fs_is_held(struct list *observers, file_id file);
/* Sets the result, tells the observers of a change that succeeded, and calls `done`. */
void fs_finish(struct list *observers, struct fs_request *request, int result);

/* The FUSE front end. A mount belongs to its loop's thread, which is also the thread of its file
 * system. That thread must never touch a path below the mount. */
#pragma once

#include "base/loop.h"
#include "fs/request.h"

struct mount;
struct lock_table;

struct mount_config {
    struct loop *loop;
    struct fs *fs;
    struct lock_table *locks; /* shared with NFS; if NULL, the kernel keeps locks to itself */
    const char *path;         /* copied; made if it is missing, but its parent is not */
    const char *name;         /* what the mount table shows as the source */
    /* Past so many files the kernel is asked to forget unused ones. Zero means the default. */
    size_t files_kept;
    void *context;
    /* Someone else has unmounted it or aborted the connection. Call mount_stop, here or later.
     * May be NULL. */
    void (*lost)(void *context);
};

/* Whether this process could mount at all; if not, `error` says what is missing. Any thread. */
int mount_check(struct error *error);
/* Removes a dead mount that a crashed daemon left at `path`, and then the empty folder, so that
 * nothing can be written there by mistake. -EBUSY if a live process serves it. Any thread. */
int mount_clear(const char *path, struct error *error);

/* Clears `path` as above and mounts there. It submits no request before it returns. */
int mount_start(const struct mount_config *config, struct mount **started, struct error *error);
/* Aborts the connection, so that open files fail with ENOTCONN, unmounts and removes the folder.
 * It waits for no client. Requests that the file system still has may end later, and the last of
 * them frees the mount; nothing else of the config is used again. Not from within a request's
 * `done` or an observer. */
void mount_stop(struct mount *mount);

/* The caller owns this until `done`. */
struct cache_drop {
    /* On the loop's thread: never from within mount_drop_caches, at the latest in mount_stop. */
    void (*done)(struct cache_drop *drop);
    struct list link; /* the mount's */
    uint64_t mark;    /* the mount's */
};

/* Makes the kernel forget every name, attribute and page that it has cached, also of open files.
 * For when the content has changed with no request to show for it. The file system must go on
 * answering meanwhile. */
void mount_drop_caches(struct mount *mount, struct cache_drop *drop);

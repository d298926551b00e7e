/* What the parts of the FUSE front end share. A FileId is the FUSE node id. */
#pragma once

#define FUSE_USE_VERSION 35
#include <fuse_lowlevel.h>
#include <linux/fuse.h>

#include "fs/fuse/buffers.h"
#include "fs/fuse/mount.h"
#include "fs/fuse/nodes.h"

/* Room for the largest write and its headers. */
#define MESSAGE_SIZE_MAX (FS_IO_MAX + 4 * KIB)

struct mount {
    struct mount_config config;
    struct host *host;
    struct fuse_session *session; /* NULL once stopped */
    struct watch watch;
    bool lost;
    uint64_t features; /* agreed with the kernel */
    bool can_prune;    /* see notifier_prune */
    /* The request being dispatched. libfuse passes on only part of it. */
    uint8_t *message;
    struct fuse_in_header header;
    unsigned message_flags; /* FS_KILL_SETID, if the kernel asks for that */
    uint64_t last_handle;

    /* call.c */
    struct list calls, gathered;
    unsigned gathered_count;
    bool gathering;
    struct buffer_pool call_pool, message_pool;
    struct timer call_timer;
    size_t largest_transfer; /* since the timer last fired */
    size_t overflow_bytes;   /* of all calls */

    /* cache.c */
    struct nodes nodes;
    struct fs_observer observer;
    struct notifier *notifier;
    struct list cached_names, stale_nodes, drops;
    struct timer stale_timer;
    size_t cached_name_count, files_since_prune;
    struct task release_task, drop_task;

    /* locks.c */
    struct list lock_calls;
};

/* Fewer calls are in flight, or none: reads on, or frees a mount that has stopped. */
void mount_call_ended(struct mount *mount);

extern const struct fuse_lowlevel_ops mount_operations;

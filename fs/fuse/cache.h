/* Keeps track of what the kernel has cached, and takes it back when it goes out of date. */
#pragma once

#include "fs/fuse/call.h"

int cache_start(struct mount *mount, struct error *error);
/* Stops following the file system. The notifier is the caller's to stop. */
void cache_stop(struct mount *mount);

/* Describes a file for the kernel, which may keep that for `cache_us`. */
struct fuse_attr_out cache_attr(const struct fs_attr *attr, uint64_t cache_us);
/* Likewise with its name, and counts a lookup. Take that back if the answer is not delivered. */
struct fuse_entry_out cache_entry(struct mount *mount, file_id dir, const char *name,
                                  const struct fs_attr *attr, uint64_t cache_us);
void cache_forget(struct mount *mount, file_id file, uint64_t lookups);
/* Whether this process was stopped between setting a timeout and sending it. The kernel's copy
 * would then outlast the lease, and must be taken back. */
bool cache_was_late(const struct mount_call *call, uint64_t cache_us);
/* Sends an answer that the kernel will cache, and returns whether it was delivered. */
bool cache_reply(struct mount_call *call, const void *answer, size_t size, uint64_t cache_us);
/* The kernel has given a name that it had cached another meaning. */
void cache_note_name(struct mount *mount, file_id dir, const char *name);

/* Counts an open file, and returns whether the kernel may keep its cached pages. */
bool cache_open(struct mount *mount, file_id file);
void cache_close(struct mount *mount, file_id file);
/* A read notices a change by itself, from the attributes. This is for mappings, which ask for none,
 * and for a change after which mtime is put back. */
void cache_stale_pages(struct mount *mount, struct mount_node *node, uint64_t offset, uint64_t end);

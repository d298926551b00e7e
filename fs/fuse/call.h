/* A request of the kernel while the file system has it. */
#pragma once

#include "fs/fuse/state.h"

/* More than this takes the buffer that the message came in, unless too many have. */
#define CALL_DATA_SIZE (16 * KIB)

struct mount_call {
    struct mount *mount;
    fuse_req_t kernel; /* NULL once the mount has stopped */
    uint64_t unique;
    uint64_t started_us;
    bool interrupted;
    /* Answers a request that succeeded. */
    void (*reply)(struct mount_call *call);
    struct fs_request request;
    int open_flags;
    size_t size_limit;
    struct buffer entries; /* of a listing */
    uint8_t *message;
    uint8_t *overflow; /* in its place, and no larger than needed */
    size_t overflow_size;
    struct list link;

    char names[2][FS_NAME_MAX + 2]; /* one byte more shows that a name is too long */
    uint8_t data[CALL_DATA_SIZE];
};

void calls_init(struct mount *mount);
/* Whether another message may be read. If so, there is a buffer for it. */
bool calls_make_room(struct mount *mount);
void calls_interrupt(struct mount *mount, uint64_t unique);
/* While `gathering` is set, the answers to small reads wait for this. Sent together, they wake the
 * readers' processor once instead of once each. */
void calls_answer_gathered(struct mount *mount);
/* Fails the calls in flight towards the kernel. They stay until the file system ends them. */
void calls_abandon(struct mount *mount);
void calls_free(struct mount *mount);

struct mount_call *call_for(fuse_req_t kernel, enum fs_op op,
                            void (*reply)(struct mount_call *call));
/* These make what lies in the message last as long as the call. */
void call_set_name(struct mount_call *call, file_id dir, const char *name);
void call_set_new_name(struct mount_call *call, file_id dir, const char *name);
void call_set_data(struct mount_call *call, const void *data, size_t size);
/* Gives the request room for its answer. Nothing of the message may be used afterwards. */
void call_set_out(struct mount_call *call, size_t size);
/* The call may be gone when this returns. */
void call_submit(struct mount_call *call);

/* For how much longer the kernel may cache the answer. */
uint64_t call_cache_us(const struct mount_call *call);

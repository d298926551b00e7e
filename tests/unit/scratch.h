/* A directory on a real store, in which each request is done at once. */
#pragma once

#include <sys/stat.h>

#include "fs/posix.h"
#include "tests/unit/copy.h"

struct scratch {
    struct world world;
    struct copy copy;
    struct list observers;
    int64_t now_ns;
    file_id first_free_id;
    struct fs_caller caller; /* of the short forms below; root at first */
    struct fs_request last;  /* their latest request */
    size_t change_size;      /* of the latest plan */
};

void scratch_init(struct scratch *space);
void scratch_destroy(struct scratch *space);
/* Fits struct tree_access, with the scratch directory as the context. */
int scratch_call(void *context, struct fs_request *request);
/* Runs the request as `space->caller`, and leaves it in `space->last`. */
int scratch_run(struct scratch *space, struct fs_request request);
#define DO(space, ...) scratch_run(space, (struct fs_request){__VA_ARGS__})

/* These must succeed. */
file_id scratch_make(struct scratch *space, file_id dir, const char *name, uint32_t mode);
void scratch_write(struct scratch *space, file_id file, uint64_t offset, struct bytes data);
struct fs_attr scratch_stat(struct scratch *space, file_id file);
/* Zero if there is no such name. */
file_id scratch_find(struct scratch *space, file_id dir, const char *name);
size_t scratch_rows(struct scratch *space, uint8_t table);

static inline struct bytes bytes_of(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

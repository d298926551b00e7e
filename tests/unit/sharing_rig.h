/* A directory for tests of snapshots and clones. Changes may stay staged, as in a pipeline. */
#pragma once

#include "fs/sharing_jobs.h"
#include "tests/unit/scratch.h"

#define STAGED_MAX 8
#define LISTED_MAX 256

struct sharing_rig {
    struct scratch space;
    struct sharing_memo *memo;
    struct tidying *tidying;
    struct tidying_rules rules;
    struct buffer staged[STAGED_MAX + 1]; /* the oldest first */
    size_t staged_count, lag;             /* so many stay staged */
    struct view *view;                    /* for queries; NULL for the staged one */
    struct fs_request last;
    struct error error; /* of the last job */
};

void sharing_rig_init(struct sharing_rig *rig);
void sharing_rig_destroy(struct sharing_rig *rig);
int sharing_rig_run(struct sharing_rig *rig, struct fs_request request);
#define RUN(rig, ...) \
    sharing_rig_run(rig, (struct fs_request){.caller.permitted = true, __VA_ARGS__})
void sharing_rig_apply(struct sharing_rig *rig, size_t left);
/* Zero if there is no such file. */
file_id sharing_rig_find(struct sharing_rig *rig, const char *path);

/* Returns 1 if the job has more steps, or else its result. */
int sharing_rig_step(struct sharing_rig *rig, struct sharing_job *job);
int sharing_rig_job(struct sharing_rig *rig, enum sharing_work work, const char *first,
                    const char *second);
void sharing_rig_tidy_step(struct sharing_rig *rig);
/* Until nothing is due. Returns how many steps it took. */
unsigned sharing_rig_tidy(struct sharing_rig *rig);
/* In all files and layers. */
uint64_t sharing_rig_stored_blocks(struct sharing_rig *rig);
/* Requires that `replicactl check` would find nothing. */
void sharing_rig_check(struct sharing_rig *rig);

struct listed {
    char path[96]; /* empty for the top; else it starts with a slash */
    struct fs_attr attr;
    uint64_t content, xattrs; /* hashes */
};

/* The top comes first, and each folder before what it holds. */
struct listing {
    size_t count;
    struct listed files[LISTED_MAX];
};

/* Without `contents`, those hashes are zero. */
void sharing_rig_list(struct sharing_rig *rig, file_id top, bool contents, struct listing *listing);
/* The hash that a listing has for these bytes, which go on to a whole block. */
uint64_t content_hash(const uint8_t *data, uint64_t offset, uint64_t size);

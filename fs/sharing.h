/* Named snapshots and clones: files that share their blocks. Unlike those of fs/snapshot.h, these
 * are part of the directory's content, so both copies have them.
 *
 * Clients read a snapshot with the usual requests, under SNAPSHOT_FOLDER_NAME in the root.
 *
 * FS_DIFF compares the regular files `source` and `file`, each live or in a snapshot, from `offset`
 * on. It fills `out` with the ranges of `file` that may differ, as pairs of a 64-bit offset and
 * length, in order and in whole blocks. It does bounded work: go on from the `offset` that it
 * returns until `at_end`. With no `source`, the ranges are those that are not holes. */
#pragma once

#include "fs/request.h"

#define SNAPSHOT_FOLDER_NAME ".snapshot"
#define SNAPSHOTS_MAX 2048
#define SNAPSHOT_PATH_MAX 512
#define SNAPSHOTS_SHOWN 3

/* The FileId of a file in a snapshot has this bit, the snapshot's slot, and the file's own id. */
#define FILE_IN_SNAPSHOT ((file_id)1 << 63)
#define OWN_ID_BITS 47

static inline bool file_is_in_snapshot(file_id file)
{
    return (file & FILE_IN_SNAPSHOT) != 0;
}

/* Equal for one file in all snapshots and in the directory, whatever its names. */
static inline file_id file_own_id(file_id file)
{
    return file_is_in_snapshot(file) ? file & (((file_id)1 << OWN_ID_BITS) - 1) : file;
}

struct snapshot_summary {
    char name[FS_NAME_MAX + 1];
    char path[SNAPSHOT_PATH_MAX + 1]; /* without a slash at either end; empty for the root */
    int64_t time_ns;
    uint64_t period_seconds; /* of the schedule that made it; zero if a person did */
    uint64_t bytes;          /* that deleting it alone would free */
};

void put_snapshot_summary(struct buffer *buffer, const struct snapshot_summary *summary);
void get_snapshot_summary(struct reader *reader, struct snapshot_summary *summary);

/* Sizes are counted in the background, so they may be a minute old. */
struct sharing_status {
    bool shares; /* it has had a snapshot or a clone, so its peer needs FEATURE_SNAPSHOTS */
    uint64_t snapshots;
    uint64_t held_bytes;   /* the sum of what each snapshot alone holds */
    uint64_t shared_bytes; /* what full copies of all snapshots and clones would take more */
    bool freeing;          /* the space of something deleted is still coming back */
    size_t largest_count;
    struct snapshot_summary largest[SNAPSHOTS_SHOWN]; /* the largest first */
};

/* Joins a command's two arguments into one terminated text, and takes them apart. */
void sharing_join_arguments(struct buffer *text, const char *first, const char *second);
/* False if the text is malformed, or `first` is too small. */
bool sharing_split_arguments(const char *text, char *first, size_t size, const char **second);

/* Lays out a store of format 1, row by row, on a bed that is not open yet. A file's content is a
 * text with a character for each block: the byte that fills it, or one of these. */
#pragma once

#include "tests/unit/store_bed.h"

#define OLD_HOLE '.'
#define OLD_ZEROS '0' /* written, which format 2 never does */

/* Of a snapshot, for a file. */
enum {
    OLD_FLAG_TOUCHED = 1,
    OLD_FLAG_DETACHED = 2,
    OLD_FLAG_MAY_MOVE = 4,
};

void old_put(struct bed *bed, struct bytes key, struct bytes value);
void old_state(struct bed *bed, uint64_t osn);
/* Valid until the next call. `initial` is 'k' or 'm' for a snapshot's file, and zero otherwise. */
const char *old_name(char initial, uint64_t snapshot_id, file_id file);
/* Writes a durable data file, and no row. */
void old_data(struct bed *bed, const char *name, const char *content);
/* Both the rows and the data file. The file lies within the first region. */
void old_file(struct bed *bed, file_id file, const char *content);
void old_preallocate(struct bed *bed, file_id file, uint64_t blocks);

/* These are for SNAPSHOT_RESYNC. */
void old_snapshot(struct bed *bed, uint64_t id, uint64_t osn, bool restoring);
void old_snapshot_put(struct bed *bed, struct bytes key, struct bytes value);
/* The rows alone. `kept` has a bit for each block of the first chunk that is in the `k` file. */
void old_snapshot_file(struct bed *bed, file_id file, const char *content, uint8_t flags,
                       uint64_t kept);

/* A record with places, as bytes. It starts with a byte that starts no change. */
#pragma once

#include "fs/store/staged.h"

/* An item as it is in the change, or a write without its data. */
struct record_part {
    struct bytes item; /* empty for a write */
    file_id file;
    uint64_t block, count;
    size_t size;
    struct bytes blocks; /* for each its checksum and its place */
};

/* Points each write of the change at its share of the change's places. */
void record_attach_places(struct staged_change *change);
void record_encode_placed(const struct staged_change *change, struct buffer *record);

/* False for a record that is a plain change. */
bool record_open_placed(struct bytes payload, struct reader *reader);
/* False at the end, and on a malformed part, which also sets `reader->failed`. */
bool record_next_part(struct reader *reader, struct record_part *part);
struct block_ref record_block(const struct record_part *part, uint64_t index);

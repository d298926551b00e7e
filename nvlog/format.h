/* The log on disk; docs/internals/log-format.md explains it. Private to nvlog/. */
#pragma once

#include "base/superblock.h"
#include "nvlog/nvlog.h"

#define RING_OFFSET SUPERBLOCK_SIZE
#define BATCH_HEADER_SIZE 56
#define RECORD_HEADER_SIZE 20
#define INCARNATIONS_MAX 1000

extern const struct superblock_format nvlog_format;

/* Each recovery, truncation and reset starts an incarnation. An OSN belongs to the last incarnation
 * that starts at or before it, and counts only in a batch of that incarnation. So what was dropped
 * stays dropped. */
struct incarnation {
    uint64_t number, first_osn;
};

/* The value of the log's superblock. Both fields of `incarnations` rise. */
struct label {
    struct id owner;
    uint64_t ring_size;
    uint32_t incarnation_count;
    struct incarnation incarnations[INCARNATIONS_MAX];
};

void label_encode(const struct label *label, struct buffer *buffer);
bool label_decode(struct bytes bytes, struct label *label);
/* Starts an incarnation at `first_osn`, and forgets those that hold nothing after `released`. False
 * if there are too many. */
bool label_start_incarnation(struct label *label, uint64_t first_osn, uint64_t released);
/* The last OSN that an incarnation may hold; zero for an incarnation that is over and forgotten. */
uint64_t label_incarnation_end(const struct label *label, uint64_t number);

static inline const struct incarnation *label_incarnation(const struct label *label)
{
    return &label->incarnations[label->incarnation_count - 1];
}

struct batch_header {
    uint64_t incarnation, first_osn;
    uint64_t durable_osn; /* what was known to be durable when the batch was written */
    uint32_t count, body_size;
    uint64_t body_checksum;
};

/* The bytes that a batch takes in the ring. */
static inline uint64_t batch_span(uint64_t body_size)
{
    return roundup(BATCH_HEADER_SIZE + body_size, DISK_ALIGNMENT);
}

uint64_t payload_max(const struct label *label);
uint64_t batch_span_max(const struct label *label);

/* Completes a batch whose records are in place: the checksum, the header and the padding. */
void batch_seal(const struct label *label, uint64_t offset, struct batch_header *header,
                uint8_t *batch);
/* Whether this block starts a batch that this log wrote at `offset` of the ring. */
bool batch_header_decode(const struct label *label, uint64_t offset, const uint8_t *block,
                         struct batch_header *header);
/* Whether a block that does not decode still looks like the start of a batch. */
bool batch_header_is_damaged(const uint8_t *block);
bool batch_is_whole(const struct batch_header *header, const uint8_t *batch);

void record_encode(uint8_t *at, const struct nvlog_record *record);
/* Leaves the OSN alone. */
void record_decode(struct reader *reader, struct nvlog_record *record);

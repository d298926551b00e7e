/* One node's part of a deep verify: rereads every written block from the device, and has those that
 * fail their checksum healed. */
#pragma once

#include "fs/store.h"

#define FINDINGS_MAX 64

struct integrity;

/* Where an interrupted scrub goes on. All before it was intact, or has been repaired. */
struct scrub_cursor {
    uint64_t id; /* of the deep verify, the same on both nodes; zero if none is unfinished */
    bool leads;  /* this node began it */
    file_id file;
    uint64_t block;
    uint64_t bytes_done, repaired;
};

struct finding {
    struct miss range;
    bool repaired;
};

struct scrub_stats {
    bool finished;
    int result; /* once finished: zero, or why it stopped short */
    uint64_t bytes_total, bytes_done;
    uint64_t repaired, unrepaired; /* blocks */
    size_t finding_count;
    struct finding findings[FINDINGS_MAX];
};

struct scrub {
    bool running;
    uint64_t rate_bytes;
    struct scrub_stats stats;

    bool measuring; /* it is still adding up `bytes_total`, and has come to `measured` */
    file_id measured;
    file_id file; /* the next piece starts here or later */
    uint64_t block;
    bool at_end;
    struct list pieces;    /* being read or healed, in order */
    struct list abandoned; /* pieces of a stopped scrub, until their jobs end */
    unsigned piece_count;
    uint64_t due_us, save_ms;
};

void scrub_init(struct scrub *scrub);
void scrub_free(struct scrub *scrub);
/* Starts at the verify state's scrub cursor, which it keeps up to date. */
void scrub_start(struct integrity *integrity, struct scrub *scrub, uint64_t rate_bytes);
void scrub_set_rate(struct integrity *integrity, struct scrub *scrub, uint64_t rate_bytes);
void scrub_stop(struct integrity *integrity, struct scrub *scrub);
/* In the end it sets `stats.finished`, and stops. */
void scrub_advance(struct integrity *integrity, struct scrub *scrub);

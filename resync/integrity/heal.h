/* Repairs damaged blocks with data from the peer. A block is asked for by its checksum, so the
 * peer's role and state do not matter: whatever has that checksum is the right content. */
#pragma once

#include "fs/store.h"

#define FETCH_BLOCKS 256
#define LOST_BLOCKS_MAX 1024

struct integrity;

enum fetch_state {
    FETCH_QUEUED,
    FETCH_SENT,
    FETCH_FINISHED,
};

/* The caller owns this until it is finished or cancelled. */
struct fetch {
    file_id file;
    uint64_t block;
    /* What the blocks from there on should hold; SUM_HOLE where nothing is wanted. Each is cleared
     * once its block is repaired or overwritten. */
    uint64_t sums[FETCH_BLOCKS];

    enum fetch_state state;
    int result; /* why some are left */
    uint64_t tag, due_ms, deadline_ms;
    struct list link;
};

struct lost_block {
    file_id file;
    uint64_t block, sum;
};

struct healer {
    struct list fetches;  /* those that are not finished */
    struct list rescues;  /* fetches that callers of integrity_heal wait for */
    struct list answered; /* those callers, once there is an outcome */
    struct list supplies; /* the peer's requests that wait for the disk */
    unsigned supply_count;
    uint64_t repaired;
    struct lost_block lost[LOST_BLOCKS_MAX];
    size_t lost_count, next_review;
    uint64_t review_ms;
    file_id announced_file; /* the last repair that made an event */
    uint64_t announced_ms;
};

void heal_init(struct healer *healer);
void heal_free(struct healer *healer);
void heal_advance(struct integrity *integrity);
void heal_session_ended(struct integrity *integrity);
int heal_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body);
/* Calls back one caller of integrity_heal. False if none is due. */
bool heal_deliver(struct healer *healer);

/* Finishes the fetch later, in heal_advance. */
void heal_start(struct integrity *integrity, struct fetch *fetch);
void heal_cancel(struct fetch *fetch);

/* A store on a simulated machine, and short ways to change and read it. */
#pragma once

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"
#include "tests/unit/unit.h"

/* Like ck_assert, but it costs nothing when it holds. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("%s does not hold", #condition))

struct rig {
    struct world world;
    struct machine machine;
    struct memory_disk *disk;
    struct memory_database *database;
    struct store_config config; /* tests may change it before opening */
    struct store *store;
    unsigned failures;
    struct error failure;
};

void rig_init(struct rig *rig, uint64_t seed);
void rig_open(struct rig *rig);
/* Both of those. */
void rig_start(struct rig *rig);
void rig_crash(struct rig *rig, enum crash crash);
/* Also checks that the store leaves nothing open. */
void rig_stop(struct rig *rig);
void rig_destage(struct rig *rig);

/* Applies the oldest staged change as the next OSN, and waits for destages where it must. */
int rig_apply(struct rig *rig);
/* Stages and applies one item. */
int rig_item(struct rig *rig, struct item item);
int rig_put(struct rig *rig, const char *key, const char *value);
int rig_delete(struct rig *rig, const char *key);
/* Fills the blocks with one byte. */
int rig_write(struct rig *rig, file_id file, uint64_t block, uint64_t count, uint8_t fill);
int rig_punch(struct rig *rig, file_id file, uint64_t block, uint64_t count);

struct bytes text_bytes(const char *text);
void add_filled(struct buffer *change, file_id file, uint64_t block, uint64_t count, uint8_t fill);
/* The byte that fills the block, or the error of reading it. */
int block_fill(struct view *view, file_id file, uint64_t block);
bool row_is(struct view *view, const char *key, const char *value);
/* The files in the data folder whose names start with one of these characters. */
unsigned rig_count_files(struct rig *rig, const char *initials);

/* A store on a simulated machine, and short ways to change and read it. */
#pragma once

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"
#include "tests/support/rot.h"
#include "tests/unit/unit.h"

/* Like ck_assert, but it costs nothing when it holds. */
#define require(condition) \
    ((condition) ? (void)0 : ck_abort_msg("%s does not hold with seed %llu", #condition, bed_seed))

/* Of the last bed_init. */
extern unsigned long long bed_seed;

struct bed {
    struct world world;
    struct machine machine;
    struct memory_disk *disk;
    struct memory_database *database;
    struct store_config config; /* tests may change it before opening */
    struct store *store;
    unsigned failures;
    struct error failure;
};

void bed_init(struct bed *bed, uint64_t seed);
void bed_open(struct bed *bed);
/* Both of those. */
void bed_start(struct bed *bed);
void bed_crash(struct bed *bed, enum crash crash);
/* Also checks that the store leaves nothing open. */
void bed_stop(struct bed *bed);
void bed_destage(struct bed *bed);
/* Lets time pass as the daemon would, but with no destage that the store does not ask for. */
void bed_run(struct bed *bed, uint64_t duration_ms);
/* Runs and destages until all that was let go is back with the host. */
void bed_rest(struct bed *bed);
void bed_others_fill_the_disk(struct bed *bed);
/* Requires a clean store_check and store_audit. Returns how many places are used. */
uint64_t require_sound(struct store *store);
uint64_t bed_audit(struct bed *bed);
/* Where a block of the committed state is. */
struct block_home bed_home(struct bed *bed, file_id file, uint64_t block);

/* Applies the oldest staged change as the next OSN. -EAGAIN if seconds of waiting find no place. */
int bed_apply(struct bed *bed);
/* Stages and applies one item. */
int bed_item(struct bed *bed, struct item item);
int bed_put(struct bed *bed, const char *key, const char *value);
int bed_delete(struct bed *bed, const char *key);
/* Fills the blocks with one byte. */
int bed_write(struct bed *bed, file_id file, uint64_t block, uint64_t count, uint8_t fill);
int bed_punch(struct bed *bed, file_id file, uint64_t block, uint64_t count);

struct bytes text_bytes(const char *text);
void add_filled(struct buffer *change, file_id file, uint64_t block, uint64_t count, uint8_t fill);
/* The byte that fills the block, or the error of reading it. */
int block_fill(struct view *view, file_id file, uint64_t block);
bool row_is(struct view *view, const char *key, const char *value);
/* The files in the data folder whose names start with one of these characters. */
unsigned bed_count_files(struct bed *bed, const char *initials);

/* One copy of a directory: rows, file data and checksums. A change is staged while it is in
 * flight, applied once committed, and durable after the next destage. The store belongs to its
 * host's thread, and never calls back from within one of its own functions, except `failed`. */
#pragma once

#include "base/disk.h"
#include "fs/change.h"
#include "fs/database.h"

struct store;

struct store_config {
    struct host *host;
    struct database *database;  /* borrowed; an empty one makes an empty store at OSN 0 */
    struct disk *data;          /* borrowed; the folder of data files */
    bool read_only;             /* then changes can be staged, but not applied */
    uint64_t reserve_bytes;     /* kept free, so that deleting and destaging work on a full disk */
    uint64_t large_write_bytes; /* from this size on, data bypasses the log; zero: never */
    /* Blocks of small writes go to the disk once so many wait; zero: only with a destage. */
    uint64_t write_behind_bytes;
    /* After so much writing with hardly a read, writes bypass the page cache; zero: never. */
    uint64_t uncached_after_bytes;
    void *context;
    /* A destage has finished. */
    void (*destaged)(void *context);
    /* The data of more records is durable: see fs/records.h. May be NULL. */
    void (*written)(void *context);
    /* Called once. From then on nothing is written, and store_close is all that is left to do. */
    void (*failed)(void *context, const struct error *error);
};

/* For before the database is opened, which takes space on a file system that copies on write. */
void store_make_room_to_open(struct disk *data);
/* -EPROTONOSUPPORT: a newer format. */
int store_open(const struct store_config *config, struct store **opened, struct error *error);
/* Whether no job of the store is running. */
bool store_idle(const struct store *store);
/* Only when idle, or when the host will run no further job, and with no view pinned. Does not
 * destage. */
void store_close(struct store *store);

/* What has been applied. */
struct view *store_committed(struct store *store);
/* That, with the staged changes on top. It has no digests. */
struct view *store_staged(struct store *store);
/* The committed rows and digests as they are now, in constant time. It cannot read blocks. */
struct view *store_pin(struct store *store);
/* Frees a view that store_pin gave. */
void store_unpin(struct view *pinned);

enum stage_mode {
    STAGE_CHECKED, /* -EUCLEAN if a row is not as expected; -ENOSPC if it cannot fit */
    STAGE_URGENT,  /* the same, but it may use half of the reserve: a lock, or the primary's word */
    STAGE_LOGGED,  /* the change is from the log: too late to refuse it */
};

/* Validates a change, reserves its space and adds it to the staged view, or does nothing. The bytes
 * are borrowed until it is applied or unstaged. A change that takes no new space, or that deletes
 * or punches, passes on a full disk. */
int store_stage(struct store *store, struct bytes change, enum stage_mode mode);
/* Forgets the newest staged change. There must be one. */
void store_unstage(struct store *store);
/* Applies the oldest staged change, which must exist, as `osn`: the next OSN, or the applied one
 * again for a change that has none of its own. -EAGAIN, with nothing applied, while there
 * is no place for its blocks: the caller tries again after `destaged`. Any other error has failed
 * the store. */
int store_apply(struct store *store, uint64_t osn);

uint64_t store_applied_osn(const struct store *store);
uint64_t store_destaged_osn(const struct store *store);
/* Renumbers the applied state, at the end of a resync. Nothing may be staged. */
void store_set_applied_osn(struct store *store, uint64_t osn);

/* Makes all that was done so far durable, in the background: writes the blocks, then commits
 * the rows with the applied OSN. Returns a number to give to store_is_destaged. The store also
 * destages by itself to bound its memory. With nothing to do, the number is reached at once and
 * `destaged` is not called. */
uint64_t store_destage(struct store *store);
/* Call it after each round of events. It frees space step by step, and tries again what found the
 * disk full, which does not fail the store. Returns the milliseconds until it has more to do, or
 * UINT32_MAX. */
uint32_t store_tick(struct store *store);
/* `number` is zero, or one that store_destage gave since the store was opened. */
bool store_is_destaged(const struct store *store, uint64_t number);
/* Whether a destage is under way. */
bool store_destaging(const struct store *store);
/* Whether anything is not destaged. */
bool store_dirty(const struct store *store);
/* Whether enough for another waits behind the destage that is under way: half way to congestion. */
bool store_destage_is_due(const struct store *store);
/* Whether so much waits in memory that new work should wait for `destaged`. */
bool store_congested(const struct store *store);

/* `free_bytes` is what new data may still take. */
int store_space(struct store *store, struct disk_space *space);
/* What new data may take, if fallocate has promised it its space; as of the last store_space. */
uint64_t store_placeable_bytes(const struct store *store);
/* From now on STAGE_CHECKED also keeps within these figures of another copy. UINT64_MAX: no limit.
 */
void store_limit_room(struct store *store, uint64_t free_bytes, uint64_t placeable_bytes);
/* Whether a measurement is still to come that is newer than this time. */
bool store_space_is_older(const struct store *store, uint64_t time_us);
/* Whether the space of what was deleted is still being freed. */
bool store_regains_space(const struct store *store);

/* What the blocks of files and snapshots take, with what fallocate has promised. */
uint64_t store_used_bytes(const struct store *store);
/* From now on STAGE_CHECKED keeps that within so much. Zero: no quota. */
void store_set_quota(struct store *store, uint64_t bytes);
/* Whether only the staged changes keep so much out of the quota: they may take less in the end. */
bool store_quota_may_admit(const struct store *store, uint64_t bytes);
/* Cuts the figures of store_space down to the quota. */
void store_apply_quota(const struct store *store, struct disk_space *space);

/* Small private values that become durable together with the applied state. */
enum store_slot {
    SLOT_CHANGE_MAP = 1,
    SLOT_RESYNC_PROGRESS,
    SLOT_VERIFY,
    SLOT_PEER_FEATURES,
};

/* Empty if never set. */
struct bytes store_slot_get(struct store *store, enum store_slot slot);
/* Copies the value, which has at most ROW_VALUE_MAX bytes. */
void store_slot_set(struct store *store, enum store_slot slot, struct bytes value);

/* The caller owns this until `done`. */
struct prefetch {
    struct miss range;
    void (*done)(struct prefetch *prefetch);
};

/* Brings blocks of the view into the page cache, in the background. */
void store_prefetch(struct view *view, struct prefetch *prefetch);
/* How to read for a request that has been put off so often. In the end it must not be put off. */
enum read_mode store_read_mode(const struct store *store, unsigned retries);
/* Rewrites a damaged block. -ESTALE, and nothing done, unless `data` has the block's committed
 * checksum. */
int store_repair(struct store *store, file_id file, uint64_t block, const void *data);
/* Opens a range of a file, as it is placed now, for reading past the page cache on any thread.
 * Only `read`, of whole blocks at the file's own offsets, and `close` work on it. */
int store_open_data(struct store *store, struct miss wanted, struct file **opened);

/* Where in the folder of data files a block is. */
struct block_home {
    char name[40];
    uint64_t offset;
    bool is_written; /* else the next destage writes it */
};

/* -ENOENT for a hole, and for a block that is lost or only staged. */
int store_where(struct view *view, file_id file, uint64_t block, struct block_home *home);

/* Reads every committed row, and names each file whose digests do not follow from its checksums.
 * It blocks. An error means that a row is damaged. */
int store_check(struct store *store, void (*inconsistent)(void *context, file_id file),
                void *context);

/* Counts of places in the pool. All but `used` are zero in a sound store. */
struct pool_audit {
    uint64_t used;
    uint64_t leaked;       /* taken, and held by no row */
    uint64_t used_twice;   /* by different blocks */
    uint64_t counted_free; /* although a row holds them */
    bool wrong_promises;   /* the space that fallocate has promised does not add up */
};

/* Holds the allocator against all rows. It blocks, and takes a bit of memory for each place. */
int store_audit(struct store *store, struct pool_audit *result);

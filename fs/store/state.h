/* The state of a store, shared by the files that implement it. Each part names the file that
 * changes it. docs/internals/store-format.md has the rules that bind them. */
#pragma once

#include "fs/store.h"
#include "fs/store/layers.h"
#include "fs/store/oldfiles.h"
#include "fs/store/pool.h"
#include "fs/store/snapshots.h"
#include "fs/store/task.h"
#include "fs/store/unwritten.h"

/* The committed view, or a pinned one. */
struct layered_view {
    struct view view;
    struct layers layers;
};

/* destage.c */
struct destaging {
    uint64_t started, finished; /* their numbers, which go on after a restart */
    size_t layer_count;         /* that the running one writes */
    bool dirty, wanted;
    bool writing;           /* a job writes the sealed blocks */
    bool format_is_durable; /* release 0.1.0 would now refuse this store */
    uint64_t osn;           /* of the last finished one */
    uint64_t started_us;
    uint64_t retry_us; /* the disk was full, and none starts before this time */
};

/* space.c, gauge.c and promises.c */
struct space {
    struct disk_space disk; /* as last measured */
    uint64_t measured_us;
    int measuring_result;
    bool measuring;                 /* a job is */
    uint64_t taken_meanwhile_bytes; /* which its figure may not show */
    uint64_t reserved_bytes;        /* for the staged changes */
    uint64_t peer_room_bytes, peer_placeable_bytes;
    uint64_t
        database_room_bytes; /* when the host last had room for rows; zero while it has plenty */
    uint64_t largest_file_bytes; /* zero if it is not known */
    bool scarce;
    bool has_promises;
    uint64_t promised_blocks;
};

/* promises.c */
struct recount {
    bool is_due;
    file_id file;
    uint64_t next, holes; /* it has so many promised holes before that block */
};

/* ballast.c */
struct ballast {
    uint64_t bytes;
    bool running, drop_wanted;
};

/* backing.c */
struct window {
    uint64_t began_us;
    uint64_t before_this, before_last; /* a total, as it was when each began */
};

struct backing {
    bool running, may_return;
    struct buffer owed; /* runs that count as backed, and that no job has been given yet */
    uint64_t owed_blocks, returning_blocks;
    uint64_t retry_us;
    uint64_t unchecked_groups; /* for space to give back */
    uint64_t extended_for_group;
    uint64_t replaced_blocks; /* that large writes have freed so far; apply.c counts them */
    struct window taking, churn;
};

/* records.c */
struct records {
    struct list unwritten; /* logged changes whose data is not durable, oldest first */
    bool lane_is_busy[RECORD_LANES];
    uint64_t retry_us;
};

/* caching.c */
struct caching {
    uint64_t unread_bytes; /* written, and not made up for by reads */
    unsigned writers;
    bool bypassed;
};

/* readahead.c */
#define READ_STREAMS 16

struct read_stream {
    file_id file;
    uint64_t next, fetched; /* where the reads, and the fetching ahead of them, have got to */
    uint64_t blocks, used;
    bool cold;
};

struct readahead {
    struct read_stream streams[READ_STREAMS];
    uint64_t reads;
    unsigned jobs;
};

/* warming.c */
struct warming {
    uint64_t next, end; /* in the database's file */
    bool running;
};

/* adopted.c */
struct adoption {
    bool adopted; /* it may have data files of format 1 */
    bool running, has_notes, sweep_wanted;
    bool applies_write;  /* apply.c */
    bool measured;       /* a job has been given that finds `file_bytes` */
    uint64_t file_bytes; /* that its data files take */
    struct long_key last_note;
    size_t last_note_size;
};

/* changemap.c */
struct marking {
    bool active;
    uint64_t unseen_after;
};

struct store {
    struct store_config config;
    struct tasks tasks;
    struct layered_view committed;
    struct staged staged;
    struct pool pool;
    struct poolfiles files;
    struct oldfiles old;
    struct unwritten unwritten;
    struct destaging destaging;
    struct space space;
    struct recount recount;
    struct ballast ballast;
    struct backing backing;
    struct records records;
    struct caching caching;
    struct readahead readahead;
    struct warming warming;
    struct adoption adoption;
    struct marking marking;
    struct snapshots snapshots;
    uint64_t quota_bytes; /* quota.c */
    bool has_aliases;     /* aliases.c */
    uint64_t applied_osn;
    size_t pin_count;
    bool opened;   /* before that, failures go to the caller of store_open */
    bool blocking; /* destages run in place, and no job is started */
    int failure;
    struct error failure_cause;
};

static inline uint64_t store_now_us(const struct store *store)
{
    return store->config.host->now_us(store->config.host);
}

/* quota.c. What further changes may add, or UINT64_MAX. */
uint64_t quota_room(const struct store *store);

/* store.c. These fail the store for good, and return `code`, or -EIO. */
int store_fail(struct store *store, int code, const struct error *cause);
int store_fail_damaged(struct store *store, const char *what);
/* Frees the oldest or the newest change, and what it has reserved. */
void store_retire(struct store *store, struct staged_change *change);

/* tables.c: the committed rows, private ones included. Damage fails the store, and gives -EIO.
 * Unlike the committed view, these keep nothing for the snapshots. */
extern const struct view_ops committed_ops;
int table_get(struct store *store, struct bytes key, struct bytes *value);
int table_seek(struct store *store, struct bytes from, struct bytes to, struct row *row);
void table_put(struct store *store, struct bytes key, struct bytes value);
void table_erase(struct store *store, struct bytes from, struct bytes to);
void table_delete(struct store *store, struct bytes key);
bool table_has(struct store *store, struct bytes key);
/* Zero if there is no such row. */
uint64_t table_get_number(struct store *store, struct bytes key);
void table_put_number(struct store *store, struct bytes key, uint64_t number);

/* view.c */

/* Blocks that lie in a row in one file. */
struct source {
    struct file *file;
    struct oldfile *old; /* NULL for the pool */
    uint64_t offset;
};

/* How many of `count` blocks lie in a row with the first. */
uint64_t refs_run(const struct block_ref *refs, uint64_t count);
struct old_name view_old_name(const struct view *view, uint64_t place, file_id file);
/* For a place in the pool or in an old file. Valid until the next call, unless `old` is held. */
int view_source(struct view *view, file_id file, uint64_t block, uint64_t place,
                enum read_mode mode, struct source *source);
/* The block's bytes, if the destage has yet to write them. */
const uint8_t *view_unwritten(struct view *view, file_id file, uint64_t block, uint64_t place);

/* apply.c */

/* Applies an item to the committed state, and marks the change map. */
void apply_item(struct store *store, const struct staged_item *staged, bool replayed);
/* Puts a block in a new place, for the destage to write. PLACE_NOWHERE if the store has failed. */
uint64_t apply_new_block(struct store *store, const void *data);

struct write_needs {
    uint64_t holes;  /* that it fills, and that have no space yet */
    uint64_t shared; /* blocks that a durable snapshot has too */
    uint64_t moved;  /* other blocks that cannot be overwritten where they are at this moment */
};

/* Adds the new places that a write would take if it were applied now, through the log. */
void apply_count_needs(struct store *store, const struct staged_item *staged, bool replayed,
                       struct write_needs *needs);

/* destage.c */
int destage_load(struct store *store, struct error *error);
/* The number of the destage that will cover what has been done so far. */
uint64_t destage_gate(struct store *store);
/* Starts a destage, or only the writing of blocks, if memory asks for it. */
void destage_if_heavy(struct store *store);
/* Whether work that can wait should, so as not to add to what the next destage has to do. */
bool destage_is_behind(const struct store *store);
/* Has a destage run a little later, so that whoever waits for room tries again then. */
void destage_wait_for_room(struct store *store);
/* Returns the milliseconds until a destage that found no room is tried again, or UINT32_MAX. */
uint32_t destage_tick(struct store *store);

/* gauge.c */
/* It may block. */
int space_measure_now(struct store *store);
/* The same if it cannot, or else the last figure stands. */
int space_measure(struct store *store);
/* The same, after a job has taken so much from the host. */
void space_note_taken(struct store *store, uint64_t bytes);
void gauge_step(struct store *store);

/* ballast.c */
/* It blocks. */
void ballast_open(struct store *store);
/* These start a job, if there is a need. After a drop, data that found no room is tried again. */
void ballast_hold(struct store *store);
void ballast_drop(struct store *store);

/* space.c */
int space_reserve(struct store *store, struct staged_change *change, enum stage_mode mode);
void space_release(struct store *store, struct staged_change *change);
/* Of the host's file system: whether it has plenty beyond the reserve, a segment, or nothing. */
bool space_is_ample(const struct store *store);
bool space_may_grow(const struct store *store);
bool space_is_short(const struct store *store);
/* Whether a change may have its places now, and leave enough for those that are staged. */
bool space_can_place(const struct store *store, const struct staged_change *change);
/* Whether a snapshot that is not durable may take so much. */
bool space_has_spare(struct store *store, uint64_t bytes);
/* Whether so much can be written now, with part of the reserve. */
bool space_has_room(struct store *store, uint64_t bytes);
/* The same outside the pool, as rows need it. It may block. */
bool space_host_has_room(struct store *store, uint64_t bytes);
bool space_has_half_the_reserve(struct store *store, uint64_t beyond_bytes);

/* backing.c */
/* Opens the pool's files. It blocks. */
int backing_open(struct store *store, struct error *error);
/* Like pool_take, but the pool grows: for a long run if the host has room, else in any case. */
struct run backing_take(struct store *store, uint64_t count, bool long_run);
/* Starts the job that is due. */
void backing_step(struct store *store);
/* The same, with no pause after a full disk. */
void backing_retry(struct store *store);

/* records.c */
/* Gives back the places of a change that is not applied. Its data must not be on its way. */
void records_withdraw(struct store *store, struct staged_change *change);
/* Returns the milliseconds until data that found no room is tried again, or UINT32_MAX. */
uint32_t records_tick(struct store *store);
/* Tries it now. */
void records_retry(struct store *store);

/* readahead.c. A client has read these blocks, or found them `cold`. */
void readahead_note(struct view *view, struct miss read, bool cold);

/* warming.c. Starts the job that is due. Returns whether one runs. */
bool warming_step(struct store *store);

/* caching.c */
void caching_note_read(struct store *store, uint64_t bytes);
/* Around each job that writes to the pool. Returns whether it is to go past the page cache. */
bool caching_begin_write(struct store *store, uint64_t bytes);
void caching_end_write(struct store *store);

/* aliases.c. A place has one alias for each FileId, beyond the first, under which rows hold it. */
void aliases_load(struct store *store);
unsigned aliases_of(struct store *store, uint64_t place);
void aliases_add(struct store *store, uint64_t place);
/* No row of one FileId holds it any more. Frees it if that was the last. */
void aliases_let_go(struct store *store, uint64_t place);

/* reclaim.c */
void reclaim_load(struct store *store);
void reclaim_note_dead(struct store *store, file_id file, uint64_t region, uint64_t end);
bool reclaim_is_due(const struct store *store);
void reclaim_step(struct store *store, unsigned rows);

/* promises.c. Ranges are [block, end), and counts are of the promised holes. */
void promises_load(struct store *store);
/* Too many while the file waits for a recount. */
uint64_t promises_of(struct store *store, file_id file);
bool promises_are_right(struct store *store, file_id file);
void promises_recount_step(struct store *store);
/* Too few if they lie in very many ranges. */
uint64_t promises_within(struct store *store, file_id file, uint64_t block, uint64_t end);
void promises_add(struct store *store, file_id file, uint64_t block, uint64_t end);
/* Call it before the blocks are punched. */
void promises_withdraw(struct store *store, file_id file, uint64_t block, uint64_t end);
/* Blocks of a chunk have been written, or have become holes. */
void promises_adjust(struct store *store, file_id file, uint64_t index, chunk_bits filled,
                     chunk_bits emptied);

/* adopted.c */

/* What a snapshot of format 1 knows of a file. */
enum {
    OLD_DETACHED = 1 << 1, /* nothing of the committed file's data shows through */
    OLD_MAY_MOVE = 1 << 2, /* if there is a file for PLACE_OLD_MOVED, it replaces PLACE_OLD */
};

bool adopted_has_files(struct disk *disk);
unsigned adopted_flags(const struct overlay *overlay, file_id file);
/* Says where such a snapshot really has these blocks of PLACE_OLD. */
void adopted_resolve(const struct overlay *overlay, file_id file, uint64_t block, uint64_t count,
                     struct chunk *chunk);
bool adopted_is_preallocated(struct store *store, file_id file);
uint64_t adopted_allocated_bytes(struct store *store, file_id file);
/* Which of these blocks of a chunk have space of their own in the old file, that no row holds. */
chunk_bits adopted_fillable(struct store *store, file_id file, uint64_t block, uint64_t count,
                            bool replayed);
void adopted_note_freed(struct store *store, file_id file, uint64_t index);
void adopted_note_removed(struct store *store, file_id file);
/* Starts the job that is due. Returns whether one runs. */
bool adopted_step(struct store *store);

/* changemap.c. Marks an item, just before it is applied. */
void changemap_note(struct store *store, const struct item *item);

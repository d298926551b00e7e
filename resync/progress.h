/* How far a resync has come, and whether a change map can finish it. */
#pragma once

#include "fs/store.h"

struct history;

enum cursor_phase {
    CURSOR_ROWS,
    CURSOR_BLOCKS,
    CURSOR_END,
};

/* A place in the walk over a change map: first the rows by key, then the blocks by FileId. */
struct cursor {
    enum cursor_phase phase;
    uint8_t key[ROW_KEY_MAX]; /* the last row that is done */
    size_t key_size;
    file_id file; /* the first block that is not */
    uint64_t block;
};

struct bytes cursor_key(const struct cursor *cursor);
void cursor_set_key(struct cursor *cursor, struct bytes key);
bool cursor_has_passed_row(const struct cursor *cursor, struct bytes key);
/* How many blocks at the start of this range the cursor has passed. */
uint64_t cursor_passed_blocks(const struct cursor *cursor, file_id file, uint64_t block,
                              uint64_t count);

/* Each patch carries this, and the secondary stores it with the patch: all that the cursor has
 * passed equals the primary's state at `osn`. */
struct progress {
    uint64_t map;    /* zero: no patch has arrived */
    uint64_t serial; /* counts the bytes of all patches from this map */
    uint64_t osn;
    struct cursor cursor;
};

/* No map has this identity, bound or not, since those are odd. */
#define MAP_UNKNOWN 2

void put_progress(struct buffer *buffer, const struct progress *progress);
void get_progress(struct reader *reader, struct progress *progress);
void progress_load(struct store *store, struct progress *progress);
void progress_save(struct store *store, const struct progress *progress);

/* A primary that is restored from a backup has its old map, and goes on to give the same OSNs to
 * other changes. So the identity that a patch carries is bound to the epoch of its OSN. Unbinding
 * gives the map's own identity back only to a primary with the same history. */
void progress_bind(struct progress *progress, const struct history *history);
void progress_unbind(struct progress *progress, const struct history *history, struct store *store);

/* For a copy whose resync has begun: whether its older copy has been restored, so that it is whole.
 */
bool progress_was_undone(struct store *store);

/* What the primary knows of its change map. */
struct map_label {
    uint64_t id;
    uint64_t base_osn;     /* it marks all changes after this OSN */
    uint64_t swept_serial; /* except those that patches up to here have delivered */
};

/* The base of a map that a comparison fills: it is good only for the copy it was compared with. */
#define MAP_NO_BASE UINT64_MAX

struct map_label map_label_load(struct store *store);
void map_label_save(struct store *store, struct map_label label);
/* Keeps the marks, under a new identity that no earlier progress names. */
void map_label_renew(struct store *store, struct host *host, uint64_t base_osn);
/* Takes the resync snapshot. */
void map_begin(struct store *store, struct host *host, uint64_t base_osn);
/* Whether the map marks every difference from a copy that was equal at `osn`, and has since made
 * this progress. */
bool map_covers(struct store *store, uint64_t osn, const struct progress *progress);

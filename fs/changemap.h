/* The resync snapshot: which rows and blocks have changed since it was taken. Taking it costs
 * nothing; a file's part comes into being at its first change. It preserves no data, and is
 * durable together with the changes that it describes. It belongs to the store's thread. */
#pragma once

#include "fs/store.h"

/* From now on store_apply marks what it touches. Anything marked before is forgotten. */
void changemap_start(struct store *store);
/* Stops, and forgets all marks, in constant time. */
void changemap_stop(struct store *store);
bool changemap_active(const struct store *store);
/* Promises that no change after `osn` has reached the peer in any way, so rows and files that came
 * and went since then need no mark. An earlier promise that still stands is kept. */
void changemap_set_unseen(struct store *store, uint64_t osn);
/* Withdraws the promise, before anything is sent. So do starting the map and opening the store. */
void changemap_set_seen(struct store *store);

/* These mark by hand, with the applied OSN as the stamp. The key is one of the namespace: the
 * caller checks a peer's. A range of any length costs little. */
void changemap_mark_row(struct store *store, struct bytes key);
void changemap_mark_blocks(struct store *store, file_id file, uint64_t block, uint64_t count);

struct marked_row {
    struct bytes key; /* lives as long as a `struct row` */
    uint64_t stamp;   /* no change to it has a higher OSN */
};

struct marked_blocks {
    file_id file;
    uint64_t block, count;
    uint64_t stamp; /* no change to them has a higher OSN; nearby blocks may share a stamp */
};

/* The first marked row strictly after `key`, which may be empty. -ENOENT at the end. */
int changemap_next_row(struct store *store, struct bytes key, struct marked_row *marked);
/* The first run of marked blocks at or after this place, by FileId and then block. A run that
 * starts earlier is cut to start here. -ENOENT at the end. */
int changemap_next_blocks(struct store *store, file_id file, uint64_t block,
                          struct marked_blocks *marked);

void changemap_clear_row(struct store *store, struct bytes key);
/* Clears a run that changemap_next_blocks just gave, or a leading part of it. */
void changemap_clear_blocks(struct store *store, const struct marked_blocks *marked);

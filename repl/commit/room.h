/* The pair's space. A secondary tells how much room it has, and its primary admits no more new data
 * than that. So a full datastore refuses writes, and keeps both copies. No I/O of its own. */
#pragma once

#include "base/wire.h"
#include "fs/store.h"

/* All zero at the start of a stream. */
struct pair_room {
    uint64_t stream_bytes; /* the most that the changes in this stream so far can take */

    /* The secondary's last report: sent, or received. */
    bool reported;
    bool regains; /* it is still freeing what was deleted */
    uint64_t total_bytes, free_bytes, placeable_bytes;
    uint64_t counted_bytes; /* its `stream_bytes` then */
    uint64_t measured_ms;
};

/* Adds a change to the stream. */
void room_count(struct pair_room *room, struct bytes change);

/* The secondary's part: sends a report if one is due. */
void room_tell(struct pair_room *room, struct store *store, struct wire *wire, uint64_t now_ms);

int room_receive(struct pair_room *room, struct reader *body);
/* Keeps the store within what the secondary has at least, once it has all changes so far. */
void room_limit_store(const struct pair_room *room, struct store *store);
/* Whether the next report may show room for so much, where there is none now. */
bool room_may_come(const struct pair_room *room, uint64_t bytes);
/* Makes the primary's own figures those of the pair. */
void room_limit_space(const struct pair_room *room, struct disk_space *space);

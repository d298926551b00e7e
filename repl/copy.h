/* What this copy remembers of itself. It is the only writer of the meta, and nothing is acted on
 * before it is durable. A write that fails fails the copy; a function that returns bool says so. */
#pragma once

#include "repl/parts.h"

struct local_copy {
    struct superblock *superblock;
    struct meta meta;
    bool meta_changed; /* since it was last announced */
    uint64_t settings_changed_ms;
    bool failed; /* for the rest of this run */
    struct error failure;
};

int copy_read_meta(struct replica *replica, struct error *error);
void copy_close_meta(struct replica *replica);
/* The storage cannot be trusted any more. Safe from any callback. */
void copy_fail(struct replica *replica, const struct error *error);
/* Calls `changed`. */
void copy_announce(struct replica *replica);
/* Writes the meta as it is, to show that the disk takes it. */
void copy_rewrite(struct replica *replica);

/* The `persist` of the role rules. A primary of a higher rank begins an epoch in the history. */
bool copy_persist_role(void *context, const struct role_record *next, const char *reason);
bool copy_adopt_settings(struct replica *replica, const struct settings *settings);

/* The peer. The first two need the session to have ended. */

bool copy_pair(struct replica *replica, const char *address, const struct settings *settings);
/* Unless it keeps its identity, the copy becomes a directory of its own, and must not serve now. */
bool copy_unpair(struct replica *replica, bool keeps_identity);
/* A copy has called. If it is the known peer, at a new address, it has moved. */
void copy_note_caller(struct replica *replica, const struct replica_peer *peer);
/* A session with this copy is established, so it is the peer. */
void copy_note_peer(struct replica *replica, const struct replica_peer *peer, bool dialed);

/* The state of the content */

/* The secondary's older copy is durable, and patches may now change the store. */
bool copy_begin_resync(struct replica *replica, bool diverged);
/* The older copy is back in the store. */
void copy_note_resync_undone(struct replica *replica);
/* The secondary is whole, and has the history of the primary of this rank. */
bool copy_follow(struct replica *replica, const struct history *history, struct rank rank);
bool copy_discard_diverged(struct replica *replica);
/* The log has lost records. The copy gives up its role. */
void copy_note_damage(struct replica *replica);
void copy_note_tear(struct replica *replica, uint64_t osn);
/* Whatever a torn batch took from this log, the peer has now supplied or set aside. */
void copy_forget_tear(struct replica *replica);
/* See struct meta; zero takes it back. */
bool copy_set_promoting_osn(struct replica *replica, uint64_t osn);

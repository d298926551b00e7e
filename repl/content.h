/* Opens the store and the log, recovers them after a crash, and sees to their upkeep. */
#pragma once

#include "repl/parts.h"

struct content {
    bool log_void;          /* the log is damaged, and is reset once its good part is destaged */
    uint64_t inherited_osn; /* clients may know of the records up to here: apply before serving */
    uint64_t destaged_ms;
    uint64_t resync_sent_bytes;
};

/* After an error too, content_close frees what was opened. */
int content_open(struct replica *replica, struct error *error);
int content_recover(struct replica *replica, struct error *error);
void content_close(struct replica *replica);

/* Resets a void log, and destages what has waited for long. Not for a copy that has failed. */
void content_tend(struct replica *replica);
/* Whether no I/O is in flight. */
bool content_idle(const struct replica *replica);
/* Starts the change map of a paired copy, unless it is running. */
void content_track_changes(struct replica *replica);
void content_inherit(struct replica *replica, uint64_t osn);

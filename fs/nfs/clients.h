/* The replicated list of a directory's client connections. A client whose call the old primary
 * acknowledged in TCP waits in silence for a minute, so the new primary tickles each one on the
 * list. The directory's thread only. */
#pragma once

#include "fs/nfs/call.h"

struct clients {
    struct loop *loop;
    struct fs *fs;
    struct list all;
    size_t count;
    struct timer tickle, sweep;
    unsigned tickle_round;
    bool told_of_failure;

    bool busy; /* `request` is with the file system */
    bool sweep_due;
    struct fs_request request;
    struct buffer notes;
};

/* Loads the list, and tickles those on it whose server address is ours by then. */
void clients_start(struct clients *clients, struct loop *loop, struct fs *fs);
void clients_stop(struct clients *clients);
void clients_update(struct clients *clients, const struct ends *ends, bool connected);
/* Starts the rounds of tickles afresh. */
void clients_tickle(struct clients *clients);

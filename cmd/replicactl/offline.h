/* Opens a copy while no daemon runs, and changes nothing in it. */
#pragma once

#include "base/loop.h"
#include "repl/replica.h"

struct offline {
    int lock_fd; /* keeps a daemon from starting meanwhile */
    struct loop *loop;
    struct replica_storage storage;
    struct inspection inspection;
};

/* -EBUSY: a daemon holds the state folder. -ENOENT: there is no such directory. */
int offline_open(const char *state, const char *name, struct offline *offline, struct error *error);
/* A copy that a rebuild has set aside. The daemon may be running. */
int offline_open_retired(const char *state, const char *name, struct offline *offline,
                         struct error *error);
void offline_close(struct offline *offline);

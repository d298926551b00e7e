/* Registration with the machine's rpcbind, for where we cannot be the portmapper ourselves. rpcbind
 * forgets it when it restarts, and other programs overwrite it, so each refresh reads it back and
 * repairs it, on a worker thread. It takes no program away from another server. */
#pragma once

#include "base/host.h"
#include "fs/nfs/rpc/program.h"

/* From best to worst. */
enum registration_state {
    REGISTRATION_COMPLETE, /* or none is wanted */
    REGISTRATION_TAKEN,
    REGISTRATION_REFUSED,
    REGISTRATION_NO_RPCBIND,
};

struct registration_outcome {
    enum registration_state state;
    size_t taken; /* for REGISTRATION_TAKEN: the first program in the table that is */
};

/* Set the first two, and zero the rest. It belongs to the host's thread. */
struct registration {
    struct host *host;
    const struct rpc_program *const *programs;
    bool closing;
    uint16_t wanted_port;
    bool required; /* a missing rpcbind is a problem, not just the way that this machine is run */
    unsigned absences; /* refreshes in a row that found no rpcbind */
    struct registration_outcome outcome;
    const char *_Atomic problem; /* for any thread: a constant text, or NULL */

    bool busy; /* the job has what follows */
    struct job job;
    uint16_t next_port, port;
    struct registration_outcome found;
    bool added;
};

/* A port of zero withdraws the registration. */
void registration_want(struct registration *registration, uint16_t port);
/* Does nothing while one is under way. */
void registration_refresh(struct registration *registration);
/* Withdraws it and waits. Set `closing` first, and let the host finish its jobs. */
void registration_end(struct registration *registration);
/* Whether an rpcbind runs, with or without port 111. Does not block. */
bool rpcbind_is_running(void);

/* These are for a program's `may_displace`, and give zero if there is no port. */
uint16_t rpcbind_port_in(const RPCB *mapping, const struct netconfig *transport);
uint16_t rpcbind_mapped_port(const struct rpcbind_listing *listing, uint32_t number,
                             uint32_t version);

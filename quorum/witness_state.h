/* The registers of a replica-witness, on disk. It belongs to its host's thread. */
#pragma once

#include "base/disk.h"
#include "quorum/witness.h"

#define WITNESS_REGISTERS_MAX 65536

struct witness_state;

/* The caller owns this until `done`. */
struct witness_call {
    struct witness_request request;
    /* Perhaps from within witness_state_call. With 0, what `reply` shows is durable. */
    void (*done)(struct witness_call *call, int result);
    struct witness_reply reply;
    struct list link; /* the state's */
};

struct witness_state_config {
    struct host *host;
    struct disk *disk;
    unsigned registers_max; /* past this, a swap that needs a new register does not happen */
    void *context;
    /* A write has failed, so what the disk holds is unknown. Every later call fails. */
    void (*failed)(void *context, const struct error *error);
};

/* An empty folder gets a new identity. -EBADMSG: something is damaged or missing. Blocks. */
int witness_state_open(const struct witness_state_config *config, struct witness_state **state,
                       struct error *error);
/* Only when the host will complete no further job. */
void witness_state_close(struct witness_state *state);
/* The calls for one directory run in order; a write holds up no other directory. While the disk
 * hangs, calls fail. */
void witness_state_call(struct witness_state *state, struct witness_call *call);
unsigned witness_state_registers(const struct witness_state *state);

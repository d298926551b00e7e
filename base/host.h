/* What code without I/O of its own gets from its surroundings: the daemon or the simulator.
 * A host belongs to one thread, and all its callbacks run there. */
#pragma once

#include "base/id.h"
#include "base/list.h"

/* Blocking work. The caller owns the job and keeps it alive until `done`. */
struct job {
    void (*work)(struct job *job); /* on another thread, in any order with other jobs */
    void (*done)(struct job *job); /* afterwards on the host's thread, never from within `run` */
    struct list link;              /* the host's */
    void *owner;                   /* the host's */
};

struct host {
    /* Monotonic, never zero, and counts time spent suspended. */
    uint64_t (*now_us)(struct host *host);
    /* For file times and reports only: it may jump. */
    int64_t (*wall_ns)(struct host *host);
    void (*random)(struct host *host, void *bytes, size_t size);
    void (*run)(struct host *host, struct job *job);
};

static inline uint64_t host_now_ms(struct host *host)
{
    return host->now_us(host) / 1000;
}

static inline struct id host_new_id(struct host *host)
{
    struct id id;
    host->random(host, id.bytes, sizeof(id.bytes));
    return id;
}

/* Simulated time: a queue of events and the one source of chance. A seed decides a whole run. */
#pragma once

#include "tests/support/random.h"

/* What events belong to, such as a thread. All zero is a running one. */
struct actor {
    uint64_t incarnation;     /* raising it cancels all its events */
    uint64_t frozen_until_us; /* its events wait until then */
};

struct world_event;

struct world {
    struct random random;
    uint64_t now_us;
    struct world_event *events; /* a heap */
    size_t count, capacity;
    uint64_t scheduled;
};

void world_init(struct world *world, uint64_t seed);
void world_destroy(struct world *world);
/* `actor` may be NULL, and must outlive the event otherwise. */
void world_after(struct world *world, struct actor *actor, uint64_t delay_us,
                 void (*fire)(void *context), void *context);
/* Runs the next event, if it is due by `limit_us`. */
bool world_step(struct world *world, uint64_t limit_us);
/* Runs events until there is none. */
void world_settle(struct world *world);
/* Runs the events of the next `duration_us`, and moves the clock to its end. */
void world_run(struct world *world, uint64_t duration_us);
/* A delay that is mostly near `usual_us`, and now and then up to thirty times that. */
uint64_t world_latency(struct world *world, uint64_t usual_us);

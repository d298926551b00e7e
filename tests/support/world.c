#include "tests/support/world.h"

#include <stdlib.h>

struct world_event {
    uint64_t due_us, order;
    struct actor *actor;
    uint64_t incarnation;
    void (*fire)(void *context);
    void *context;
};

void world_init(struct world *world, uint64_t seed)
{
    *world = (struct world){.random = {seed}};
    world->random.state = random_next(&world->random);
}

void world_destroy(struct world *world)
{
    free(world->events);
    *world = (struct world){0};
}

static bool precedes(const struct world_event *left, const struct world_event *right)
{
    return left->due_us != right->due_us ? left->due_us < right->due_us
                                         : left->order < right->order;
}

static void push(struct world *world, struct world_event event)
{
    if (world->count == world->capacity) {
        world->capacity = MAX(64, 2 * world->capacity);
        world->events = xrealloc(world->events, world->capacity * sizeof(event));
    }
    event.order = world->scheduled++;
    size_t at = world->count++;
    for (; at > 0 && precedes(&event, &world->events[(at - 1) / 2]); at = (at - 1) / 2)
        world->events[at] = world->events[(at - 1) / 2];
    world->events[at] = event;
}

static struct world_event pop(struct world *world)
{
    struct world_event *events = world->events;
    struct world_event first = events[0];
    struct world_event last = events[--world->count];
    size_t at = 0;
    for (size_t child = 1; child < world->count; at = child, child = 2 * at + 1) {
        if (child + 1 < world->count && precedes(&events[child + 1], &events[child]))
            child++;
        if (!precedes(&events[child], &last))
            break;
        events[at] = events[child];
    }
    events[at] = last;
    return first;
}

void world_after(struct world *world, struct actor *actor, uint64_t delay_us,
                 void (*fire)(void *context), void *context)
{
    push(world, (struct world_event){.due_us = world->now_us + delay_us,
                                     .actor = actor,
                                     .incarnation = actor != NULL ? actor->incarnation : 0,
                                     .fire = fire,
                                     .context = context});
}

bool world_step(struct world *world, uint64_t limit_us)
{
    while (world->count > 0 && world->events[0].due_us <= limit_us) {
        struct world_event event = pop(world);
        if (event.actor != NULL && event.actor->incarnation != event.incarnation)
            continue;
        if (event.actor != NULL && event.actor->frozen_until_us > event.due_us) {
            /* A thread that thaws finds what has piled up in any order. */
            event.due_us = event.actor->frozen_until_us + random_below(&world->random, 50);
            push(world, event);
            continue;
        }
        world->now_us = MAX(world->now_us, event.due_us);
        event.fire(event.context);
        return true;
    }
    return false;
}

void world_settle(struct world *world)
{
    while (world_step(world, UINT64_MAX))
        continue;
}

void world_run(struct world *world, uint64_t duration_us)
{
    uint64_t end_us = world->now_us + duration_us;
    while (world_step(world, end_us))
        continue;
    world->now_us = end_us;
}

uint64_t world_latency(struct world *world, uint64_t usual_us)
{
    uint64_t factor = random_percent(&world->random, 3) ? 30 : 2;
    return random_between(&world->random, usual_us / 4, usual_us * factor);
}

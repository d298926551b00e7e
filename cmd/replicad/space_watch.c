#include "cmd/replicad/space_watch.h"

#include "cmd/replicad/directory.h"

#define INTERVAL_MS 2000
/* A better level must last so long, or a datastore at a threshold would crowd out other events. */
#define STEADY_MS 60000

static void announce(struct directory *directory, const struct space_status *space, uint64_t now_ms)
{
    struct space_watch *watch = &directory->space_watch;
    if (space->level >= watch->announced)
        watch->short_ms = now_ms;
    if (space->level == watch->announced ||
        (space->level < watch->announced && now_ms < watch->short_ms + STEADY_MS))
        return;
    watch->announced = space->level;
    watch->short_ms = now_ms;
    events_add(&directory->node->events, directory->name, "%s",
               space->level == SPACE_OK ? "the datastore has room again" : space->problem.text);
}

void space_watch_step(struct directory *directory)
{
    uint64_t now_ms = clock_now_ms();
    struct space_status space;
    if (now_ms < directory->space_watch.due_ms || directory->draft)
        return;
    directory->space_watch.due_ms = now_ms + INTERVAL_MS;
    if (!replica_space(directory->replica, &space))
        return;
    announce(directory, &space, now_ms);
    if (!trend_is_due(&directory->trend, now_ms))
        return;
    pthread_mutex_lock(&directory->mutex);
    trend_add(&directory->trend, (struct trend_point){now_ms, space.used_bytes});
    pthread_mutex_unlock(&directory->mutex);
}

#include "cmd/replicad/http/history.h"

#include "cmd/replicad/directory.h"

#define EVENTS_SHOWN 30

static json_t *recent_events(struct node *node, const char *name)
{
    json_t *events = json_array();
    struct event event = {0};
    for (size_t i = 0; i < EVENTS_KEPT && events_next(&node->events, event.number, 0, &event);
         i++) {
        if (event.directory[0] != '\0' && strcmp(event.directory, name) != 0)
            continue;
        if (json_array_size(events) == EVENTS_SHOWN)
            json_array_remove(events, 0);
        json_array_append_new(events, event_json(&event));
    }
    return events;
}

json_t *history_json(struct node *node, const char *name)
{
    struct directory *directory = node_find(node, name, NULL);
    if (directory == NULL)
        return NULL;
    pthread_mutex_lock(&directory->mutex);
    struct trend trend = directory->trend;
    pthread_mutex_unlock(&directory->mutex);
    node_release(node, directory);

    json_t *used = json_array();
    for (const struct trend_point *point = trend.points; point < trend.points + trend.count;
         point++)
        json_array_append_new(used,
                              json_pack("[II]", (json_int_t)(point->time_ms - node->started_ms),
                                        (json_int_t)point->used_bytes));
    return json_pack("{so so}", "used", used, "events", recent_events(node, name));
}

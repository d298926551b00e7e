/* The node's recent decisions, for the log and for `replicactl events`. Any thread. */
#pragma once

#include <jansson.h>
#include <pthread.h>

#include "base/error.h"
#include "cmd/common/layout.h"

#define EVENTS_KEPT 1024

struct event {
    uint64_t number; /* counts from 1 */
    struct timespec time;
    char directory[DIRECTORY_NAME_SIZE]; /* empty if it is about the node */
    const char *role, *state;            /* constant text; set for a change of state */
    bool serving;                        /* likewise */
    char text[ERROR_TEXT_SIZE];
};

struct events {
    pthread_mutex_t mutex;
    pthread_cond_t added;
    uint64_t count;
    struct event ring[EVENTS_KEPT];
};

void events_init(struct events *events);
void events_add(struct events *events, const char *directory, const char *format, ...)
    PRINTF_LIKE(3);
void events_add_state(struct events *events, const char *directory, const char *role,
                      const char *state, bool serving);
/* The oldest event kept after number `after`. False if none comes within the time. */
bool events_next(struct events *events, uint64_t after, uint64_t timeout_ms, struct event *event);
json_t *event_json(const struct event *event);

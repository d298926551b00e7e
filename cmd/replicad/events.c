#include "cmd/replicad/events.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/log.h"
#include "cmd/common/control.h"
#include "cmd/replicad/loop_thread.h"

void events_init(struct events *events)
{
    pthread_mutex_init(&events->mutex, NULL);
    pthread_cond_init(&events->added, NULL);
    events->count = 0;
}

static void add(struct events *events, const char *directory, struct event *event)
{
    text_copy(event->directory, sizeof(event->directory), directory);
    clock_gettime(CLOCK_REALTIME, &event->time);
    log_info("%s%s%s", directory, *directory != '\0' ? ": " : "", event->text);
    pthread_mutex_lock(&events->mutex);
    event->number = ++events->count;
    events->ring[event->number % EVENTS_KEPT] = *event;
    pthread_cond_broadcast(&events->added);
    pthread_mutex_unlock(&events->mutex);
}

void events_add(struct events *events, const char *directory, const char *format, ...)
{
    struct event event = {0};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(event.text, sizeof(event.text), format, arguments);
    va_end(arguments);
    add(events, directory, &event);
}

void events_add_state(struct events *events, const char *directory, const char *role,
                      const char *state, bool serving)
{
    struct event event = {.role = role, .state = state, .serving = serving};
    snprintf(event.text, sizeof(event.text), "now %s, %s, %s", role, state,
             serving ? "serving" : "not serving");
    add(events, directory, &event);
}

bool events_next(struct events *events, uint64_t after, uint64_t timeout_ms, struct event *event)
{
    struct timespec deadline = clock_after(timeout_ms);
    pthread_mutex_lock(&events->mutex);
    while (events->count <= after &&
           pthread_cond_clockwait(&events->added, &events->mutex, CLOCK_MONOTONIC, &deadline) == 0)
        continue;
    bool found = events->count > after;
    if (found) {
        uint64_t dropped = events->count - MIN(events->count, EVENTS_KEPT);
        *event = events->ring[(MAX(after, dropped) + 1) % EVENTS_KEPT];
    }
    pthread_mutex_unlock(&events->mutex);
    return found;
}

json_t *event_json(const struct event *event)
{
    char seconds[32], time[48];
    struct tm parts;
    strftime(seconds, sizeof(seconds), "%Y-%m-%dT%H:%M:%S", gmtime_r(&event->time.tv_sec, &parts));
    snprintf(time, sizeof(time), "%s.%03dZ", seconds, (int)(event->time.tv_nsec / 1000000));
    return json_pack("{sI ss so so so so so}", "number", (json_int_t)event->number, "time", time,
                     "directory", json_text_or_null(event->directory), "role",
                     json_text_or_null(event->role), "state", json_text_or_null(event->state),
                     "serving", event->state != NULL ? json_boolean(event->serving) : json_null(),
                     "text", json_text(event->text));
}

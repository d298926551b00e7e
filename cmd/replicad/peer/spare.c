#include "cmd/replicad/peer/spare.h"

#include "base/resolver.h"
#include "base/units.h"
#include "cmd/replicad/control/preflight.h"

#define RETRY_MS 2000

static bool is_overdue(const struct replica_status *status, const struct settings *settings)
{
    return settings->spare[0] != '\0' && status->serving && status->paired && !status->connected &&
           status->peer_absent_ms >= settings->replace_after_ms;
}

static void replace(struct directory *directory, const struct report *report)
{
    struct events *events = &directory->node->events;
    const char *spare = report->settings.spare;
    struct preflight preflight = {.peer = spare, .settings = "spare=none", .replacing = true};
    struct error error = {0};
    char absence[UNITS_TEXT_SIZE];
    if (preflight_run(directory, &preflight, &error) == 0)
        events_add(events, directory->name, "the spare at %s replaces the peer at %s, gone for %s",
                   spare, report->status.peer.address,
                   duration_describe(report->status.peer_absent_ms, absence));
    else if (strcmp(error.text, directory->replace_failure.text) != 0)
        events_add(events, directory->name, "cannot bring in the spare yet: %s", error.text);
    directory->replace_failure = error;
}

static void attempt(void *argument)
{
    struct directory *directory = argument;
    struct report report;
    if (directory_report(directory, &report, NULL) == 0 &&
        is_overdue(&report.status, &report.settings))
        replace(directory, &report);
    directory->replace_at_ms = clock_now_ms() + RETRY_MS;
    node_release(directory->node, directory);
}

void spare_consider(struct directory *directory)
{
    /* The spare is first dialled when something has failed, which may be the name server. */
    resolver_prefetch_text(replica_settings(directory->replica)->spare);
    if (directory->stopping ||
        !is_overdue(&directory->status, replica_settings(directory->replica)) ||
        clock_now_ms() < directory->replace_at_ms)
        return;
    directory->replace_at_ms = UINT64_MAX;
    node_hold(directory->node, directory);
    if (!node_spawn(directory->node, attempt, directory)) {
        directory->replace_at_ms = clock_now_ms() + RETRY_MS;
        node_release(directory->node, directory);
    }
}

#include "cmd/replicad/sharing_json.h"

#include "base/units.h"
#include "cmd/common/control.h"

json_t *snapshot_summary_json(const struct snapshot_summary *summary)
{
    uint64_t period = summary->period_seconds;
    return json_pack("{so so sI so so}", "name", json_text(summary->name), "path",
                     json_text(summary->path[0] != '\0' ? summary->path : "/"), "time",
                     (json_int_t)(summary->time_ns / NS_PER_SECOND), "bytes",
                     json_count(summary->bytes), "period_seconds",
                     period != 0 ? json_count(period) : json_null());
}

json_t *sharing_status_json(const struct sharing_status *status)
{
    json_t *largest = json_array();
    for (size_t i = 0; i < status->largest_count; i++)
        json_array_append_new(largest, snapshot_summary_json(&status->largest[i]));
    return json_pack("{so so so sb so}", "count", json_count(status->snapshots), "held_bytes",
                     json_count(status->held_bytes), "shared_bytes",
                     json_count(status->shared_bytes), "freeing", status->freeing, "largest",
                     largest);
}

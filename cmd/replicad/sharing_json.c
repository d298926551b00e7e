#include "cmd/replicad/sharing_json.h"

#include <string.h>
#include <sys/stat.h>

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

/* JSON cannot hold a path that is not UTF-8, so a program also gets the bytes of such a one. */
static void set_path(json_t *object, const char *key, const char *hex_key, const char *path)
{
    json_t *text = json_text(*path != '\0' ? path : "/");
    bool exact = *path == '\0' || strcmp(json_string_value(text), path) == 0;
    json_object_set_new(object, key, text);
    if (!exact)
        json_object_set_new(object, hex_key, json_path(path));
}

static const char *type_name(uint32_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "folder";
    return S_ISLNK(mode) ? "symlink" : "special";
}

json_t *tree_change_json(const struct tree_change *change)
{
    static const char *const kinds[] = {[TREE_ADDED] = "added",
                                        [TREE_REMOVED] = "removed",
                                        [TREE_RENAMED] = "renamed",
                                        [TREE_CHANGED] = "changed"};
    json_t *ranges = json_array();
    for (size_t i = 0; i < change->range_count; i++) {
        json_array_append_new(ranges, json_count(change->ranges[i].offset));
        json_array_append_new(ranges, json_count(change->ranges[i].length));
    }
    json_t *object = json_pack("{so}", "ranges", ranges);
    if (change->continued)
        return object;
    json_object_set_new(object, "change", json_string(kinds[change->kind]));
    set_path(object, "path", "path_hex", change->path);
    if (change->kind == TREE_RENAMED)
        set_path(object, "old_path", "old_path_hex", change->old_path);
    json_object_update_new(object, json_pack("{ss so so}", "type", type_name(change->mode), "size",
                                             json_count(change->size), "old_size",
                                             json_count(change->old_size)));
    return object;
}

/* Paths for files in snapshots, and for layers. */
#include "fs/posix/entry.h"
#include "fs/posix/sharing/layer.h"
#include "fs/posix/sharing/past.h"

#define SEARCH_COST_MAX 10000

static int path_in_snapshot(struct view *view, const struct catalog_entry *entry, file_id file,
                            struct buffer *path)
{
    struct past past;
    size_t start = path->size;
    if (entry->summary.name[0] == '\0')
        return -ENOENT;
    put_raw(path, "/" SNAPSHOT_FOLDER_NAME "/", strlen(SNAPSHOT_FOLDER_NAME) + 2);
    put_raw(path, entry->summary.name, strlen(entry->summary.name));
    int result = entry_path(past_open(&past, view, entry->number, NULL), file, path);
    past_close(&past);
    path->size = result == 0 ? path->size : start;
    return result;
}

/* That of a live file that holds it, or of one in a snapshot, or else that of its first child. */
static int path_of_layer(struct view *view, file_id layer, struct buffer *path)
{
    struct pass pass = {.view = view};
    struct catalog_entry entry;
    struct holder holder = {.layer = layer};
    while (pass.cost < SEARCH_COST_MAX && holder_seek(&pass, &holder)) {
        if (holder.kind == HOLDER_RANGE) {
            holder = (struct holder){.layer = holder.who};
            continue;
        }
        if (holder.kind == HOLDER_FILE ? entry_path(view, holder.who, path) == 0
                                       : catalog_by_number(&pass, holder.which, &entry) &&
                                             path_in_snapshot(view, &entry, holder.who, path) == 0)
            return 0;
        holder.end++;
    }
    return pass.failure != 0 ? pass.failure : -ENOENT;
}

int posix_path(struct view *view, file_id file, struct buffer *path)
{
    struct catalog_entry entry;
    if (file_is_in_snapshot(file))
        return catalog_by_slot(&(struct pass){.view = view}, slot_of(file), &entry)
                   ? path_in_snapshot(view, &entry, file_own_id(file), path)
                   : -ENOENT;
    int result = entry_path(view, file, path);
    return result == -ENOENT ? path_of_layer(view, file, path) : result;
}

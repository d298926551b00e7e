#include "repl/commit/marker.h"

#include <stdlib.h>

#include "repl/checkpoint.h"
#include "repl/tick.h"

struct marker_request {
    struct fs_request request;
    struct list link;
};

static struct markers *own(struct replica *replica)
{
    return (struct markers *)replica->markers;
}

void markers_init(struct replica *replica)
{
    list_init(&own(replica)->submitted);
}

static void marked(struct fs_request *request)
{
    struct marker_request *marker = container_of(request, struct marker_request, request);
    list_remove(&marker->link);
    free(marker);
}

void marker_submit(struct replica *replica, enum marker kind, uint64_t tag)
{
    struct marker_request *marker = xzalloc(sizeof(*marker));
    marker->request = (struct fs_request){
        .op = FS_MARK, .caller.permitted = true, .flags = kind, .offset = tag, .done = marked};
    list_append(&own(replica)->submitted, &marker->link);
    replica->service.fs.submit(&replica->service.fs, &marker->request);
}

size_t markers_count(const struct replica *replica)
{
    size_t count = 0;
    list_each (link, &replica->markers->submitted)
        count++;
    return count;
}

void marker_applied(struct replica *replica, uint64_t osn, struct bytes change)
{
    struct reader reader = reader_of(change);
    struct item item;
    if (!change_next(&reader, &item) || item.kind != ITEM_MARKER)
        return;
    pipeline_tell_commit(&replica->pipeline);
    if (item.marker == MARKER_VERIFY)
        integrity_marker(replica->integrity, item.tag, replica_is_primary(replica));
    else
        checkpoint_marker_applied(replica, item.tag, osn);
    replica_attend(replica);
}

void markers_free(struct replica *replica)
{
    while (!list_empty(&own(replica)->submitted))
        free(container_of(list_shift(&own(replica)->submitted), struct marker_request, link));
}

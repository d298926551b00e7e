/* Markers: records that change nothing, and give both copies one OSN to act at. */
#include <stdlib.h>

#include "repl/internal.h"

struct marker_request {
    struct fs_request request;
    struct list link;
};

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
    list_append(&replica->markers, &marker->link);
    replica->service.fs.submit(&replica->service.fs, &marker->request);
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
    else if (replica_is_primary(replica))
        standby_marked(replica, item.tag, osn);
    else
        standby_checkpoint(replica, osn);
    replica_attend(replica);
}

void markers_free(struct replica *replica)
{
    while (!list_empty(&replica->markers))
        free(container_of(list_shift(&replica->markers), struct marker_request, link));
}

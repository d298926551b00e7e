/* A request on the control socket. Each runs on a helper thread of its own, so it may block. */
#pragma once

#include "cmd/common/control.h"
#include "cmd/replicad/directory.h"
#include "fs/tree/access.h"

struct control_request {
    struct node *node;
    struct control_line line;
    json_t *body;
    const char *name;            /* of the directory, checked; empty if there is none */
    struct directory *directory; /* held; NULL if the request needs none */
    json_t *data;                /* of the reply; an object */
    struct error error;
    struct tree_totals totals; /* of an import or export */
    uint64_t progress_ms;
};

/* Takes over the connection, and answers it on a new thread. Any thread. */
void control_request_start(struct node *node, int fd);

/* Sets the line that replicactl prints on success. Returns 0. */
int control_request_say(struct control_request *control, const char *format, ...) PRINTF_LIKE(2);
/* Takes over `notice`. */
int control_request_notify(struct control_request *control, json_t *notice);
/* Whether the client has gone or the node is stopping. */
bool control_request_abandoned(struct control_request *control);
/* Takes over a notice of progress, and sends it if one is due. */
void control_request_offer(struct control_request *control, json_t *notice);
/* Sends the totals now and then. -ECANCELED once abandoned. */
int control_request_progress(struct control_request *control);

/* Stops the request's directory, whose name is claimed, and sets its copy aside as `retired`. */
int request_retire_copy(struct control_request *control, struct path *retired);

int request_checkpoint(struct control_request *control);
int request_clone(struct control_request *control);
int request_create(struct control_request *control);
int request_destroy(struct control_request *control);
int request_discard(struct control_request *control);
int request_events(struct control_request *control);
int request_export(struct control_request *control);
int request_get(struct control_request *control);
int request_limit(struct control_request *control);
int request_load(struct control_request *control);
int request_locks(struct control_request *control);
int request_move(struct control_request *control);
int request_pair(struct control_request *control);
int request_promote(struct control_request *control);
int request_rebuild(struct control_request *control);
int request_reload(struct control_request *control);
int request_resync(struct control_request *control);
int request_set(struct control_request *control);
int request_snapshot_create(struct control_request *control);
int request_snapshot_delete(struct control_request *control);
int request_snapshot_diff(struct control_request *control);
int request_snapshot_export(struct control_request *control);
int request_snapshot_list(struct control_request *control);
int request_snapshot_restore(struct control_request *control);
int request_standby(struct control_request *control);
int request_status(struct control_request *control);
int request_switchover(struct control_request *control);
int request_unpair(struct control_request *control);
int request_users(struct control_request *control);
int request_verify(struct control_request *control);

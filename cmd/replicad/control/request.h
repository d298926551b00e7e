/* A request on the control socket. Each runs on a helper thread of its own, so it may block. */
#pragma once

#include "cmd/common/control.h"
#include "cmd/replicad/directory.h"
#include "fs/tree/access.h"

struct session {
    struct node *node;
    struct control_line line;
    json_t *request;
    const char *name;            /* of the directory, checked; empty if there is none */
    struct directory *directory; /* held; NULL if the request needs none */
    json_t *data;                /* of the reply; an object */
    struct error error;
    struct tree_totals totals; /* of an import or export */
    uint64_t progress_ms;
};

/* Takes over the connection, and answers it on a new thread. Any thread. */
void session_start(struct node *node, int fd);

/* Sets the line that replicactl prints on success. Returns 0. */
int session_say(struct session *session, const char *format, ...) PRINTF_LIKE(2);
/* Takes over `notice`. */
int session_notify(struct session *session, json_t *notice);
/* Whether the client has gone or the node is stopping. */
bool session_abandoned(struct session *session);
/* Sends the totals now and then. -ECANCELED once abandoned. */
int session_progress(struct session *session);

int request_checkpoint(struct session *session);
int request_create(struct session *session);
int request_destroy(struct session *session);
int request_discard(struct session *session);
int request_events(struct session *session);
int request_export(struct session *session);
int request_get(struct session *session);
int request_locks(struct session *session);
int request_pair(struct session *session);
int request_promote(struct session *session);
int request_rebuild(struct session *session);
int request_reload(struct session *session);
int request_resync(struct session *session);
int request_set(struct session *session);
int request_standby(struct session *session);
int request_status(struct session *session);
int request_switchover(struct session *session);
int request_unpair(struct session *session);
int request_verify(struct session *session);

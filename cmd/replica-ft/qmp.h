/* A client of QEMU's machine protocol, and what QEMU's events have told. One thread. */
#pragma once

#include "cmd/common/control.h"

struct qmp {
    struct control_line line;
    int timeout_ms;
    int64_t serial;

    bool closed; /* QEMU has exited, or talks nonsense */
    int64_t major, minor, micro;
    bool powered_off; /* by the guest itself */
    bool colo_ended;
    bool resumed;     /* the user clears these two */
    bool disk_failed; /* QEMU has paused the guest for it */
};

/* Takes over the socket, and waits for QEMU to answer on it. */
int qmp_open(struct qmp *qmp, int fd, uint64_t timeout_ms, struct error *error);
void qmp_close(struct qmp *qmp);
/* Does not block. */
void qmp_take_events(struct qmp *qmp);

/* Each takes over `arguments`, which may be NULL, as may `value`. -ETIMEDOUT: the command may
 * still run. -EPIPE: closed. -EINVAL: QEMU has refused it. */
int qmp_call(struct qmp *qmp, const char *command, json_t *arguments, json_t **value,
             struct error *error);
/* Does not wait for the answer. */
void qmp_post(struct qmp *qmp, const char *command, json_t *arguments);
/* Gives QEMU a copy of the descriptor, under that name. */
int qmp_pass_fd(struct qmp *qmp, const char *name, int fd, struct error *error);

/* A QEMU process: the administrator's command, with our monitor, disks and network card added. It
 * dies with the thread that started it. The main thread's. */
#pragma once

#include "cmd/replica-ft/ft.h"
#include "cmd/replica-ft/qmp.h"

/* The names of our block nodes start with this. */
#define QEMU_DISK_PREFIX "ft-disk"

enum qemu_part {
    QEMU_GUEST,     /* on the directory */
    QEMU_SHADOW,    /* on the standby view, and waiting for a migration */
    QEMU_REHEARSAL, /* paused, on empty disks */
};

struct qemu {
    pid_t pid;
    struct qmp qmp;
    int migration_fd; /* blocks for the timeout at most; negative if there is none */
};

/* Sets ft->qemu, and connects its card to the gate, which drops all packets. */
int qemu_start(struct ft *ft, enum qemu_part part, struct error *error);
/* Kills it, if there is one. */
void qemu_end(struct ft *ft);

/* Begins the first migration, to or from `migration_fd`. */
int qemu_migrate(struct ft *ft, bool incoming, struct error *error);
void qemu_close_migration(struct qemu *qemu);
/* Has the primary send COLO_REQUEST soon, unless it has already. */
void qemu_prompt_checkpoint(struct qemu *qemu);
/* After qemu_close_migration, on either side: lets the guest run on by itself. -EAGAIN: call it
 * again soon. */
int qemu_leave_colo(struct qemu *qemu, struct error *error);
/* Moves a stopped shadow's disks from the view to the directory. */
int qemu_reopen_disks(struct ft *ft, struct error *error);

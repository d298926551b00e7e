/* What is checked before a guest runs. Each failure names its reason. The main thread's. */
#pragma once

#include "cmd/replica-ft/ft.h"

/* That the administrator's command has no option that replica-ft must choose, or cannot bear. */
int check_qemu_command(char *const *command, struct error *error);
/* Starts QEMU on empty disks, looks at what it has made, and takes trial checkpoints of it, with
 * this process in the shadow's place. Sets ft->fingerprint. */
int check_qemu(struct ft *ft, struct error *error);

/* These two need the directory mounted. */
int check_disks(const struct ft *ft, struct error *error);
/* A failover takes the whole directory back to a checkpoint, so it may hold nothing else. */
int check_directory_content(const struct ft *ft, struct error *error);

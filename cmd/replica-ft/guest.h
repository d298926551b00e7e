/* The guest's life on the node that serves. The main thread's. */
#pragma once

#include "cmd/replica-ft/ft.h"

/* With no guest here: passes the directory to a shadow that can continue it, which gives -EAGAIN,
 * or else boots it. -EINVAL: its set-up is refused. */
int guest_boot(struct ft *ft, struct error *error);
/* Runs the guest that was booted or taken over, with protection whenever that can be had. Returns
 * when it is no longer here. */
void guest_run(struct ft *ft);

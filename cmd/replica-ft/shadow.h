/* The guest's shadow, on the node that does not serve: a paused QEMU on the standby view. The main
 * thread's. */
#pragma once

#include "cmd/replica-ft/ft.h"

/* Keeps a shadow for the peer's guest until this node serves, replica-ft is to stop, or the guest
 * has powered off. Returns whether the shadow has become the guest. Otherwise no QEMU is left. */
bool shadow_run(struct ft *ft);

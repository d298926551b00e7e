/* The primary's side of protection: the first copy of the guest, and then its checkpoints. It
 * answers QEMU in the shadow's place, and so chooses when the guest pauses. The main thread's. */
#pragma once

#include "cmd/replica-ft/ft.h"

enum protection_end {
    PROTECTION_REFUSED, /* before anything had changed */
    PROTECTION_BROKEN,  /* the gate may hold, the fence name the shadow, and the guest be paused */
    PROTECTION_CURRENT, /* the same, but with a shadow that could continue */
};

/* Returns when the shadow or the guest is lost, or replica-ft is to stop. `error` says which. */
enum protection_end protect_guest(struct ft *ft, struct error *error);
/* QEMU has exited, the guest has powered off, or the directory has left this node. */
bool guest_has_ended(const struct ft *ft);

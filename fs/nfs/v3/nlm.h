/* NLM version 4 over the directory's lock table, and the reboot notices that free a client's locks.
 * An owner is a client's address, the name that it gives, the address of ours that it uses, and a
 * process number. A call that changes anything takes effect at most once. */
#pragma once

#include "fs/nfs/v3/v3.h"

/* The export is stopping: ends its lock requests. On the directory's thread. */
void nlm_end_waits(struct nfs_export *export);

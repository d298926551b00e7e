/* NFS 4.1 and 4.2, with sessions, and with no pNFS and no delegations.
 *
 * Clients, sessions and leases belong to the server's thread (registry.h). A directory keeps its
 * own replicated record of each client that uses it, with that client's opens and locks
 * (holders.h). A COMPOUND moves to the thread that its next operation needs (compound.h). */
#pragma once

#include "fs/nfs/export.h"

extern const struct nfs_program nfs4_program;

/* Before the server has an export. */
void v4_server_start(struct nfs_server *server);
/* On the server's thread, after its last export has stopped. */
void v4_server_stop(struct nfs_server *server);
/* After that thread has ended: until then calls still come, and find no session. */
void v4_server_free(struct nfs_server *server);

/* On the directory's thread: before the export is published, after that, and once it is withdrawn.
 */
void v4_export_start(struct nfs_export *shared);
void v4_export_load(struct nfs_export *shared);
void v4_export_stop(struct nfs_export *shared);

/* NFS version 3 and the programs that go with it: MOUNT, the lock manager (NLM), and the part of
 * the status monitor (NSM) through which a client tells of its reboot. */
#pragma once

#include "fs/nfs/export.h"
#include "fs/nfs/v3/callback.h"

extern const struct nfs_program nfs3_program, mount3_program, nlm4_program, nsm_program;

/* The server thread's. */
struct v3_server {
    struct callbacks callbacks;
};

/* The directory thread's. */
struct v3_export {
    struct list lock_waits; /* NLM's requests to the lock table, and its grants under way */
};

/* Before the server has an export. */
void v3_server_start(struct nfs_server *server);
/* On the server's thread, after its last export has stopped. */
void v3_server_stop(struct nfs_server *server);

/* On the directory's thread: before the export is published, and after it is withdrawn. */
void v3_export_start(struct nfs_export *export);
void v3_export_stop(struct nfs_export *export);

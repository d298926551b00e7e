/* A directory that is served over NFS: its handles, who may use it, and the way from the server's
 * thread to its own. */
#pragma once

#include "fs/nfs/access.h"
#include "fs/nfs/call.h"
#include "fs/nfs/rpc/clients.h"
#include "fs/nfs/state.h"

#define HANDLE_SIZE 28

struct nfs_export {
    /* Fixed. */
    struct nfs_server *server;
    char *name;
    struct id id;
    uint64_t serial; /* never zero, and never used again by this server */

    /* The server thread's. */
    struct access_rules rules;
    struct nfs_offer offer;
    struct list unrepeatable; /* calls in flight that have a retry id */

    pthread_mutex_t mutex;
    struct list inbox; /* tasks for the directory's thread, under the mutex */

    /* The directory thread's. */
    struct loop *loop;
    struct fs *fs;
    struct lock_table *locks;
    struct watch wakeup;
    bool stopping;
    struct clients clients;
    struct nfs_offer told_offer;
    struct v3_export *v3; /* opaque outside v3/ */
    struct v4_export *v4; /* likewise */
};

/* These four on the directory's thread, in this order. */
int export_new(struct nfs_server *server, const struct nfs_export_config *config,
               struct nfs_export **created, struct error *error);
/* Declares the directory, and lets calls reach it. */
void export_publish(struct nfs_export *export);
/* No further call reaches it, and those on their way are left unserved. */
void export_withdraw(struct nfs_export *export);
/* Every call that it took must have ended. */
void export_free(struct nfs_export *export);

/* A handle holds the directory's id and the FileId, so it is the same on both nodes. Any thread. */
span handle_encode(const struct nfs_export *export, file_id file, uint8_t handle[HANDLE_SIZE]);
span handle_encode_id(struct id directory, file_id file, uint8_t handle[HANDLE_SIZE]);
/* -EBADF if no replicafs made it. */
int handle_decode(span handle, struct id *directory, file_id *file);

/* The rest is for the server's thread. */

bool export_admits(const struct nfs_export *export, const union address *client);
/* Whether any export does. */
bool exports_admit(struct nfs_server *server, const union address *client);
/* Finds the export, if the call may use it. Otherwise -EACCES, FS_NOT_SERVING, -ENOPROTOOPT for a
 * version that it does not offer, or for a directory that is not declared, -ESTALE. */
int export_of_declaration(struct nfs_call *call, struct declaration *declaration,
                          struct nfs_export **export);
int export_of_id(struct nfs_call *call, struct id directory, struct nfs_export **export);
/* Likewise, or -EBADF. Sets the request's `file`. */
int export_of_handle(struct nfs_call *call, span handle, struct nfs_export **export);
/* Counts the call's connection among the export's, which the next primary wakes. */
void export_note_connection(struct nfs_export *export, const struct nfs_call *call);
/* Has the call's procedure run on the directory's thread. */
void export_take(struct nfs_export *export, struct nfs_call *call);
/* Has the task run on the directory's thread, perhaps as the export stops. It must be published. */
void export_post(struct nfs_export *export, struct task *task);
void export_tell_of_client(struct nfs_export *export, const struct ends *ends, bool connected);

/* The first step of each operation, by the file that has it, and what those files share. */
#pragma once

#include "fs/nfs/v4/compound.h"

/* operations.c. NULL with a status for one that this server or this minor version lacks. */
const struct operation_type *operation_type_of(uint32_t code, uint32_t minor, nfs4_status *refusal);

/* sessions.c */
nfs4_step nfs4_exchange_id, nfs4_create_session, nfs4_destroy_session, nfs4_destroy_clientid,
    nfs4_bind_conn_to_session, nfs4_sequence, nfs4_reclaim_complete, nfs4_set_ssv;
/* The call has ended. Frees its slot, which keeps the reply if that is not empty. */
void nfs4_leave_session(struct compound *compound, struct bytes reply);
/* An export has handed over its records, or has stopped. */
void nfs4_wake_parked(struct v4_server *registry);

/* root.c, for the server's thread */
/* The export that owns the address to which the call came, or NULL. */
struct nfs_export *nfs4_home_of(const struct nfs_call *call);
/* Whether the call's minor version is in `nfs-versions`, or there is no export to say so. */
bool nfs4_is_offered(const struct nfs_call *call);
/* The export that gives a new client its terms. Otherwise -EACCES, -EPROTONOSUPPORT or
 * FS_NOT_SERVING. */
int nfs4_find_host(struct nfs_call *call, struct nfs_export **export);
/* Answers the request for the pseudo root, and returns its result. */
int nfs4_root_serve(struct compound *compound, struct fs_request *request);
/* Finds the export with this name. */
int nfs4_root_find(struct compound *compound, const char *name, struct nfs_export **export);

/* lookup.c */
nfs4_step nfs4_putfh, nfs4_putrootfh, nfs4_getfh, nfs4_savefh, nfs4_restorefh, nfs4_lookup,
    nfs4_lookupp, nfs4_secinfo, nfs4_secinfo_no_name, nfs4_access, nfs4_getattr, nfs4_verify,
    nfs4_readlink, nfs4_readdir;
/* Copies one component of a path. */
nfs4_status nfs4_take_name(struct bytes name, char text[FS_NAME_MAX + 1]);
/* A request for the arguments' name in the current folder. */
nfs4_status nfs4_request_name(struct compound *compound, enum fs_op op);

/* names.c */
nfs4_step nfs4_create, nfs4_remove, nfs4_rename, nfs4_link, nfs4_setattr;

/* data.c */
nfs4_step nfs4_read, nfs4_write, nfs4_commit, nfs4_allocate, nfs4_seek, nfs4_clone, nfs4_copy;

/* xattrs.c */
nfs4_step nfs4_getxattr, nfs4_setxattr, nfs4_listxattrs, nfs4_removexattr;

/* opens.c */
nfs4_step nfs4_open, nfs4_open_downgrade, nfs4_close;

/* locks.c */
nfs4_step nfs4_lock, nfs4_lockt, nfs4_locku;
/* As holders_store, and frees the ranges that were locked through the open in `progress`. */
nfs4_status nfs4_store_unlocking(struct compound *compound, nfs4_step *next);

/* stateids.c */
nfs4_step nfs4_test_stateid, nfs4_free_stateid;
/* Makes it the current stateid, and the operation's result. */
nfs4_status nfs4_put_stateid(struct compound *compound, uint64_t number, uint32_t sequence);
/* The state of the call's client that the stateid names on this file. */
nfs4_status nfs4_find_state(struct compound *compound, const struct nfs4_file *file,
                            struct stateid stateid, struct state **state);
/* Whether the stateid, which may be a special one, lets the client read or write the file. */
nfs4_status nfs4_permit_io(struct compound *compound, const struct nfs4_file *file,
                           struct stateid stateid, uint32_t access);

#include "fs/nfs/v4/operations.h"

#include <linux/limits.h>

#include "fs/nfs/v4/attributes.h"

#define SMALL 96 /* results that have no part of variable size */
#define DENIAL (SMALL + NFS4_OPAQUE_MAX)
#define ALONE (ON_SERVER | WITHOUT_SESSION)
#define IN_FOLDER (ON_FILE | WANTS_FOLDER)
#define ON_DATA (ON_FILE | WANTS_REGULAR)

static const struct operation_type types[] = {
    [OP_EXCHANGE_ID] = {decode_exchange_id, nfs4_exchange_id, ALONE, SMALL + 2 * NET_TEXT_SIZE},
    [OP_CREATE_SESSION] = {decode_create_session, nfs4_create_session, ALONE, SMALL},
    [OP_DESTROY_SESSION] = {decode_session, nfs4_destroy_session, ALONE, 0},
    [OP_DESTROY_CLIENTID] = {decode_client, nfs4_destroy_clientid, ALONE, 0},
    [OP_BIND_CONN_TO_SESSION] = {decode_bind, nfs4_bind_conn_to_session, ALONE, SMALL},
    [OP_SEQUENCE] = {decode_sequence, nfs4_sequence, ON_SERVER, SMALL},
    [OP_RECLAIM_COMPLETE] = {decode_bool, nfs4_reclaim_complete, ON_SERVER, 0},
    [OP_BACKCHANNEL_CTL] = {decode_backchannel, nfs4_done, 0, 0},
    [OP_SET_SSV] = {decode_two_names, nfs4_set_ssv, 0, 0},

    [OP_PUTFH] = {decode_handle, nfs4_putfh, 0, 0},
    [OP_PUTROOTFH] = {NULL, nfs4_putrootfh, 0, 0},
    [OP_PUTPUBFH] = {NULL, nfs4_putrootfh, 0, 0},
    [OP_GETFH] = {NULL, nfs4_getfh, 0, SMALL},
    [OP_SAVEFH] = {NULL, nfs4_savefh, 0, 0},
    [OP_RESTOREFH] = {NULL, nfs4_restorefh, 0, 0},
    [OP_LOOKUP] = {decode_name, nfs4_lookup, IN_FOLDER, 0},
    [OP_LOOKUPP] = {NULL, nfs4_lookupp, IN_FOLDER, 0},
    [OP_SECINFO] = {decode_name, nfs4_secinfo, ON_FILE, SMALL},
    [OP_SECINFO_NO_NAME] = {decode_bool, nfs4_secinfo_no_name, ON_FILE, SMALL},
    [OP_ACCESS] = {decode_number, nfs4_access, ON_FILE, SMALL},
    [OP_GETATTR] = {decode_getattr, nfs4_getattr, ON_FILE, FATTR_SIZE_MAX},
    [OP_VERIFY] = {decode_verify, nfs4_verify, ON_FILE, 0},
    [OP_NVERIFY] = {decode_verify, nfs4_verify, ON_FILE, 0},
    [OP_READLINK] = {NULL, nfs4_readlink, ON_FILE, SMALL + PATH_MAX},
    [OP_READDIR] = {decode_readdir, nfs4_readdir, ON_FILE, SMALL},

    [OP_CREATE] = {decode_create, nfs4_create, ON_FILE | CHANGES, SMALL},
    [OP_REMOVE] = {decode_name, nfs4_remove, ON_FILE | CHANGES, SMALL},
    [OP_RENAME] = {decode_two_names, nfs4_rename, ON_FILE | NEEDS_SAVED | CHANGES, SMALL},
    [OP_LINK] = {decode_name, nfs4_link, IN_FOLDER | NEEDS_SAVED | CHANGES, SMALL},
    [OP_SETATTR] = {decode_setattr, nfs4_setattr, ON_FILE | CHANGES, SMALL},

    [OP_OPEN] = {decode_open, nfs4_open, IN_FOLDER | CHANGES, SMALL},
    [OP_OPEN_DOWNGRADE] = {decode_downgrade, nfs4_open_downgrade, ON_FILE | CHANGES, SMALL},
    [OP_CLOSE] = {decode_close, nfs4_close, ON_FILE | CHANGES, SMALL},
    [OP_LOCK] = {decode_lock, nfs4_lock, ON_FILE | CHANGES, DENIAL},
    [OP_LOCKT] = {decode_lockt, nfs4_lockt, ON_FILE, DENIAL},
    [OP_LOCKU] = {decode_locku, nfs4_locku, ON_FILE | CHANGES, SMALL},
    [OP_TEST_STATEID] = {decode_stateids, nfs4_test_stateid, ON_SERVER, SMALL},
    [OP_FREE_STATEID] = {decode_stateid, nfs4_free_stateid, ON_SERVER | CHANGES, 0},

    [OP_READ] = {decode_read, nfs4_read, ON_DATA, SMALL},
    [OP_WRITE] = {decode_write, nfs4_write, ON_DATA | CHANGES, SMALL},
    [OP_COMMIT] = {decode_commit, nfs4_commit, ON_FILE, SMALL},
    [OP_ALLOCATE] = {decode_range, nfs4_allocate, ON_FILE | CHANGES, 0},
    [OP_DEALLOCATE] = {decode_range, nfs4_allocate, ON_FILE | CHANGES, 0},
    [OP_SEEK] = {decode_seek, nfs4_seek, ON_FILE, SMALL},
    [OP_CLONE] = {decode_clone, nfs4_clone, ON_FILE | NEEDS_SAVED | CHANGES, 0},
    [OP_COPY] = {decode_copy, nfs4_copy, ON_FILE | NEEDS_SAVED | CHANGES, SMALL},

    [OP_GETXATTR] = {decode_getxattr, nfs4_getxattr, ON_FILE, SMALL},
    [OP_SETXATTR] = {decode_setxattr, nfs4_setxattr, ON_FILE | CHANGES, SMALL},
    [OP_LISTXATTRS] = {decode_listxattrs, nfs4_listxattrs, ON_FILE, SMALL},
    [OP_REMOVEXATTR] = {decode_name, nfs4_removexattr, ON_FILE | CHANGES, SMALL},
};

const struct operation_type *operation_type_of(uint32_t code, uint32_t minor, nfs4_status *refusal)
{
    if (code < OP_ACCESS || code > (minor == 1 ? OP_RECLAIM_COMPLETE : OP_REMOVEXATTR))
        *refusal = NFS4ERR_OP_ILLEGAL;
    else if (types[code].run == NULL)
        *refusal = NFS4ERR_NOTSUPP;
    else
        return &types[code];
    return NULL;
}

/* What never changes about a client and a session, and so is all that the next primary needs in
 * order to continue them. Any thread may read these. */
#pragma once

#include "fs/lock.h"
#include "fs/nfs/v4/protocol.h"

#define SESSIONS_PER_CLIENT_MAX 8
#define SLOTS_MAX 512 /* the calls that one connection may have in flight */
#define OPERATIONS_MAX 64
#define CACHED_REPLY_MAX (4 * KIB)

struct client_identity {
    uint64_t id, verifier;
    /* A hash of the client's own name for itself and of the address of ours that it uses. Each
     * address is a server of its own, since each may move on its own. */
    struct id owner;
    uint32_t principal; /* the uid that made it */
    uint32_t lease_ms;
    char address[LOCK_ADDRESS_SIZE];
    char server[LOCK_ADDRESS_SIZE]; /* the address of ours that it uses */
    char name[LOCK_CLIENT_SIZE];    /* its host's, in printable ASCII */
};

/* The sizes include the RPC header. */
struct channel_limits {
    uint32_t request_size, reply_size, cached_size, operations, slots;
};

struct session_identity {
    struct id id;
    struct channel_limits limits;
};

struct client_record {
    struct client_identity client;
    struct session_identity sessions[SESSIONS_PER_CLIENT_MAX];
    size_t session_count;
};

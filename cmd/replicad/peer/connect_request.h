/* The first message on a channel between nodes, and its answer. Any thread. */
#pragma once

#include "base/channel.h"
#include "cmd/common/layout.h"
#include "cmd/replicad/mount_users.h"
#include "cmd/replicad/mounts.h"
#include "repl/replica.h"

#define CONNECT_REQUEST_VERSION 1
/* For the answer, and for the connect request after the handshake. */
#define CONNECT_REQUEST_TIMEOUT_MS 5000

enum purpose {
    PURPOSE_DATA = 1,
    PURPOSE_HEARTBEAT, /* gets no answer */
    PURPOSE_PROBE,     /* gets the answer that PURPOSE_DATA would, and changes nothing */
    PURPOSE_PREFILL,   /* from a secondary; `sender` is its primary, which the copy is to follow */
};

struct connect_request {
    enum purpose purpose;
    char name[DIRECTORY_NAME_SIZE];
    struct id directory;
    struct replica_peer sender;
    bool invites;
    char cluster_ip[64]; /* a probe asks whether it could be raised */
    bool asks_users;     /* a probe asks who uses the mount */
    struct mounts sender_mounts;
    struct mounts receiver_mounts; /* as the copy that the sender is paired with last told them */
};

enum connect_verdict {
    VERDICT_ACCEPTED = 1,
    VERDICT_LATER, /* nothing is wrong: dial again */
    VERDICT_REFUSED,
};

struct connect_answer {
    enum connect_verdict verdict;
    struct error cause;
    struct id directory; /* unset if the node has no readable copy of that name */
    struct id copy;
    char node[NODE_NAME_SIZE];
    char release[32]; /* of replicafs */
    uint32_t features;
    struct mounts mounts;
    bool serving, in_sync;
    /* For a probe. */
    uint64_t free_bytes;
    struct error cluster_ip_problem;
    struct mount_users users;
};

void connect_request_send(struct channel *channel, const struct connect_request *connect_request);
/* Puts the address that the sender came from in place of a wildcard. */
int connect_request_decode(struct bytes message, const struct channel *channel,
                           struct connect_request *connect_request, struct error *error);

void answer_send(struct channel *channel, const struct connect_answer *answer);
/* What cannot be understood becomes a refusal that says so. */
void answer_decode(struct bytes message, struct connect_answer *answer);
/* Sets the verdict and its cause. */
void answer_refuse(struct connect_answer *answer, enum connect_verdict verdict, const char *format,
                   ...) PRINTF_LIKE(3);

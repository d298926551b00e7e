/* The first message on a channel between nodes, and its answer. Any thread. */
#pragma once

#include "base/channel.h"
#include "cmd/common/layout.h"
#include "cmd/replicad/mounts.h"
#include "repl/replica.h"

#define INTRODUCTION_VERSION 1
/* For the answer, and for the introduction after the handshake. */
#define INTRODUCTION_TIMEOUT_MS 5000

enum purpose {
    PURPOSE_DATA = 1,
    PURPOSE_HEARTBEAT, /* gets no answer */
    PURPOSE_PROBE,     /* gets the answer that PURPOSE_DATA would, and changes nothing */
};

struct introduction {
    enum purpose purpose;
    char name[DIRECTORY_NAME_SIZE];
    struct id directory;
    struct replica_peer sender;
    bool invites;
    char cluster_ip[64]; /* a probe asks whether it could be raised */
    struct mounts sender_mounts;
    struct mounts receiver_mounts; /* as the copy that the sender is paired with last told them */
};

enum verdict {
    VERDICT_ACCEPTED = 1,
    VERDICT_LATER, /* nothing is wrong: dial again */
    VERDICT_REFUSED,
};

struct answer {
    enum verdict verdict;
    struct error cause;
    struct id directory; /* unset if the node has no readable copy of that name */
    struct id copy;
    char node[NODE_NAME_SIZE];
    char release[32]; /* of replicafs */
    uint32_t features;
    struct mounts mounts;
    bool serving;
    /* For a probe. */
    uint64_t free_bytes;
    struct error cluster_ip_problem;
};

void introduction_send(struct channel *channel, const struct introduction *introduction);
/* Puts the address that the sender came from in place of a wildcard. */
int introduction_decode(struct bytes message, const struct channel *channel,
                        struct introduction *introduction, struct error *error);

void answer_send(struct channel *channel, const struct answer *answer);
/* What cannot be understood becomes a refusal that says so. */
void answer_decode(struct bytes message, struct answer *answer);
/* Sets the verdict and its cause. */
void answer_refuse(struct answer *answer, enum verdict verdict, const char *format, ...)
    PRINTF_LIKE(3);

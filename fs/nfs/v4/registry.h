/* The node's NFS 4 clients, their sessions and their leases. The server's thread only.
 *
 * None of this is stored. A directory records a session when that first reaches it, and hands its
 * records to the registry of whichever node starts to serve it. */
#pragma once

#include "fs/nfs/export.h"
#include "fs/nfs/v4/identity.h"

#define NFS4_CLIENTS_MAX 4096
#define NFS4_SESSIONS_MAX 4096
#define REGISTRY_BUCKETS 1024
#define BOUND_CONNECTIONS_MAX 16

struct compound;

struct slot {
    uint32_t sequence;
    bool known; /* if not, any number is the next: the last was seen by another node */
    bool used;  /* a call with that number has come */
    struct id call;
    struct compound *running;
    struct compound *next; /* waits for that to end */
    struct buffer reply;   /* empty if it is not kept: a copy of the call then runs again */
};

struct nfs4_session {
    struct session_identity identity;
    struct nfs4_client *client;
    bool dead;      /* it is kept only for the calls that still run */
    bool inherited; /* its connections are not all known */
    unsigned running_count;
    struct ends bound[BOUND_CONNECTIONS_MAX]; /* the latest */
    size_t bound_count;
    struct list link, in_bucket;
    struct slot slots[];
};

/* A directory that has a record of the client. */
struct visit {
    uint64_t export_serial;
    bool has_state;
};

struct nfs4_client {
    struct client_identity identity;
    bool confirmed, dead;
    bool inherited;        /* until its first CREATE_SESSION here, which may have any number */
    bool may_lock;         /* it has said that it reclaims nothing, here or to another node */
    bool reclaim_complete; /* here */
    uint32_t sequence;     /* of its last CREATE_SESSION */
    struct buffer created; /* the results of that */
    uint64_t idle_ms;      /* the part of its lease that has run */
    unsigned running_count;
    struct list sessions;
    size_t session_count;
    struct buffer visits;
    struct list link;
};

struct v4_server {
    struct nfs_server *server;
    struct list clients;
    struct list sessions[REGISTRY_BUCKETS];
    size_t client_count, session_count, cached_bytes;
    struct list parked; /* calls that wait for an export's records */
    struct timer tick;
    uint64_t ticked_ms;
};

void registry_init(struct v4_server *registry, struct nfs_server *server);
void registry_clear(struct v4_server *registry);

/* NULL past the limit. */
struct nfs4_client *client_new(struct v4_server *registry, const struct client_identity *identity);
struct nfs4_client *client_find(struct v4_server *registry, uint64_t id);
/* Ends its sessions, and has the directories free its opens and locks. */
void client_destroy(struct v4_server *registry, struct nfs4_client *client);
/* Whether it has an open file anywhere. */
bool client_has_state(const struct nfs4_client *client);
/* Adds the visit if it is new. */
struct visit *client_visit(struct nfs4_client *client, uint64_t export_serial);

/* NULL past a limit. */
struct nfs4_session *session_new(struct v4_server *registry, struct nfs4_client *client,
                                 const struct session_identity *identity);
struct nfs4_session *session_find(struct v4_server *registry, struct id id);
void session_destroy(struct v4_server *registry, struct nfs4_session *session);
/* Between these a call keeps the session and its client in memory, and the lease from running. */
void session_hold(struct nfs4_session *session);
void session_release(struct v4_server *registry, struct nfs4_session *session);
void session_bind(struct nfs4_session *session, const struct ends *ends);
bool session_is_bound(const struct nfs4_session *session, const struct ends *ends);
/* Replaces the slot's reply. One that is large, or for which there is no room, is not kept. */
void slot_keep(struct v4_server *registry, struct slot *slot, struct bytes reply);

/* Continues a client that the export has a record of, with a whole lease. */
void registry_adopt(struct v4_server *registry, const struct nfs_export *export,
                    const struct client_record *record, bool has_state);
/* The export has stopped, and its clients may go on at the other node. */
void registry_forget_export(struct v4_server *registry, uint64_t export_serial);

/* The file locks of one directory, shared by its front ends. It lives while the node serves the
 * directory, on the directory's thread.
 *
 * A remote lock (NLM or NFS 4) is replicated before it is granted, so a takeover needs no grace
 * period. A local lock (FUSE) dies with the mount, so it stays in memory and costs no round trip.
 *
 * A remote client that had to wait may have given up by the time its turn comes. So it gets an
 * offer: a lock that keeps others out, but leaves the owner's other locks as they are until it is
 * accepted. An offer is replicated, and stays until it is accepted, refused or cancelled. */
#pragma once

#include "base/host.h"
#include "fs/request.h"

#define LOCKS_MAX 65536 /* ranges in a directory; one more is -ENOLCK */
#define LOCKS_PER_FILE_MAX 4096
#define LOCK_WAITERS_MAX 4096 /* likewise */
/* A result is remembered for this long, unless this many later ones push it out. */
#define LOCK_ANSWER_MS (5 * 60 * 1000ULL)
#define LOCK_ANSWERS_MAX 262144
#define LOCK_CLIENT_SIZE 80
#define LOCK_ADDRESS_SIZE 46
#define LOCK_NFS4_PREFIX "nfs4:"
#define LOCK_TO_END UINT64_MAX
/* The result of a copy of a request that had to wait, if the owner does not hold the lock now. */
#define LOCK_BLOCKED (-EINPROGRESS)

enum lock_type {
    LOCK_TYPE_NONE, /* to unlock */
    LOCK_TYPE_SHARED,
    LOCK_TYPE_EXCLUSIVE,
};

/* Two owners are the same if all but `pid` and `boot` are equal. */
struct lock_owner {
    char address[LOCK_ADDRESS_SIZE]; /* the remote client's IP address; empty for a local owner */
    char client[LOCK_CLIENT_SIZE];   /* the name that the remote client gives itself */
    /* The address of ours that the client uses: Linux numbers its owners for each. Empty in a lock
     * that release 0.1.0 stored, and then equal to any. For NFS 4 it is LOCK_NFS4_PREFIX, the
     * number of the stateid, a colon, and a hash that alone tells its owners apart. */
    char server[LOCK_ADDRESS_SIZE];
    uint64_t id; /* FUSE's lock owner, or NLM's svid */
    /* flock(2), not fcntl(2). As on a local disk the two styles ignore each other, but both
     * conflict with remote locks, which is what NFS clients turn both into. */
    bool flock;
    uint32_t pid;
    uint32_t boot; /* the remote client's NSM state */
};

struct lock {
    file_id file;
    uint64_t first, last; /* bytes, inclusive; 0 and LOCK_TO_END for flock */
    enum lock_type type;
    struct lock_owner owner;
    bool denies_reads, denies_writes; /* only in a listing: it is an open that denies others */
};

enum lock_op {
    LOCK_OP_TEST, /* lock -> conflict, whose type is LOCK_TYPE_NONE if there is none */
    /* lock, wait, refusal -> offer. Replaces what the owner holds in the range, so unlocking 0 to
     * LOCK_TO_END releases all its locks on the file. -EAGAIN on a conflict, unless `wait`;
     * -EDEADLK if owners, other than of local flocks, would wait for each other.
     * For a remote owner it first accepts the offers in the range. A wait takes the place of an
     * equal one, and an unlock ends the waits that it covers, both with -EINTR. */
    LOCK_OP_SET,
    /* lock -> offer (the one withdrawn, if any). Ends a remote owner's wait for just this lock with
     * -EINTR, or withdraws the offer of it. -EALREADY if the lock was being granted when this came,
     * and the owner can unlock the range without losing another. */
    LOCK_OP_CANCEL,
    LOCK_OP_ACCEPT,  /* lock.file, offer. Does nothing if the offer is gone. */
    LOCK_OP_REFUSE,  /* likewise */
    LOCK_OP_LIST,    /* each */
    LOCK_OP_RELEASE, /* each (true: release this one) -> count. Ends matching waits with -EINTR. */
    LOCK_OP_BREAK,   /* client (a name or an address) -> count. Remote locks only. */
};

/* The caller owns a request until `done`. Unused fields are zero. */
struct lock_request {
    enum lock_op op;
    struct lock lock;
    bool wait;
    int refusal; /* a failure that the front end has decided on, to be remembered as the result */
    uint64_t offer;
    /* If set, the result is replicated with the effect. A later request with this id has no effect,
     * on either node, and gets the same result. */
    struct id retry_id;
    /* Needed with `retry_id`: the clock, and when the call came by it. However long we then keep
     * a copy waiting, it finds the result of the first. */
    struct host *host;
    uint64_t arrived_ms;
    /* Of LOCK_OP_SET and LOCK_OP_RELEASE: the data of an FS_SET_NOTES, to be stored with the
     * effect, or with its first part, and not at all if the request fails. */
    struct bytes notes;
    const char *client;
    bool (*each)(struct lock_request *request, const struct lock *lock);
    /* The request has met a conflict and now waits. Called once at most. May be NULL. */
    void (*blocked)(struct lock_request *request);
    /* Perhaps from within lock_submit. It may submit and cancel requests. */
    void (*done)(struct lock_request *request);

    int result; /* may be FS_NOT_SERVING */
    struct lock conflict;
    size_t count;

    /* The table's. */
    struct list link;
    int state;
};

/* A front end whose clients hold more than ranges: opens that deny others, and stateids that must
 * end with their locks. */
struct lock_keeper {
    /* Goes through the denials until `each` returns true, and returns that. */
    bool (*find)(struct lock_keeper *keeper, bool (*each)(void *context, const struct lock *lock),
                 void *context);
    /* Ends all that the clients of this name or address hold, and appends the notes that say so.
     * Returns how many denials that were. */
    size_t (*evict)(struct lock_keeper *keeper, const char *client, struct buffer *notes);
};

struct lock_table;

/* Call it when serving starts, before the front ends. Requests wait until the replicated locks
 * have been loaded. */
struct lock_table *lock_table_new(struct fs *fs);
/* Call it when serving has stopped, after the front ends, and not from a request's `done`. Requests
 * that remain end with FS_NOT_SERVING. */
void lock_table_free(struct lock_table *table);

/* One at most. NULL removes it. */
void lock_table_set_keeper(struct lock_table *table, struct lock_keeper *keeper);

/* The request has what its op needs, and `first` is not past `last`. Only LOCK_OP_SET may wait or
 * have a refusal. A remote owner is no flock, and its id has 32 bits. */
void lock_submit(struct lock_table *table, struct lock_request *request);
/* Ends the request with -EINTR before returning true, unless it is being replicated. */
bool lock_cancel(struct lock_table *table, struct lock_request *request);
/* Whether the offer is yet to be accepted, refused or cancelled. */
bool lock_offer_stands(struct lock_table *table, file_id file, uint64_t offer);

/* False if the owner is known to hold no range of the file. */
bool lock_owner_may_hold(struct lock_table *table, file_id file, const struct lock_owner *owner);

static inline bool lock_is_nfs4(const struct lock *lock)
{
    return strncmp(lock->owner.server, LOCK_NFS4_PREFIX, strlen(LOCK_NFS4_PREFIX)) == 0;
}

static inline bool lock_is_remote(const struct lock *lock)
{
    return lock->owner.address[0] != '\0';
}

bool lock_same_owner(const struct lock_owner *left, const struct lock_owner *right);

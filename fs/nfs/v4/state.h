/* What one directory knows of its NFS 4 clients: who they are, what they have open, and what their
 * last calls gave. The directory's thread only. This is the memory; rows.h has the stored form, and
 * holders.h keeps the two in step. */
#pragma once

#include "base/loop.h"
#include "fs/nfs/v4/identity.h"
#include "fs/nfs/v4/xdr.h"

#define STATES_MAX 131072
#define STATES_PER_CLIENT_MAX 16384
#define STATE_BUCKETS 4096

/* What a stateid names: one owner's open of a file, or one owner's locks on it. The ranges of those
 * are in the lock table. */
struct state {
    uint64_t number;
    uint32_t sequence;
    struct holder *holder;
    file_id file;
    uint64_t open;         /* of locks: the number of their open. Zero for an open */
    uint32_t access, deny; /* of an open */
    struct list in_holder, by_number, by_file;
    size_t owner_size;
    uint8_t owner[];
};

/* The result of an operation that changed a state. */
struct state_answer {
    uint32_t index; /* in its COMPOUND */
    uint32_t sequence;
    uint64_t number;
    file_id file;
    bool created;
};

/* Those of the last call on a slot that changed any. */
struct slot_answers {
    struct id session;
    uint32_t slot;
    struct id call;
    struct buffer answers;
    struct list link;
};

/* A client, as this directory knows it. */
struct holder {
    struct client_record record;
    struct v4_export *export;
    struct list states, answers;
    size_t state_count;
    struct list link;

    /* holders.c's. */
    bool gone;             /* its states count no more, and are being removed */
    int veto;              /* of its changes that still wait, once it is gone */
    bool dismissed;        /* the registry has dropped it, so no further call of its can come */
    bool erased, unlocked; /* its row is deleted; then its ranges are */
    bool stale, unsaved;   /* its row is to be written; and may be missing */
    bool busy;             /* one of its two requests is under way */
    bool has_runner;       /* a call has the turn */
    unsigned visitor_count;
    struct list arriving, waiting; /* calls: for its row, and for the turn */
    struct task tend;
    struct timer retry;
    struct buffer notes;
    struct fs_request request;
    struct lock_request release;
};

struct v4_export {
    bool adopted; /* the server thread's: the registry has been given the records */

    struct nfs_export *export;
    struct list holders[STATE_BUCKETS], by_number[STATE_BUCKETS], by_file[STATE_BUCKETS];
    size_t holder_count, state_count;

    /* v4.c's. */
    bool loaded, unreadable;
    struct list arriving, postponed; /* calls and tasks that wait until it is loaded */
    struct fs_observer observer;
    struct lock_keeper keeper;
    struct fs_request request;
    struct lock_request release;
};

void state_tables_init(struct v4_export *export);

struct holder *holder_new(struct v4_export *export, const struct client_identity *client);
struct holder *holder_find(struct v4_export *export, uint64_t client);
/* With its states and answers. */
void holder_free(struct holder *holder);
bool holder_has_session(const struct holder *holder, struct id session);

/* Adds the entry if there is none. */
struct slot_answers *answers_of(struct holder *holder, struct id session, uint32_t slot);
void answers_free(struct slot_answers *answers);

struct state *state_new(struct holder *holder, uint64_t number, file_id file, struct bytes owner);
void state_free(struct state *state);
/* Also one whose holder is gone. */
struct state *state_find(struct v4_export *export, uint64_t number);
/* The owner's open of the file. */
struct state *state_of_owner(struct holder *holder, file_id file, struct bytes owner);
/* Any one of the lock states that belong to the open, or the next after `after`. */
struct state *state_next_lock(const struct state *open, const struct state *after);
/* The sequence number that follows. Zero is not one. */
uint32_t state_next_sequence(const struct state *state);

bool states_have_open(struct v4_export *export, file_id file);
/* Whether an open of the file, other than `except`, denies this access or has what this denies. */
bool states_conflict(struct v4_export *export, file_id file, uint32_t access, uint32_t deny,
                     const struct state *except);
/* Whether another client denies writing to the file. */
bool states_protect(const struct holder *asker, file_id file);

/* The client's owner of this name in the lock table, acting through the stateid of this number. */
struct lock_owner holder_lock_owner(const struct holder *holder, uint64_t number,
                                    struct bytes name);
/* The state's owner in the lock table, and back. */
struct lock_owner state_lock_owner(const struct state *state);
struct state *state_of_lock(struct v4_export *export, const struct lock *lock);

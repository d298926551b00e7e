/* One COMPOUND, and what its operations share. It belongs to the thread that has its call.
 *
 * All operations are decoded at once, on the server's thread, which also sizes the reply. Each then
 * runs where it must: that of a session on the server's thread, and that of a file on the thread of
 * the file's directory. So the usual COMPOUND changes threads as often as an NFSv3 call.
 *
 * An operation is a chain of steps. A step returns the operation's status, having put the results
 * in `reply`, or NFS4_PENDING from a function here that has taken over the next step. */
#pragma once

#include "fs/nfs/export.h"
#include "fs/nfs/v4/arguments.h"

struct compound;
typedef nfs4_status nfs4_step(struct compound *compound);

enum {
    ON_SERVER = 1 << 0,   /* it runs on the server's thread */
    ON_FILE = 1 << 1,     /* it needs a current file, and runs on that file's thread */
    NEEDS_SAVED = 1 << 2, /* and a saved one in the same directory */
    WITHOUT_SESSION = 1 << 3,
    CHANGES = 1 << 4,      /* so its results must be known to fit before it runs */
    WANTS_FOLDER = 1 << 5, /* these two have a wrong type of the current file named */
    WANTS_REGULAR = 1 << 6,
};

struct operation_type {
    void (*decode)(struct reader *reader, struct arguments *arguments); /* NULL for none */
    nfs4_step *run;
    unsigned flags;
    size_t results_size; /* the most, besides the arguments' `room` */
};

struct operation {
    uint32_t code;
    const struct operation_type *type;
    nfs4_status refusal; /* it was found wanting when it was decoded */
    struct arguments arguments;
};

/* What a file handle names, with the stateid that goes with it. */
struct nfs4_file {
    struct id directory; /* none for the pseudo root */
    file_id id;          /* zero if there is no handle */
    struct stateid stateid;
};

/* What an operation keeps between its steps. Zero at its start. */
struct progress {
    uint64_t done, total;         /* bytes or items */
    struct fs_attr before, after; /* of an OPEN's folder, or of a copy's destination */
    bool created;
    struct state *state;
    uint32_t old_access, old_deny;
};

struct compound {
    struct nfs_call *call;
    struct v4_server *registry;
    uint32_t minor;
    struct list link; /* among those that wait for the same thing */

    /* Set by SEQUENCE. Other threads read only the identities of the session and its client. */
    struct nfs4_session *session;
    struct slot *slot;
    struct id id; /* the same for a copy of the call, on either node */
    uint32_t slot_number;
    bool may_lock;

    /* In the call's memory, with room for all that the operations may add. */
    struct buffer reply;
    size_t limit; /* of the session */
    nfs4_status too_big, status;
    size_t count_at, operation_at; /* places in the reply */

    struct nfs4_file current, saved;
    struct fs_attr known; /* as the last operation saw them, if `id` is set */

    /* While it is on a directory's thread. */
    struct nfs_export *export;
    struct holder *holder;
    struct fs_request blank; /* says who asks */
    bool has_turn, has_state;

    nfs4_step *next;
    bool next_takes_failure;
    uint32_t change_count; /* requests with a retry id, in this operation */
    struct progress progress;
    struct buffer scratch; /* what its request points to */
    struct compound_locking *locking;

    struct id digest; /* of the operations after the first */
    uint32_t claimed_count;
    size_t index, count;
    struct operation operations[];
};

static inline struct arguments *arguments_of(struct compound *compound)
{
    return &compound->operations[compound->index].arguments;
}

static inline uint32_t opcode_of(const struct compound *compound)
{
    return compound->operations[compound->index].code;
}

static inline struct fs_request *request_of(const struct compound *compound)
{
    return &compound->call->request;
}

static inline struct compound *compound_of(const struct nfs_call *call)
{
    return *(struct compound *const *)call->arguments;
}

/* Decodes and runs a call that has just come, or on a directory's thread goes on with it. */
void compound_start(struct nfs_call *call);
void compound_arrive(struct nfs_call *call);
/* Runs the step of one that has waited, and goes on. */
void compound_resume(struct compound *compound, nfs4_step *step);
/* Ends the call with no reply. */
nfs4_status compound_abandon(struct compound *compound);
/* Ends it with the reply that its first copy got. */
nfs4_status compound_replay(struct compound *compound, struct bytes reply);
/* Has the step run on the server's thread, or from there on the export's. */
nfs4_status compound_to_server(struct compound *compound, nfs4_step *step);
nfs4_status compound_to_export(struct compound *compound, struct nfs_export *export,
                               nfs4_step *step);
/* How many more bytes of results the session and the call's memory allow. */
size_t compound_room(const struct compound *compound);
/* Changes the current file within its directory. */
void compound_set_file(struct compound *compound, file_id file);

/* Clears the call's request, and aims it at the current file. A change gets a retry id. */
struct fs_request *nfs4_request(struct compound *compound, enum fs_op op);
/* Submits it. If it fails, so does the operation. */
nfs4_status nfs4_submit(struct compound *compound, nfs4_step *next);
/* Here the next step gets a failure too. */
nfs4_status nfs4_try(struct compound *compound, nfs4_step *next);
/* For a negative errno. FS_NOT_SERVING abandons the call. */
nfs4_status nfs4_fail(struct compound *compound, int result);
/* Likewise, but first finds out the current file's type, where the operation wants that named. */
nfs4_status nfs4_fail_typed(struct compound *compound, int result);
/* NFS4_OK for a regular file. */
nfs4_status nfs4_require_regular(uint32_t mode);
/* The last step of an operation with no results. */
nfs4_status nfs4_done(struct compound *compound);

/* Keeps a directory's record of its clients (state.h) replicated. On the directory's thread, unless
 * said otherwise.
 *
 * A session's first call in the directory waits until the session is stored. One call of a client
 * at a time has the *turn*, and only that one changes the client's states. It stores its answer
 * with them, so a copy of the call that reaches the next primary finds it.
 *
 * When a client goes, its row is deleted first, and then its ranges and its states. So no node ever
 * honours a stateid whose locks are not all there. */
#pragma once

#include "fs/nfs/v4/compound.h"
#include "fs/nfs/v4/state.h"

/* From the server's thread: the session has ended, or with no id, the client. */
void holders_dismiss(struct nfs_export *export, uint64_t client, struct id session);

/* A call has come to the directory's thread. Sets its `holder`, and has its next step run. */
void holders_enter(struct compound *compound);
void holders_leave(struct compound *compound);
/* Has the step run with the turn, which lasts until the operation ends. */
nfs4_status holders_take_turn(struct compound *compound, nfs4_step *step);
void holders_end_turn(struct compound *compound);

/* What this very operation gave when the call first ran, or NULL. */
const struct state_answer *holders_recall(struct compound *compound);
/* NULL past a limit. */
struct state *holders_new_state(struct compound *compound, struct bytes owner);
struct stateid holders_stateid(const struct compound *compound, uint64_t number, uint32_t sequence);

/* With the turn: starts the notes of a change, in the call's `scratch`, with its answer. */
struct buffer *holders_begin_change(struct compound *compound, const struct state *state);
/* Likewise, with the state's row as it will be with its next sequence number. */
struct buffer *holders_begin_update(struct compound *compound, struct state *state);
/* Submits them. The next step gets a failure too. */
nfs4_status holders_store(struct compound *compound, nfs4_step *next);
/* They have not been stored. The second also fails the operation. */
void holders_retract(struct compound *compound);
nfs4_status holders_fail(struct compound *compound, int result);
/* Frees a state whose row is deleted, and with it perhaps a file that has no name left. */
void holders_drop_state(struct state *state);

/* For v4.c. */
void holders_prepare(struct holder *holder);
void holders_evict(struct holder *holder);
/* For a LOCK_OP_RELEASE: whether it is an NFS 4 lock that no client holds any more. */
bool holders_disown(struct v4_export *export, const struct lock *lock);
/* The export has stopped: leaves the calls that wait unserved, and frees the holder. */
void holders_abandon(struct holder *holder);

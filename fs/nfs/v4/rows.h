/* Holders, states and answers as replicated notes, which release 0.1.0 does not read.
 * docs/internals/namespace-format.md has the format. */
#pragma once

#include "fs/nfs/v4/state.h"

#define NFS4_NOTE_PREFIX 'n'

/* Each appends to the data of an FS_SET_NOTES, to store the thing or else to delete it. */
void rows_put_holder(struct buffer *notes, const struct holder *holder, bool present);
void rows_put_state(struct buffer *notes, const struct state *state, bool present);
void rows_put_answers(struct buffer *notes, const struct holder *holder,
                      const struct slot_answers *answers, bool present);

/* Lets the change use the store's reserve, as a deletion may. */
void rows_put_urgency(struct buffer *notes);

/* Takes the notes in the order of their keys. What has lost its holder gets one that is gone.
 * Fails on damage, and on a version that this program does not know. */
bool rows_load(struct v4_export *export, struct bytes key, struct bytes value);

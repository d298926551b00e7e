/* Remote locks as replicated notes. A key is a prefix and the range's serial.
 *
 * A range's first note is all that release 0.1.0 reads, and it refuses any other form. The server
 * address, and whether the range is an offer, are in a second note. 0.1.0 leaves that one behind
 * and may use the serial again, so it holds a hash of the first. */
#pragma once

#include "fs/lock/ranges.h"

#define LOCK_NOTE_PREFIX 'L'
#define LOCK_DETAIL_PREFIX 'M'

/* Appends one note to the data of an FS_SET_NOTES. */
void lock_note_put(struct buffer *notes, uint8_t prefix, uint64_t number, struct bytes value);
bool lock_note_number(struct bytes key, uint64_t *number);

/* Appends the data of an FS_SET_NOTES for the remote ranges in the edit, if it has any. */
void lock_notes_encode(const struct edit *edit, struct buffer *notes);
/* Fails on damage, and on a version that this program does not know. */
bool lock_note_decode(struct bytes key, struct bytes value, struct range *range);
/* Completes the range that has the note's serial, which may be NULL. -ESTALE if the note is not for
 * that range; -EBADMSG where lock_note_decode would fail. */
int lock_detail_decode(struct bytes value, struct range *range);

/* Remote locks as replicated notes. The key is the prefix and the range's serial. */
#pragma once

#include "fs/lock/ranges.h"

#define LOCK_NOTE_PREFIX 'L'

/* Appends the data of an FS_SET_NOTES for the remote ranges in the edit, if it has any. */
void lock_notes_encode(const struct edit *edit, struct buffer *notes);
/* Fails on damage, and on a version that this program does not know. */
bool lock_note_decode(struct bytes key, struct bytes value, struct range *range);

/* Reads the replicated locks and answers, one kind of note after another. */
#pragma once

#include "fs/lock/answers.h"
#include "fs/lock/ranges.h"

/* In the order in which they must be read. */
#define LOCK_NOTE_KINDS 3
extern const uint8_t lock_note_prefixes[LOCK_NOTE_KINDS];

struct lock_loader {
    struct ranges *ranges;
    struct lock_answers *answers;
    struct buffer by_serial; /* pointers to the ranges, valid until the first edit */
    struct buffer stale;     /* serials of the details that release 0.1.0 left behind */
};

/* Takes the notes of a kind in the order of their keys, and any of them again. Fails on damage, and
 * on a version that this program does not know. */
bool lock_loader_take(struct lock_loader *loader, struct bytes key, struct bytes value);
/* Appends the data of an FS_SET_NOTES that deletes some of the stale notes. */
void lock_loader_delete_stale(struct lock_loader *loader, struct buffer *notes);
void lock_loader_free(struct lock_loader *loader);

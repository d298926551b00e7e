/* What each side held where the copies differ, and the files that keep it. */
#pragma once

#include "resync/integrity/report.h"

#define MISMATCHES_MAX 32

/* A namespace row if it has a key, and otherwise a range of blocks. */
struct mismatch {
    struct miss range;
    size_t key_size;
    uint8_t key[ROW_KEY_MAX];
};

void put_mismatch(struct buffer *buffer, const struct mismatch *mismatch);
bool get_mismatch(struct reader *reader, struct mismatch *mismatch);

/* Appends this copy's side of a mismatch, in bounded space. */
void evidence_gather(struct store *store, struct view *pinned, const struct mismatch *mismatch,
                     struct buffer *side);
/* Takes the next side from each reader. Returns the mismatch's place, and sets `sides` to an object
 * with what each held. */
json_t *evidence_join(const struct mismatch *mismatch, struct reader *primary,
                      struct reader *secondary, json_t **sides);

/* Names sort by time. */
void evidence_name(char name[EVIDENCE_NAME_SIZE], int64_t wall_ns, uint64_t osn);
/* Writes the file durably, and removes the oldest beyond a few. It blocks. Any thread. */
int evidence_write(struct disk *disk, const char *name, struct bytes text);

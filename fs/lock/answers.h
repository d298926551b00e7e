/* The results of the latest lock requests that had a retry id, so that none takes effect twice.
 * They are notes, written with the edit that they belong to, and the table has them all in memory:
 * it must know a copy before it acts, also one of a request that was refused or had to wait.
 *
 * Answers age by a clock of their own, which the next primary continues from the newest note. So
 * neither a wall clock nor the length of an outage makes one be forgotten. */
#pragma once

#include "fs/lock.h"

#define LOCK_ANSWER_PREFIX 'A'

struct lock_answer;

struct lock_answers {
    struct list all;              /* oldest first */
    struct lock_answer **buckets; /* NULL until there is an answer */
    size_t count;
    uint64_t last_number, encoded_number;
    /* The newest time that was loaded, and the host's time then. The owner sets the second. */
    uint64_t origin_ms, loaded_ms;
    uint64_t arrival_ms; /* of the newest answer's request: no request yet to run came earlier */
};

void lock_answers_init(struct lock_answers *answers);
void lock_answers_clear(struct lock_answers *answers);
/* Whether a request with this one's retry id has been answered, and how. */
bool lock_answers_recall(const struct lock_answers *answers, const struct lock_request *request,
                         int *result);
/* Does nothing for a request without a retry id. The latest answer for an id counts. */
void lock_answers_add(struct lock_answers *answers, const struct lock_request *request, int result);
/* The request's notes are stored, which may have taken long: its answer ages from now. */
void lock_answers_renew(struct lock_answers *answers, const struct lock_request *request);
/* Takes back the answer to a request whose notes may not have been stored. */
void lock_answers_retract(struct lock_answers *answers, const struct lock_request *request);
/* Appends the data of an FS_SET_NOTES that stores the answers added since the last call, and
 * deletes some of those that have aged out. Appends nothing if none was added. */
void lock_answers_encode(struct lock_answers *answers, struct buffer *notes);
/* Takes the notes in the order of their keys, and ignores one that it has. Fails on damage, and on
 * a version that this program does not know. */
bool lock_answers_load(struct lock_answers *answers, struct bytes key, struct bytes value);

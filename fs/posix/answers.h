/* The full answers to the latest requests that had a retry_id and made a change, other than writes.
 * They are rows, so they reach the secondary together with their change. Release 0.1.0 reads and
 * writes the same rows. fs/reply_cache.h knows of more requests, but only their results. */
#pragma once

#include "fs/posix/layout.h"

/* An answer outlasts this many later ones. */
#define ANSWERS_KEPT 16384

/* Fills the request's results with its first answer, or gives -ENOENT. */
int answer_recall(const struct posix_context *context, struct fs_request *request);
int answer_remember(struct change_plan *plan);

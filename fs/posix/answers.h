/* The answers to the latest requests that had a retry_id. They are rows, so they reach the
 * secondary together with their change. */
#pragma once

#include "fs/posix/layout.h"

/* An answer outlasts this many later ones. */
#define ANSWERS_KEPT 16384

/* Fills the request's results with its first answer, or gives -ENOENT. */
int answer_recall(struct view *view, struct fs_request *request);
int answer_remember(struct plan *plan);

/* Keeping rows for snapshots before they change, and letting them go. */
#pragma once

#include "fs/posix/sharing/past.h"

/* Whether a snapshot holds the file, as it was before the plan. */
bool keep_is_due(struct pass *pass, file_id file);
/* Keeps the row as it was before the plan, if a snapshot needs it. A kept inode holds its layer. */
void keep_row(struct pass *pass, struct bytes key);
/* Does so for each row that the change sets from `start` on. */
int keep_changed_rows(struct change_plan *plan, size_t start);

/* The older snapshot that needs the row which is kept under `number`, or zero. */
uint64_t keep_heir(struct pass *pass, struct bytes key, uint64_t number);
/* The first row at or after `from` that is kept under `number`. */
bool keep_next(struct pass *pass, uint64_t number, struct bytes from, struct bytes *key);
/* Drops a row of a deleted snapshot, or hands it to an older one. False if none is left. */
bool keep_expire_row(struct pass *pass, uint64_t number);

/* What the log holds for a staged change. A small change is its own record. The data of a large
 * write goes straight to free places in the pool, and the record has only those and the checksums.
 * Such a record is durable once both are. It belongs to the store's thread. */
#pragma once

#include "fs/store.h"

struct staged_change;

/* The change that was staged last. Valid until it is applied or unstaged. */
struct staged_change *store_newest(struct store *store);

/* Valid until the next call for the change. Asking again gives the same. */
struct bytes record_payload(struct store *store, struct staged_change *change);
/* The log has taken it. Changes are logged in the order of their staging. From now on this one may
 * be applied only once its data is durable, and not be unstaged while the data is on its way. */
void record_logged(struct store *store, struct staged_change *change, uint64_t osn);
/* Starts writing the data of logged records. `written` is called as it becomes durable. */
void records_flush(struct store *store);
/* The highest OSN up to which all logged records have their data durable, or UINT64_MAX. */
uint64_t records_written_osn(const struct store *store);

/* A recovery goes through the log twice, before the first store_tick. */

/* The first pass keeps a record's places from being taken. Unless the log has `proven` that the
 * record was durable, it also checks the data, and makes it durable: -ENODATA if it is torn.
 * -EBADMSG: a bad record. */
int record_claim(struct store *store, struct bytes payload, bool proven);
/* The second makes the change again in the empty `change`, and stages it. Blocks that have rotted
 * become ITEM_LOST, and are healed from the peer. These block. */
int record_stage(struct store *store, struct bytes payload, struct buffer *change);

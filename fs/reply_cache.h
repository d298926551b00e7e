/* Which requests with a retry_id have been run, and with what result, so that none runs twice.
 *
 * Each call is noted in a row of its own change, so every copy that has the change knows of the
 * call. That row is one of a few slots of fixed size: noting a call needs no space, on either node.
 * Upkeep, in changes of its own, packs the slots into numbered batches and deletes old batches.
 * Only a serving node keeps an index of the batches in memory. The format is in
 * docs/internals/namespace-format.md.
 *
 * Calls age by a clock of the cache's own, which runs only while requests get through. A copy of a
 * call that the server keeps waiting therefore never outlasts the memory of the first. The next
 * primary goes on from the time in the rows, so no wall clock has a part in it.
 *
 * The directory's thread only. Each `view` is the staged one. */
#pragma once

#include "base/units.h"
#include "fs/change.h"
#include "fs/request.h"
#include "fs/view.h"

/* A call is remembered for at least the first, and forgotten within the second. */
#define REPLY_KEPT_MS (2 * MINUTE_MS)
#define REPLY_FORGOTTEN_MS (150 * SECOND_MS)
/* Calls beyond these rates wait, which bounds the memory and the rows without forgetting early. On
 * a full disk, the batches live off the store's reserve. */
#define REPLY_CALLS_PER_SECOND 62500
#define REPLY_CALLS_PER_SECOND_WHEN_FULL 1000

struct reply_cache;

struct reply_cache *reply_cache_new(void);
void reply_cache_free(struct reply_cache *cache);
/* Reads a bounded part of the rows. -EAGAIN until all are read; until then, only this may be
 * called. -EIO for a malformed row and -EPROTONOSUPPORT for a newer format are final. */
int reply_cache_load(struct reply_cache *cache, struct view *view);
/* Of memory. */
size_t reply_cache_bytes(const struct reply_cache *cache);

/* Lets time pass. While requests are `delayed`, only as much does as the rate limit needs. */
void reply_cache_age(struct reply_cache *cache, uint64_t elapsed_us, bool delayed);
/* For struct posix_context: the stored answers with lower numbers have expired. */
uint64_t reply_cache_first_answer(const struct reply_cache *cache);

/* Sets the result that the call had, or gives -ENOENT. */
int reply_cache_find(const struct reply_cache *cache, struct view *view, struct id call,
                     int *result);
/* Whether the rate limit lets another call run. */
bool reply_cache_admits(const struct reply_cache *cache);
/* Adds the call to its change. No upkeep may be due for it. */
void reply_cache_plan_call(const struct reply_cache *cache, struct id call, int result,
                           struct buffer *change);
/* That change has been staged. */
void reply_cache_call_staged(struct reply_cache *cache, struct id call, int result);

/* With `for_call`, whether upkeep must come before the next call. Otherwise whether any is due. */
bool reply_cache_needs_upkeep(const struct reply_cache *cache, bool for_call);
/* Fills the empty change, which passes on a full disk. */
int reply_cache_plan_upkeep(struct reply_cache *cache, struct view *view, struct buffer *change);
/* That change has been staged, with no other use of the cache in between. */
void reply_cache_upkeep_staged(struct reply_cache *cache, bool disk_full);

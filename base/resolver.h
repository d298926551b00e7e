/* Host names, looked up so that a slow name server delays nothing that has worked before. Any
 * thread, except that a lookup belongs to its loop's.
 *
 * The process remembers the last addresses of each name. They stand in when a new query fails, or
 * takes longer than a healthy name server would; the query goes on, and its answer serves the next
 * caller. A name has one query at a time, on a thread of its own that nobody joins. */
#pragma once

#include "base/net.h"

#define RESOLVER_NAMES_MAX 4096 /* past this, the name that was used longest ago is forgotten */

struct resolution {
    int count; /* of addresses, or a negative errno */
    union address addresses[NET_ADDRESSES_MAX];
    struct error error;
};

struct lookup;

/* `done` runs once, never from within lookup_start; the lookup is gone by then. The timeout counts
 * only for a name with no known address. */
struct lookup *lookup_start(struct loop *loop, const struct endpoint *endpoint, uint64_t timeout_ms,
                            void (*done)(void *context, const struct resolution *resolution),
                            void *context);
void lookup_cancel(struct lookup *lookup);

/* Blocks until the query that is under way has ended, for a caller to whom the known addresses were
 * of no use. Returns whether endpoint_resolve now has an answer of the name server's. */
bool resolver_await(const struct endpoint *endpoint);

/* Keeps a name known that may be needed in an emergency. It is cheap, so call it often. */
void resolver_prefetch(const struct endpoint *endpoint);
/* The same for HOST[:PORT]. Any other text is ignored. */
void resolver_prefetch_text(const char *text);

/* These carry the addresses over a restart, as lines of "NAME ADDRESS...". Importing skips what it
 * cannot read, and names that are known already. */
void resolver_export(struct buffer *lines);
void resolver_import(const char *lines);
/* Drops every name that is not being looked up. */
void resolver_forget(void);
/* `changed` runs on a query's thread, one call at a time, and may block. Set it before any use. */
void resolver_observe(void (*changed)(void));

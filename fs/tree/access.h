/* How the tree walkers reach a directory. They block, and call all of this on their own thread. */
#pragma once

#include "base/error.h"
#include "fs/request.h"

struct tree_access {
    void *context;
    /* Runs the request to its end and returns its result. It may set `done` and `origin`. The
     * request's `entry` may run on any thread meanwhile. To stop a walk, return -ECANCELED. */
    int (*call)(void *context, struct fs_request *request);
    /* Submits all in this order without waiting in between, and returns once each has its `result`.
     * An import then pays one durable round trip for many requests. May be NULL. */
    void (*call_all)(void *context, struct fs_request *requests, size_t count);
    /* Something could not be copied, and the walk goes on. The text holds paths as they are, so
     * escape it for display. May be NULL. */
    void (*problem)(void *context, const char *text);
};

/* A walker keeps these up to date, so the callbacks can show progress. */
struct tree_totals {
    uint64_t files, bytes, problems;
};

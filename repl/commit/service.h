/* The file system that a primary offers its front ends. It holds requests back while the node may
 * not answer, reads from the committed state, and feeds changes to the pipeline. The directory's
 * thread only. */
#pragma once

#include "fs/posix.h"
#include "fs/reply_cache.h"
#include "fs/snapshot.h"
#include "repl/commit/pipeline.h"
#include "repl/load/traffic.h"

struct service_config {
    struct host *host;
    void *context;
    /* Until when clients may be answered. */
    uint64_t (*serve_until_ms)(void *context);
    /* Whether a change may be proposed now. */
    bool (*may_change)(void *context);
    /* See integrity_heal. */
    void (*heal)(void *context, file_id file, uint64_t block,
                 void (*done)(void *context, int result), void *done_context);
    /* There is something to flush. */
    void (*wake)(void *context);
};

struct service {
    struct fs fs;
    struct service_config config;
    struct list observers;
    struct fs_observer observer; /* its own, and the first */
    struct store *store;         /* NULL while stopped */
    struct pipeline *pipeline;   /* NULL if it serves a snapshot */
    enum snapshot_kind snapshot;
    uint64_t epoch;
    file_id first_free_id;
    bool no_caching;
    uint64_t cached_until_ms; /* no front end holds an answer beyond this */
    struct traffic traffic;   /* in front of the queues, while it has a pipeline */
    struct list queries, changes, misses;
    struct list starved; /* changes that wait for the space of deleted files, or the reply cache */
    uint64_t starved_until_ms;
    struct reply_cache *replies; /* while it has a pipeline */
    int replies_loaded;          /* the result of reply_cache_load */
    uint64_t replies_aged_us;
    bool told_of_rate_limit;
    struct sharing_memo *memo;
    struct buffer more_misses; /* of the request that runs */
    bool resuming;
    bool reap_wanted, reaping;
    struct fs_request reap;
    uint64_t reads, read_bytes, written_bytes;
};

void service_init(struct service *service, const struct service_config *config);
/* Answers no request. */
void service_destroy(struct service *service);
void service_start(struct service *service, struct pipeline *pipeline);
/* Serves a writable snapshot instead. Its changes are neither logged nor replicated. */
void service_start_on_snapshot(struct service *service, struct store *store,
                               enum snapshot_kind kind);
/* Ends every request with FS_NOT_SERVING, now and until the next start. */
void service_stop(struct service *service);
/* The epoch of the records that it proposes from now on. */
void service_set_epoch(struct service *service, uint64_t epoch);
void service_set_features(struct service *service, uint32_t features);
/* New files get no FileId below this one. */
void service_skip_ids(struct service *service, file_id first_free_id);
/* Whether front ends may cache its answers. Before a handover they may not. */
void service_allow_caching(struct service *service, bool allow);
/* Runs the requests that were waiting, as far as they may now. */
void service_resume(struct service *service);
/* Frees files without a link that were let go. Calls are far apart, so that they share a record. */
void service_reap(struct service *service);
/* Whether a request waits for the right to serve, for the pipeline or for space. */
bool service_waits(const struct service *service);

/* Two nodes, each with a real store, log, pipeline and service on simulated disks, and a wire whose
 * messages a test can hold back. The rig plays the directory's thread. */
#pragma once

#include "repl/commit/service.h"
#include "tests/support/box.h"

#define COMMIT_LOG_BYTES MIB
/* Enough for any work that waits for no timeout. */
#define SETTLE_MS 200

struct commit_node {
    /* Tests may set these at any time. */
    bool mute; /* what it sends waits in `outbox` */
    uint64_t serve_until_ms;
    bool paused;        /* the service may propose nothing */
    bool heals_in_vain; /* a repair is reported, and the block stays damaged */
    bool heals_wait;    /* the peer does not answer a request for a block */

    struct box box;
    struct store *store;
    struct nvlog *log;
    struct pipeline pipeline;
    struct service service;
    struct wire wire;
    struct buffer outbox;
    int refusal; /* of the message that made it end the session */
    unsigned heals;
    struct {
        struct miss at;
        void (*done)(void *context, int result);
        void *context;
    } heal;
};

struct commit_rig {
    uint64_t log_bytes;         /* COMMIT_LOG_BYTES, unless it is set before the beginning */
    uint64_t large_write_bytes; /* zero, so all goes through the log, unless it is set too */
    uint64_t uncached_after_bytes;
    struct world world;
    struct commit_node a, b;
};

extern struct commit_rig commits;

/* Both pipelines start empty and held, and both services stopped. */
void commits_begin(void);
void commits_run(uint64_t duration_ms);
void commits_settle(void);
uint64_t commits_now_ms(void);

/* Starts a session in which both nodes keep all their records. */
void commits_connect(struct commit_node *primary);
/* Holds both pipelines, and loses what is on the wire. */
void commits_disconnect(void);
/* Cuts the node's power, which loses all that was not synced, and recovers from its log. */
void commits_power_cut(struct commit_node *node);

/* While it hangs, no record becomes durable. */
void commits_hang_log(struct commit_node *node, bool hang);
/* While it hangs, no destage or prefetch ends. */
void commits_hang_store(struct commit_node *node, bool hang);
void commits_destage(struct commit_node *node);
/* Leaves the data disk no free space. */
void commits_fill_disk(struct commit_node *node);
void commits_make_room(struct commit_node *node);
void commits_damage_block(struct commit_node *node, file_id file, uint64_t block);

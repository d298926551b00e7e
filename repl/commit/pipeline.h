/* The commit pipeline: records on their way from an OSN, through both logs, into the store.
 *
 *     destaged <= applied <= durable <= logged <= last
 *
 * Staging a record on the secondary is the prepare phase of two-phase commit: it validates and
 * reserves. Its acknowledgement, once the record is durable, is the yes vote. The commit point
 * rides on later messages. No I/O of its own; the directory's thread only. */
#pragma once

#include "base/wire.h"
#include "fs/request.h"
#include "fs/snapshot.h"
#include "nvlog/nvlog.h"
#include "repl/commit/room.h"

/* What a primary has in flight. A secondary also holds what waits to be applied. */
#define PIPELINE_WINDOW_RECORDS 1024
#define PIPELINE_WINDOW_BYTES (24 * MIB)

enum pipeline_mode {
    PIPELINE_HELD,   /* the commit point stands still */
    PIPELINE_ALONE,  /* a record is committed once it is durable here */
    PIPELINE_LEAD,   /* once it is durable on both nodes */
    PIPELINE_FOLLOW, /* when the primary says so */
};

struct pipeline_config {
    struct host *host;
    struct store *store;
    struct nvlog *log;
    struct wire *wire;
    struct list *observers;
    void *context;
    /* A record has reached the store; its requests are answered next. */
    void (*applied)(void *context, uint64_t osn, struct bytes change);
};

/* Sums over the `count` requests that made a change. */
struct pipeline_times {
    uint64_t count, queue_us, local_log_us, network_us, remote_log_us, total_us;
};

struct pipeline_record;

struct pipeline {
    struct pipeline_config config;
    enum pipeline_mode mode;
    uint64_t applied, commit, durable, logged, last;
    uint64_t log_durable;           /* a record is durable once its data is too */
    uint64_t bytes;                 /* of the records after `applied` */
    struct pipeline_record **slots; /* by OSN; it outgrows the window only while applying lags */
    uint64_t slot_count;
    bool apply_waits;                           /* for a destage */
    uint64_t log_full_since_us;                 /* zero unless the log has refused a record */
    uint64_t store_full_since_us;               /* zero unless changes wait for a destage */
    uint64_t durable_bytes, peer_durable_bytes; /* of all records so far */
    bool log_retry;                             /* something has happened that may have made room */

    bool peer_acked;
    uint64_t peer_durable, sent, told_commit, untold_bytes, acked;
    uint64_t pull_until; /* a leader still lacks the secondary's records up to here */
    uint64_t remote_log_us;
    struct pair_room room;
    struct buffer head;
    struct pipeline_times times;
};

void pipeline_init(struct pipeline *pipeline, const struct pipeline_config *config);
/* Frees the records, and answers no request. */
void pipeline_destroy(struct pipeline *pipeline);
/* Replays the log: applies what is known to be committed, and holds back the rest. */
int pipeline_recover(struct pipeline *pipeline, struct error *error);

/* Of a record that is not applied yet. */
struct bytes pipeline_change(const struct pipeline *pipeline, uint64_t osn);

/* Whether a proposal is worth trying now. */
bool pipeline_has_room(const struct pipeline *pipeline);
/* Whether it will soon have none, unless the destage catches up. */
bool pipeline_is_crowded(const struct pipeline *pipeline);
/* Gives the change the next OSN and takes its bytes. `request` may be NULL, and is answered once
 * the change is applied. -EAGAIN: no room in the log yet. -ENOSPC: none in either store. */
int pipeline_propose(struct pipeline *pipeline, uint64_t epoch, struct buffer *change,
                     struct fs_request *request);
/* Answers with `result` once all that is in flight is applied, since it was decided from that. */
void pipeline_answer_after(struct pipeline *pipeline, struct fs_request *request, int result);
/* Ends every request in flight with FS_NOT_SERVING. Their records stay. */
void pipeline_abandon_requests(struct pipeline *pipeline);

/* Stops streaming. Records that have not reached the log are dropped. */
void pipeline_hold(struct pipeline *pipeline);
void pipeline_go_alone(struct pipeline *pipeline);
/* Streams to a secondary that has the records up to `peer_last`, which is not below `applied`. */
void pipeline_lead(struct pipeline *pipeline, uint64_t peer_last);
/* Follows a primary that has the records up to `peer_last`, and sends it any that it lacks. */
void pipeline_follow(struct pipeline *pipeline, uint64_t peer_last);
/* Declares the records up to `osn` committed. */
void pipeline_commit(struct pipeline *pipeline, uint64_t osn);
/* A crash can lose the commit point of records that have reached the data files. This looks for
 * their traces among those after `osn`, up to `last_osn`: a block that they replace fails its
 * checksum. It commits as far as that shows, and returns whether it found any. It blocks. */
bool pipeline_commit_traced(struct pipeline *pipeline, uint64_t osn, uint64_t last_osn);
/* Writes the records that are logged but not applied into a snapshot of the committed state. */
void pipeline_write_logged(struct pipeline *pipeline, enum snapshot_kind kind);
/* These two need a pipeline that is held and idle. */
/* Drops the records after `osn`, which is not below `applied`. */
int pipeline_truncate(struct pipeline *pipeline, uint64_t osn, struct error *error);
/* Drops all records, and goes on after the store's applied OSN, which must be destaged. */
int pipeline_restart(struct pipeline *pipeline, struct error *error);

/* MESSAGE_RECORD, _ACK, _COMMIT or _ROOM. -ENOSPC and -EUCLEAN are no votes; -EPROTO is a bad
 * message. */
int pipeline_receive(struct pipeline *pipeline, uint8_t type, struct reader *body);
void pipeline_log_durable(struct pipeline *pipeline, uint64_t osn);
void pipeline_data_written(struct pipeline *pipeline);
/* Whether no record, and no data of one, is on its way to the disk. */
bool pipeline_is_idle(const struct pipeline *pipeline);
void pipeline_store_destaged(struct pipeline *pipeline);
/* The same, while the log is not to be touched. */
void pipeline_retry_apply(struct pipeline *pipeline);

/* Applies and answers what is committed. */
void pipeline_advance(struct pipeline *pipeline);
/* Sends what is new, starts the log's flush, and destages if the log fills. */
void pipeline_flush(struct pipeline *pipeline);
/* Sends the commit point now, if no record has carried it. */
void pipeline_tell_commit(struct pipeline *pipeline);

/* Tells a primary that heeds it how much room this secondary has. Call it at each tick. */
void pipeline_tell_room(struct pipeline *pipeline);
/* What clients have: while records are streamed, the less of the two copies. */
int pipeline_space(const struct pipeline *pipeline, struct disk_space *space);

/* How long the oldest change has waited for this node's disk; and for the secondary, since it
 * became durable here. */
uint64_t pipeline_disk_wait_ms(const struct pipeline *pipeline);
uint64_t pipeline_peer_wait_ms(const struct pipeline *pipeline);

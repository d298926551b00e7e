/* One node's copy of one directory: the store, the log, replication, resync and the quorum rules,
 * wired together. It does no I/O and reads no clock except through its config, so the daemon and
 * the simulator run the same code. It belongs to its host's thread. Callbacks must not call back
 * into it, except where they say so. */
#pragma once

#include "base/wire.h"
#include "fs/request.h"
#include "fs/sharing.h"
#include "fs/store.h"
#include "quorum/lease.h"
#include "quorum/witness.h"
#include "repl/load/load.h"
#include "repl/settings.h"
#include "resync/integrity/integrity.h"

#define NODE_NAME_SIZE 65

struct replica;

/* All borrowed. */
struct replica_storage {
    struct disk *home; /* the copy's own folder: the file "meta", and evidence of mismatches */
    struct disk *data;
    struct disk *log;
    const char *log_name;
    struct database *database;   /* NULL if it cannot be opened: the copy then starts as failed */
    struct error database_error; /* why not */
    /* See struct store_config. */
    uint64_t reserve_bytes, large_write_bytes, write_behind_bytes, uncached_after_bytes;
};

struct replica_peer {
    struct id copy;
    char name[NODE_NAME_SIZE];
    char address[ADDRESS_TEXT_SIZE]; /* where it listens */
    uint32_t features;               /* as of this connection; not stored */
};

struct replica_config {
    struct host *host;
    struct replica_storage storage;
    struct wire *wire;
    void *context;
    /* There is work to batch: call replica_flush before the thread next sleeps. */
    void (*wake)(void *context);
    /* Try to send what is queued, and close the connection. No replica_disconnected follows. */
    void (*hang_up)(void *context);
    /* Send this to the witness of the settings. Requests and replies may be lost. */
    void (*ask_witness)(void *context, const struct witness_request *request);
    /* Start or stop the front ends and the cluster IP. They stay up while the node waits for a
     * lease or the witness. Before `false`, every request has ended. May submit requests. */
    void (*serve)(void *context, bool serve);
    /* The identity, the role, the peer's address or the settings have changed. May read them. */
    void (*changed)(void *context);
    /* A decision and its reason, for the log and for `replicactl events`. */
    void (*event)(void *context, const char *text);
    /* Like `serve`, for the front ends of replica_standby_fs. May be NULL. */
    void (*show_standby)(void *context, bool show);
    /* The standby view has moved to this OSN. Drop what its front ends have cached, and then call
     * replica_checkpoint_shown, here or later. May be NULL. */
    void (*checkpoint)(void *context, uint64_t osn);
};

struct replica_origin {
    /* Unset: a new, unpaired directory, whose root has this owner. Set: an empty secondary copy of
     * that directory, for `peer` to fill. */
    struct id directory;
    uint32_t uid, gid;
    struct replica_peer peer;
    uint64_t log_size;
};

/* Makes a copy on empty storage; its database is not touched. "meta" is written last. */
int replica_create(struct host *host, const struct replica_storage *storage,
                   const struct replica_origin *origin, struct error *error);
/* Recovers the copy. Damage gives a copy in the failed state; it returns an error only for a newer
 * format (-EPROTONOSUPPORT) or unreadable metadata. No callback but `wake` and `event` runs before
 * the first replica_tick. */
int replica_open(const struct replica_config *config, struct replica **opened, struct error *error);
/* After COMMAND_STOP is done, or when the host and the disks will complete nothing further. It
 * does no I/O and calls nothing back. */
void replica_free(struct replica *replica);

/* Does what is due, and returns the milliseconds until it must be called again. */
uint32_t replica_tick(struct replica *replica);
/* Acts on the events so far: starts the log flush, and sends what was batched. If it returns true,
 * replica_tick is due now. */
bool replica_flush(struct replica *replica);

/* There is an authenticated connection to a copy of the same directory, and no other. */
void replica_connected(struct replica *replica, const struct replica_peer *peer, bool dialed);
/* Whether replica_connected would take this copy. Ask before giving up another connection. */
bool replica_accepts(const struct replica *replica, struct id copy, bool dialed);
void replica_received(struct replica *replica, struct bytes message);
/* The connection has ended, or an attempt to make one has failed. */
void replica_disconnected(struct replica *replica, const char *reason);
void replica_witness_replied(struct replica *replica, const struct witness_reply *reply);

/* Why clients could not reach this node, whether it serves or not; or NULL. Copied. */
void replica_set_unreachable(struct replica *replica, const char *reason);

void replica_checkpoint_shown(struct replica *replica, uint64_t osn);

struct fs *replica_fs(struct replica *replica);
struct fs *replica_standby_fs(struct replica *replica);
/* For the heartbeat thread; valid until replica_free. */
struct lease *replica_lease(struct replica *replica);
/* For snapshots and exports. NULL while the copy is failed. */
struct store *replica_store(struct replica *replica);
/* Takes SNAPSHOT_EXPORT of a copy that is neither failed nor partial. It holds every operation that
 * may have been acknowledged, so on a node that does not serve also those held back in the log. */
void replica_snapshot_for_export(struct replica *replica);
/* Whether that would have to copy blocks now, which a primary is about to make needless. */
bool replica_export_is_untimely(struct replica *replica);
const struct settings *replica_settings(const struct replica *replica);

enum replica_state {
    STATE_UNPAIRED,
    STATE_IN_SYNC,
    STATE_RESYNCING,
    STATE_OUT_OF_SYNC,
    STATE_NO_QUORUM,
    STATE_DIVERGED,
    STATE_FAILED,
};

const char *replica_state_name(enum replica_state state);

/* Totals since the copy was opened. Times are sums over `changes`. */
struct replica_counters {
    uint64_t reads, read_bytes, changes, written_bytes;
    uint64_t queue_us, local_log_us, network_us, remote_log_us, total_us;
    uint64_t resync_sent_bytes;
};

struct standby_status {
    bool shown;
    uint64_t osn; /* of its last checkpoint */
    uint64_t used_bytes;
    char trouble[ERROR_TEXT_SIZE]; /* why the last view ended by itself, or empty */
};

struct replica_status {
    struct id directory, copy;
    bool primary, serving;
    enum replica_state state;
    uint64_t epoch, osn;
    uint64_t forced_promotions; /* that this copy's content descends from */
    bool paired, connected;
    bool invites; /* a node at the peer's address that lacks the directory should make a copy */
    struct replica_peer peer;
    uint64_t peer_absent_ms;
    bool witness_reachable;
    bool automatic_failover; /* the secondary would take over by itself, and could serve */
    struct ticket ticket;
    bool partial;        /* a resync has begun to change this copy; see SNAPSHOT_RESYNC */
    bool kept_diverged;  /* there is a SNAPSHOT_DIVERGED */
    const char *outcome; /* of the last distributed recovery, or NULL */
    uint64_t resync_bytes_total, resync_bytes_done;
    int64_t resync_eta_seconds; /* negative if unknown */
    unsigned log_used_percent;
    struct integrity_status integrity;
    struct standby_status standby;
    struct sharing_status sharing;
    struct replica_counters counters;
    /* Empty if all is well. "NAME" in the action stands for the directory's name. */
    char problem[ERROR_TEXT_SIZE], action[ERROR_TEXT_SIZE];
};

void replica_describe(struct replica *replica, struct replica_status *status);
void replica_summarise_load(struct replica *replica, struct load_summary *summary);

enum space_level {
    SPACE_OK,
    SPACE_NEARLY_FULL,
    SPACE_FULL,
};

struct space_status {
    struct disk_space room; /* this node's, within the quota */
    uint64_t used_bytes, quota_bytes;
    enum space_level level; /* by the quota, this node's disk and, on a primary, its secondary's */
    struct error problem;   /* empty with SPACE_OK */
    const char *action;     /* constant text */
};

/* False if the copy has failed. It asks the file system, so replica_describe leaves it out. */
bool replica_space(struct replica *replica, struct space_status *status);

/* Those marked * are passed on to the primary when given to a connected secondary. There a
 * promotion that is not FROM_STANDBY becomes a switchover. */
enum command_kind {
    COMMAND_PAIR = 1,   /* peer_address, text (settings); also replaces a peer that is gone */
    COMMAND_UNPAIR,     /* * */
    COMMAND_SET,        /* * text (settings) */
    COMMAND_SWITCHOVER, /* * */
    COMMAND_PROMOTE,    /* ACCEPT_DATA_LOSS, FROM_STANDBY, UNCONTESTED */
    COMMAND_RESYNC,     /* * FULL */
    COMMAND_VERIFY,     /* * DEEP, REPAIR -> output (JSON); -EBADMSG: trouble is still there */
    COMMAND_DISCARD,    /* drops what was kept of a diverged copy */
    COMMAND_STOP,       /* hands over if it can, stops serving, and waits for all I/O */
    COMMAND_CHECKPOINT, /* * OWN_VIEW -> osn */
    COMMAND_STANDBY_START,
    COMMAND_STANDBY_STOP,
    /* The text of these is from sharing_join_arguments. Paths start at the root. */
    COMMAND_SNAPSHOT_CREATE = 20, /* * the snapshot, a path */
    COMMAND_SNAPSHOT_DELETE,      /* * the snapshot, "" */
    COMMAND_SNAPSHOT_RESTORE,     /* * the snapshot, a path -> output (the name of the snapshot
                                     that keeps what was replaced, if anything was) */
    COMMAND_SNAPSHOT_LIST, /* * FULL (count anew) -> osn, output (64 bits of `shared_bytes`, then
                              each snapshot_summary, the oldest first) */
    COMMAND_CLONE,         /* * the source, the destination */
    COMMAND_LOAD = 30,     /* * -> output (JSON) */
    /* * text: empty for all, a VM's name for one, or that, '/' and lines for limit_parse to change
     * it -> output (JSON) */
    COMMAND_LIMIT = 31,
    COMMAND_REPLACE = 35, /* * text (the address of the node that takes the secondary's place) */
};

enum {
    COMMAND_ACCEPT_DATA_LOSS = 1 << 0,
    COMMAND_FROM_STANDBY = 1 << 1,
    COMMAND_FULL = 1 << 2,
    COMMAND_DEEP = 1 << 3,
    COMMAND_REPAIR = 1 << 4,
    /* Only on the node that has the view, where a failure means that it has not moved. */
    COMMAND_OWN_VIEW = 1 << 14,
    /* Only on a primary, and only once its peer cannot take over. */
    COMMAND_UNCONTESTED = 1 << 15,
};

/* The caller owns this, and what it points to, until `done`. */
struct command {
    enum command_kind kind;
    unsigned flags;
    const char *peer_address, *text;
    /* Perhaps from within replica_command. It must not free the replica. */
    void (*done)(struct command *command);

    int result; /* -EBUSY: refused in this state; -ETIMEDOUT; -EINVAL: a bad setting; -EIO */
    struct error error;
    struct buffer output; /* the caller frees it */
    uint64_t osn;

    /* The replica's. */
    struct list link;
    unsigned stage;
    uint64_t deadline_ms, staged_ms, serial, session;
};

void replica_command(struct replica *replica, struct command *command);

/* A stopped copy, opened without changing it. */
struct inspection {
    struct store *store; /* read-only, with the whole log staged */
    struct view *view;   /* the newest whole state, or NULL if a resync has left none */
    struct id directory;
    struct replica_peer peer;
    bool partial;            /* `view` is then the older copy */
    struct error log_damage; /* empty if none */
    struct list records;     /* the inspection's */
};

int replica_inspect(struct host *host, const struct replica_storage *storage,
                    struct inspection *inspection, struct error *error);
void inspection_close(struct inspection *inspection);

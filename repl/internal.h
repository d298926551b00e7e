/* What the files of this folder share. A message is handled as it arrives. Other events only record
 * facts, and replica_tick then makes every move that the facts allow. */
#pragma once

#include "repl/commit/service.h"
#include "repl/meta.h"
#include "repl/peer/messages.h"
#include "repl/peer/pace.h"
#include "resync/receiver.h"

/* After a forced promotion, FileIds jump past any that the other side may have given out. */
#define FILE_IDS_PER_PROMOTION ((file_id)1 << 40)

enum session_phase {
    SESSION_DOWN,
    SESSION_MEETING, /* connected; the roles are not settled */
    /* From here on the session is established, and heartbeats run. */
    SESSION_WAITING,   /* for the primary to be able to plan */
    SESSION_PREPARING, /* the secondary takes its snapshots */
    SESSION_RESYNCING,
    SESSION_FINISHING, /* the secondary makes the resync durable */
    SESSION_STREAMING,
};

/* All of it but `number` is cleared when the connection ends. */
struct session {
    uint64_t number;
    enum session_phase phase;
    struct replica_peer peer;
    bool dialed;
    struct id id;
    uint64_t since_ms;
    bool as_primary;     /* the role in this side's last hello */
    bool greeted, met;   /* a hello was sent; one was received */
    struct hello hello;  /* the peer's */
    struct error ending; /* not empty: end the session at the next step, for this reason */
    struct state_update state_update; /* the last one sent or received */
    uint64_t catch_up_osn;            /* the logs match once both durably hold this */

    bool told, heard; /* a fitness report was sent; one was received */
    struct fitness_report own_fitness, peer_fitness;

    /* The primary's */
    bool caught_up, verified;
    uint64_t update_serial, offer_serial, acked_serial;
    struct buffer posted;    /* `state_update`, encoded */
    uint64_t checkpoint_osn; /* the last one that the secondary has answered */
    struct error checkpoint_refusal;

    /* The secondary's */
    struct recovery_plan plan;
    bool destage_asked; /* by the present phase */
    uint64_t destage_number;
    struct buffer backlog; /* messages that came while finishing */
};

/* What the operator has asked for. */
enum forced_resync {
    FORCED_NONE,
    FORCED_AFTER_VERIFY, /* a digest resync, once it is known whether the copies differ */
    FORCED_DIGEST,
    FORCED_REPAIR, /* they differ, so the secondary first keeps what it holds */
};

struct standby {
    struct service service;
    struct fs_observer observer;
    bool shown;
    struct error trouble; /* why the last view ended by itself */
};

struct replica {
    struct replica_config config;
    struct superblock *superblock;
    struct meta meta;
    struct lease lease;
    struct role_state role;
    struct service service;
    struct session session;
    struct standby standby;
    struct fitness fitness;
    struct pace pace;

    /* These are NULL or unused if the storage could not be opened. */
    struct store *store;
    struct nvlog *log;
    struct pipeline pipeline;
    struct integrity *integrity;
    struct sender *sender;
    struct receiver receiver;

    bool started, stopping, stopped;
    bool failed, failure_handled;
    struct error failure;
    bool log_void;      /* the log is damaged, and is reset once its good part is destaged */
    bool front_ends_up; /* what `serve` was last told */
    bool paused;        /* a handover admits no change */
    bool offering;      /* a handover has begun */
    bool handing_over;  /* it is to be made at the witness */
    bool promoting;     /* a forced promotion admits no peer and no client */
    bool meta_changed;
    uint64_t inherited_osn; /* clients may know of the records up to here: apply before serving */
    uint64_t settings_changed_ms;

    bool attention; /* a tick is due */
    uint64_t tick_due_ms, ticked_osn, destaged_ms;

    enum outcome outcome;
    uint64_t peer_seen_ms;
    struct error peer_trouble; /* why there is no session, as far as is known */
    struct error mismatch;     /* not empty: the copies differ, and the operator must decide */
    struct buffer mismatch_report;
    enum forced_resync forced_resync;
    bool diverged_again; /* the secondary would have to overwrite what it keeps already */
    bool full;           /* this secondary has had to refuse a change for lack of space */
    uint64_t full_free_bytes, full_until_ms;
    uint64_t resync_sent_bytes;

    uint64_t give_way_until_ms, next_handover_ms;
    struct command handover; /* that an unfit primary gives itself; `done` is NULL while idle */

    struct list commands, remote_commands, verify_jobs, markers;
    uint64_t command_serial;
    uint64_t next_verify_ms, next_deep_verify_ms;
    uint64_t verified_ms; /* zero until this run has led a verify */
    struct error last_event;
};

static inline uint64_t replica_now_ms(const struct replica *replica)
{
    return host_now_ms(replica->config.host);
}

static inline bool replica_is_primary(const struct replica *replica)
{
    return replica->role.record.primary;
}

static inline bool session_established(const struct replica *replica)
{
    return replica->session.phase >= SESSION_WAITING;
}

static inline bool error_is_set(const struct error *error)
{
    return error->text[0] != '\0';
}

/* replica.c */

/* Asks for a tick. */
void replica_attend(struct replica *replica);
/* Says a thing once, however often it is repeated in a row. */
void replica_event(struct replica *replica, const char *format, ...) PRINTF_LIKE(2);
/* The storage cannot be trusted any more. Safe from any callback. */
void replica_fail(struct replica *replica, const struct error *error);
/* Brings the role state's view of the node up to date. */
struct role_state *replica_role(struct replica *replica);
uint64_t replica_serve_until_ms(void *context);
bool replica_may_change(void *context);
bool replica_is_serving(struct replica *replica);
void replica_set_front_ends(struct replica *replica, bool up);
/* Starts the change map of a paired copy, unless it is running. */
void replica_track_changes(struct replica *replica);

/* save.c */

/* Makes `meta` durable. False, with the copy failed, if that cannot be done. */
bool replica_save(struct replica *replica);
bool replica_adopt_settings(struct replica *replica, const struct settings *settings);
bool replica_persist_role(void *context, const struct role_record *next, const char *reason);
/* Calls `changed`. */
void replica_announce_meta(struct replica *replica);

/* marker.c */

/* Puts a marker into the stream, as soon as changes may be made. */
void marker_submit(struct replica *replica, enum marker kind, uint64_t tag);
/* Acts on a record that has reached the store, if it is a marker. */
void marker_applied(struct replica *replica, uint64_t osn, struct bytes change);
void markers_free(struct replica *replica);

/* session.c */

void session_step(struct replica *replica);
/* Hangs up now. Not from a callback of another module: use session_end_later there. */
void session_end(struct replica *replica, const char *reason);
void session_end_later(struct replica *replica, const char *reason);
void session_say_goodbye(struct replica *replica, enum goodbye goodbye);
void session_establish(struct replica *replica, struct id id);
/* Asks for the lease or grants it, with the present settings. */
void session_run_lease(struct replica *replica);
void session_keep_state_update(struct replica *replica, const struct state_update *state_update);
void session_dispatch(struct replica *replica, struct bytes message);
void session_position(struct replica *replica, struct position *position);
void session_free(struct session *session);

bool session_has_feature(const struct replica *replica, uint32_t feature);

/* failover.c */

/* Watches this node's fitness, and hands over if the peer would serve better. */
void failover_step(struct replica *replica);
struct fitness_report failover_own_report(const struct replica *replica);
/* Tells the peer if this node's fitness has changed. */
void failover_post_report(struct replica *replica);
int failover_receive_report(struct replica *replica, struct reader *body);
/* Whether this primary's secondary holds a ticket, and could use it and serve. */
bool failover_peer_is_ready(const struct replica *replica);
/* Whether it is known by now if the secondary can take over. */
bool failover_is_settled(struct replica *replica);
/* Whether this primary's disk is so bad that it should let its lease run out. */
bool failover_must_give_way(struct replica *replica);
/* An established session is about to end. */
void failover_session_ends(struct replica *replica);

/* lead.c and follow.c: the two sides of a session */

void primary_meet(struct replica *replica);
void primary_step(struct replica *replica);
void primary_post_state_update(struct replica *replica);
/* Returns the milliseconds until the resync has more to do. */
uint32_t primary_run_resync(struct replica *replica);
int primary_receive(struct replica *replica, uint8_t type, struct reader *body);
/* Forgets what stood between this primary and its secondary. */
void primary_forget(struct replica *replica);
/* Makes the next plan a digest resync, which repairs any mismatch, and ends a session that is past
 * its plan. */
void primary_force_digest(struct replica *replica);
/* Why the session must end, or NULL. */
const char *primary_watch_pace(struct replica *replica);
/* Posts the state update again, and returns the serial that the secondary will acknowledge. */
uint64_t primary_ask_ack(struct replica *replica);
void primary_note_mismatch(struct replica *replica, const char *summary);

void secondary_step(struct replica *replica);
int secondary_receive(struct replica *replica, uint8_t type, struct reader *body);

/* commands.c */

/* What a command's step returns while it is not done. */
#define COMMAND_PENDING 1
#define COMMAND_TEXT_MAX (8 * KIB)
/* Each command numbers its own stages from zero. From here on they are those of forward.c. */
#define STAGE_FORWARDED 0x100

void commands_step(struct replica *replica);
bool commands_has(const struct replica *replica, enum command_kind kind);
bool commands_only_stop(const struct replica *replica);
bool command_is_forwarded(unsigned kind);
void command_enter(const struct replica *replica, struct command *command, unsigned stage,
                   uint64_t timeout_ms);
bool command_is_overdue(const struct replica *replica, const struct command *command);
/* -EBUSY with the reason, unless this node serves. */
int command_needs_serving(struct replica *replica, struct command *command);
/* These set the command's error, and return its result. */
int command_refuse_unpaired(struct command *command);
int command_refuse_stopping(struct command *command);
int command_refuse_out_of_sync(struct replica *replica, struct command *command, const char *what);
int command_report_failure(const struct replica *replica, struct command *command);

/* forward.c */

void forward_command(struct replica *replica, struct command *command);
int forward_step(struct replica *replica, struct command *command);
int forward_receive(struct replica *replica, uint8_t type, struct reader *body);
/* Whether it came from a secondary that can no longer hear the result. */
bool forward_is_orphaned(const struct replica *replica, struct command *command);
void forward_free(struct replica *replica);

/* pairing.c */

int pair_step(struct replica *replica, struct command *command);
int unpair_step(struct replica *replica, struct command *command);
int set_step(struct replica *replica, struct command *command);
/* Ends replication on this copy alone. */
bool unpair_locally(struct replica *replica);

/* roles.c */

int switchover_step(struct replica *replica, struct command *command);
int promote_step(struct replica *replica, struct command *command);
int stop_step(struct replica *replica, struct command *command);

/* resync.c */

int resync_step(struct replica *replica, struct command *command);
int discard_step(struct replica *replica, struct command *command);

/* verify.c */

int verify_step(struct replica *replica, struct command *command);
/* Starts the verifies that are due. */
void verify_schedule(struct replica *replica);
void verify_jobs_free(struct replica *replica);

/* standby.c */

int checkpoint_step(struct replica *replica, struct command *command);
int standby_start_step(struct replica *replica, struct command *command);
int standby_stop_step(struct replica *replica, struct command *command);
void standby_init(struct replica *replica);
/* Ends a view that has met trouble, and keeps a healthy one moving. */
void standby_watch(struct replica *replica);
/* Stops serving the view, but keeps its snapshot. */
void standby_hide(struct replica *replica);
/* Drops the snapshot too. The status shows `trouble`, which may be NULL. */
void standby_end(struct replica *replica, const struct error *trouble);
/* A checkpoint's marker has been applied: on the primary, and on the secondary. */
void standby_marked(struct replica *replica, uint64_t serial, uint64_t osn);
void standby_checkpoint(struct replica *replica, uint64_t osn);
int standby_receive(struct replica *replica, struct reader *body);
void standby_describe(struct replica *replica, struct standby_status *status);

/* status.c */

enum replica_state replica_state(struct replica *replica);
/* Fills two texts of ERROR_TEXT_SIZE. */
void replica_explain(struct replica *replica, char *problem, char *action);
/* The same, for the problems that a primary shares with its secondary. */
void replica_explain_pair(struct replica *replica, char *problem, char *action);

/* A copy at work: its thread, its replica, and all that connects the replica to the world. */
#pragma once

#include "cmd/replicad/frontends.h"
#include "cmd/replicad/node.h"
#include "cmd/replicad/peer/link.h"
#include "cmd/replicad/peer/prefill_link.h"
#include "cmd/replicad/report.h"
#include "cmd/replicad/space_watch.h"
#include "cmd/replicad/trend.h"
#include "fs/nfs/server.h"

struct directory {
    /* Constant. */
    struct node *node;
    char name[DIRECTORY_NAME_SIZE];
    struct path folder;
    struct path mount_path; /* empty for none */
    bool draft;             /* it is being filled, so no client may see it */
    struct loop_thread thread;

    /* The node's. */
    struct list listed;
    unsigned holders;

    /* The directory's thread's. */
    struct replica_storage storage;
    struct replica *replica; /* NULL if the copy cannot be read */
    int open_result;
    struct replica_status status; /* as of the last review */
    bool active, review_due;
    struct task flush;
    struct timer tick;
    struct link link;
    struct prefill_link prefill;
    struct connect_request last_caller; /* of a copy that cannot be read */
    struct witness_client *witness;
    char witness_address[sizeof(((struct settings *)0)->witness)];
    struct frontends frontends;
    struct id declared;         /* to the NFS server */
    struct nfs_outlook outlook; /* likewise */
    struct id lease_session;
    enum lease_part lease_part;
    uint32_t lease_duration_ms;
    unsigned announced; /* the role and state of the last event */
    struct space_watch space_watch;
    struct command stop;
    bool stop_begun;

    /* Any thread's. */
    struct heartbeat *_Atomic heartbeat; /* set once there is a replica */
    _Atomic bool stopping, exporting;
    _Atomic uint64_t replace_at_ms; /* no attempt to bring in the spare before this */
    struct error replace_failure;   /* of the one attempt that runs at a time */
    sem_t stopped;

    pthread_mutex_t mutex; /* for the rest */
    struct trend trend;    /* only the directory's thread changes it */
    pthread_cond_t reported;
    uint64_t report_count;
    uint64_t asked_ms; /* since when a report is owed; zero if none is */
    struct report report;
    struct task reporting;
};

/* Any thread. */

/* Starts to recover the copy in the folder. It does nothing more until directory_activate. */
int directory_open(struct node *node, const char *name, const char *folder, bool draft,
                   struct directory **directory, struct error *error);
void directory_activate(struct directory *directory);
/* Hands over if it can, and stops serving. It may be called more than once. */
void directory_begin_stop(struct directory *directory);

/* These block, so they are for helper threads. */

void directory_await_stop(struct directory *directory);
/* Stops and frees a directory that nobody else holds. */
void directory_close(struct directory *directory);
/* False if the directory's thread has not answered by the deadline (of clock_after): the report is
 * then an old one, which says so as its problem. */
bool directory_report_by(struct directory *directory, struct timespec deadline,
                         struct report *report);
/* Asks all at once. Each has `timeout_ms` from the oldest request that it has not answered, so one
 * that hangs delays the first caller only. */
void directory_report_all(struct directory *const *all, size_t count, uint64_t timeout_ms,
                          struct report *reports);
/* -ETIMEDOUT if the thread is stuck. -EBUSY, with the report filled, if the copy is unreadable. */
int directory_report(struct directory *directory, struct report *report, struct error *error);
/* Waits until the report satisfies `ready`. False after the timeout, or once it is stopping. */
bool directory_wait(struct directory *directory, bool (*ready)(const struct report *report),
                    uint64_t timeout_ms, struct report *report);
/* Runs a command to its end, and sets its `osn`. `output` may be NULL. */
int directory_command(struct directory *directory, struct command *command, struct buffer *output,
                      struct error *error);

/* For the directory's thread. */

/* The replica has been given something: flushes it at the end of this round. */
void directory_wake(struct directory *directory);
/* Its status may have changed too: brings the link and the front ends into line then. */
void directory_review(struct directory *directory);
bool directory_is_serving(const struct directory *directory);
/* -EBUSY if the copy cannot be read or is stopping. */
int directory_check_usable(const struct directory *directory, struct error *error);
/* For directory_open only. */
void directory_init_reports(struct directory *directory);

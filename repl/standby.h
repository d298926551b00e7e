/* The standby view: a writable snapshot that checkpoints move along. See docs/guide/standby.md. */
#pragma once

#include "repl/parts.h"

struct standby {
    struct service service;
    struct fs_observer observer;
    bool shown;
    struct error trouble; /* why the last view ended by itself */

    /* The primary's: the last checkpoint that the secondary has answered in this session. */
    uint64_t checkpoint_osn;
    struct error checkpoint_refusal;
};

void standby_init(struct replica *replica);
void standby_free(struct replica *replica);
/* Ends a view that has met trouble, and keeps a healthy one moving. */
void standby_watch(struct replica *replica);
/* Stops serving the view, but keeps its snapshot. */
void standby_hide(struct replica *replica);
/* Drops the snapshot too. The status shows `trouble`, which may be NULL. */
void standby_end(struct replica *replica, const struct error *trouble);
void standby_describe(struct replica *replica, struct standby_status *status);

/* A checkpoint's marker has been applied: on the primary, and on the secondary. */
void standby_marked(struct replica *replica, uint64_t serial, uint64_t osn);
void standby_checkpoint(struct replica *replica, uint64_t osn);
int standby_receive(struct replica *replica, struct reader *body);
void standby_session_ended(struct replica *replica);

int checkpoint_step(struct replica *replica, struct command *command);
int standby_start_step(struct replica *replica, struct command *command);
int standby_stop_step(struct replica *replica, struct command *command);

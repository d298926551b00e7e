/* The standby view: a writable snapshot that checkpoints move along. See docs/guide/standby.md. */
#pragma once

#include "repl/parts.h"

struct standby {
    struct service service;
    struct fs_observer observer;
    bool shown;
    struct error trouble; /* why the last view ended by itself */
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

bool standby_is_usable(struct replica *replica);
/* Moves a usable view to the committed state, and drops its own changes. */
bool standby_move(struct replica *replica);

int standby_start_step(struct replica *replica, struct command *command);
int standby_stop_step(struct replica *replica, struct command *command);

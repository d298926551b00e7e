/* An operator who takes, deletes and restores snapshots while clients work, one command at a time.
 * The oracle hears of each when its last step is applied, since that is its place among the
 * changes. */
#pragma once

#include "repl/replica.h"
#include "tests/sim/oracle.h"

struct sim;
struct sim_node;

struct keeper {
    struct fs_observer observer;
    struct command command;
    struct buffer text;
    struct attempt attempt;
    bool commanding, attempting;
};

void keeper_set_schedule(struct sim *sim);
/* Perhaps gives the node a command. */
void keeper_think(struct sim_node *node);
/* The file that a restore replaces lingers for a moment, which the model does not know. So until
 * the restore is done, clients only read and write other files. */
bool keeper_allows(const struct sim_node *node, const struct tree_action *action);
void keeper_serve(struct sim_node *node, bool serve);
/* The node has died. */
void keeper_abandon(struct sim_node *node);

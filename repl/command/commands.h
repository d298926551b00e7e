/* Running the operator's commands, and what their steps share. Each command is a step function,
 * which is called at every tick until it returns anything but COMMAND_PENDING. A step changes its
 * own struct command. */
#pragma once

#include "repl/parts.h"

#define COMMAND_PENDING 1
#define COMMAND_TEXT_MAX (8 * KIB)
/* Each command numbers its own stages from zero. From here on they are those of forward.c. */
#define STAGE_FORWARDED 0x100

struct commands {
    struct list running; /* the oldest first */
};

void commands_init(struct replica *replica);
void commands_step(struct replica *replica);
bool commands_has(const struct replica *replica, enum command_kind kind);
bool commands_only_stop(const struct replica *replica);

bool command_is_forwarded(unsigned kind);
void command_enter(const struct replica *replica, struct command *command, unsigned stage,
                   uint64_t timeout_ms);
bool command_is_overdue(const struct replica *replica, const struct command *command);
/* -EBUSY with the reason, unless this node serves. */
int command_needs_serving(struct replica *replica, struct command *command);
/* -EBUSY with the reason, if a peer is connected that lacks the feature. */
int command_needs_feature(const struct replica *replica, struct command *command, uint32_t feature,
                          const char *what);
/* These set the command's error, and return its result. */
int command_refuse_unpaired(struct command *command);
int command_refuse_stopping(struct command *command);
int command_refuse_out_of_sync(struct replica *replica, struct command *command, const char *what);
int command_report_failure(const struct replica *replica, struct command *command);

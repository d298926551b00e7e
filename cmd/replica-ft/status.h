/* The status of a guest: kept by the main thread, and told by the loop's on a socket in
 * STATE/ft/NAME/. */
#pragma once

#include "cmd/replica-ft/ft.h"

enum ft_role {
    FT_ROLE_NONE,
    FT_ROLE_GUEST,
    FT_ROLE_SHADOW,
};

/* Sets ft->status. Fails if another replica-ft runs for the directory on this node. */
int ft_status_open(struct ft *ft, struct error *error);
void ft_status_close(struct ft *ft);

/* `problem` says why the guest is not protected, or is NULL. A change is logged. */
void ft_status_set(struct ft *ft, enum ft_role role, const char *problem);
void ft_status_count_checkpoint(struct ft *ft, uint64_t pause_us, uint64_t disk_us);

/* The command `replica-ft status`. Returns its exit code. */
int ft_status_show(const char *state, const char *name, bool as_json);

/* What the parts of replica-ft share. docs/internals/fault-tolerance.md gives the rules.
 *
 * The main thread decides, in blocking steps. One loop thread moves packets and messages and
 * answers for the status. A fence has a thread of its own. Both wake the main thread's ft_wait. */
#pragma once

#include <stdatomic.h>

#include "base/key.h"
#include "cmd/common/control.h"
#include "cmd/replicad/loop_thread.h"

#define FT_DISKS_MAX 8
#define FT_POLL_MS 50

struct ft_config {
    const char *name, *state, *listen, *key, *bridge, *mac;
    const char *disks[FT_DISKS_MAX];
    unsigned disk_count;
    uint64_t timeout_ms;
    bool any_qemu;
    char **command; /* QEMU's, ended by NULL */
};

/* The directory, as this node's replicad last described it. */
struct ft_directory {
    uint64_t asked_ms;
    struct error trouble; /* why it did not answer; the rest is then empty */
    bool serving;         /* and mounted */
    bool paired, has_witness, strict, in_sync, automatic_failover;
    uint64_t view_osn;
    struct path mount, view_mount, peer;
};

struct ft {
    struct ft_config config;
    struct keyring *keyring;
    struct loop_thread thread;
    int wake_fd;
    atomic_bool stopping;
    struct gate *gate;
    struct ft_listener *listener;
    struct ft_status *status;

    /* The main thread's. */
    struct ft_directory directory;
    struct id fingerprint; /* of all that must be the same on both nodes */
    struct qemu *qemu;     /* the guest or the shadow, or NULL */
    struct fence *fence;   /* while the guest runs here */
    bool powered_off;
};

uint64_t ft_now_us(void);
/* From any thread. */
void ft_wake(struct ft *ft);
/* Sleeps for FT_POLL_MS at most, or until there is news or `fd` (unless negative) is readable.
 * Then QEMU's events are taken in, and `directory` is fresh. */
void ft_wait(struct ft *ft, int fd, uint64_t timeout_ms);
/* Calls ft_wait for that long, or until replica-ft is to stop. */
void ft_pause(struct ft *ft, uint64_t delay_ms);
void ft_refresh(struct ft *ft);
/* A request to this node's replicad. Takes over `arguments`, which may be NULL, as may `data`. */
int ft_ask(struct ft *ft, const char *command, json_t *arguments, json_t **data,
           struct error *error);
/* Fails, with the reason, unless the pair could bear a shadow now. */
int ft_check_pair(const struct ft *ft, struct error *error);

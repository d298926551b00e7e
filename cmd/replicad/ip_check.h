/* A check of the directory's cluster IP that is repeated off its thread. The directory's thread
 * calls these. All zero is a check that has yet to run. */
#pragma once

#include "quorum/cluster_ip.h"
#include "repl/settings.h"

struct directory;

/* Runs on a worker thread, and may use only what is constant in the directory. */
typedef int ip_check_function(struct directory *directory, const struct cluster_ip_spec *spec,
                              struct error *error);

struct ip_check {
    bool known;         /* it has run since the last reset or change of address */
    struct error cause; /* empty unless it failed the last time */

    char cluster_ip[sizeof(((struct settings *)0)->cluster_ip)]; /* that this is about */
    uint64_t due_ms;
    bool running, outdated, news;

    /* The job's, while it runs. */
    struct job job;
    struct directory *directory;
    ip_check_function *function;
    struct cluster_ip_spec spec;
    struct error outcome;
};

/* Starts it if it is due. True once for each run that has ended. The directory is reviewed when
 * the outcome is a new one. */
bool ip_check_update(struct ip_check *check, struct directory *directory,
                     ip_check_function *function, uint64_t interval_ms);
/* Forgets the outcome, also that of a run under way. The next is due after the delay. */
void ip_check_reset(struct ip_check *check, const char *cluster_ip, uint64_t delay_ms);
/* Makes it due now, and keeps the outcome. */
void ip_check_hasten(struct ip_check *check);
/* NULL unless it failed the last time. */
const char *ip_check_failure(const struct ip_check *check);

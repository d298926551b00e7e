/* How clients reach a directory on this node: its outlet and cluster IP while the node serves it,
 * and the outlet of its standby view. They belong to the directory's thread. */
#pragma once

#include "cmd/replicad/outlet.h"
#include "quorum/cluster_ip.h"

/* The repeated look at whether this node could serve on the cluster IP. It runs off the loop. */
struct reach_check {
    struct job job;
    bool running;
    uint64_t due_ms;
    char cluster_ip[sizeof(((struct settings *)0)->cluster_ip)]; /* that is looked at */
    struct error outcome;                                        /* the job's */
    struct error cause;                                          /* empty if there is none */
};

struct frontends {
    bool wanted, standby_wanted;
    struct outlet main, standby;
    struct settings settings;      /* that they run with */
    char listening[NET_TEXT_SIZE]; /* for NFS on the cluster IP; empty if not */
    struct cluster_ip *ip;
    struct trouble ip_trouble;
    struct reach_check reach;
};

/* Removes the mount and the cluster IP that a crash left behind. */
void frontends_clear(struct directory *directory);
/* Starts what is wanted and missing, and holds the cluster IP only while the node may answer. */
void frontends_update(struct directory *directory);
/* For these two, every request must have ended. */
void frontends_stop(struct directory *directory);
void frontends_stop_standby(struct directory *directory);
/* The standby view has moved: tells the replica once the kernel has forgotten the old one. */
void frontends_checkpoint(struct directory *directory, uint64_t osn);
/* NULL if all is well. */
const char *frontends_problem(const struct frontends *frontends);
/* Why clients could not reach this node on the cluster IP, whether it serves or not. NULL if they
 * could, if there is no cluster IP, and before the first look. frontends_update keeps it current.
 */
const char *frontends_unfitness(const struct frontends *frontends);

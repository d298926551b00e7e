/* How clients reach a directory on this node: its front end and cluster IP while the node serves
 * it, and the front end of its standby view. They belong to the directory's thread. */
#pragma once

#include "cmd/replicad/frontend.h"
#include "cmd/replicad/ip_check.h"

struct frontends {
    bool wanted, standby_wanted;
    /* Until the export has started, any file with no name may be open on an NFS 4 client. */
    struct fs_observer guard;
    struct frontend main, standby;
    struct settings settings;      /* that they run with */
    char listening[NET_TEXT_SIZE]; /* for NFS on the cluster IP; empty if not */
    struct cluster_ip *ip;
    struct trouble ip_trouble;
    struct ip_check reach; /* whether this node could serve on the cluster IP */
    uint64_t network_changes, network_poll_ms;
    struct ip_check owner; /* whether another machine has it */
    struct error told_owner;
    /* The cluster IP as stored, until this run has seen the pair use it. It may have been given to
     * another machine while we were off. */
    char unprobed[sizeof(((struct settings *)0)->cluster_ip)];
};

/* Removes the mount and the cluster IP that a crash left behind. */
void frontends_clear(struct directory *directory);
/* The replica has begun to serve. */
void frontends_want(struct directory *directory);
/* Starts what is wanted and missing, and holds the cluster IP only while the node may answer. */
void frontends_update(struct directory *directory);
/* For these two, every request must have ended. */
void frontends_stop(struct directory *directory);
void frontends_stop_standby(struct directory *directory);
/* The standby view has moved: tells the replica once the kernel has forgotten the old one. */
void frontends_checkpoint(struct directory *directory, uint64_t osn);
/* The first probe for the cluster IP is under way, so it is not up yet. */
bool frontends_starting(const struct frontends *frontends);
/* NULL if all is well. */
const char *frontends_problem(const struct frontends *frontends);
/* Why clients could not reach this node on the cluster IP, whether it serves or not. NULL if they
 * could, if there is no cluster IP, and before the first look. frontends_update keeps it current:
 * within about 100 ms for links and addresses, and a second for the rest.
 */
const char *frontends_unfitness(const struct frontends *frontends);

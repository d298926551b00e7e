/* How clients reach a directory that this node serves: the FUSE mount, the NFS export, their lock
 * table and the cluster IP. They belong to the directory's thread. */
#pragma once

#include "cmd/replica/settings.h"
#include "quorum/cluster_ip.h"

struct directory;

/* Something that is tried again every second until it works. */
struct trouble {
    struct error cause; /* empty if there is none */
    uint64_t retry_ms;
};

struct frontends {
    bool wanted;
    struct lock_table *locks; /* set once each part has been tried */
    struct mount *mount;
    bool mount_lost;
    struct nfs_export *export;
    struct settings settings;      /* that they run with */
    char listening[NET_TEXT_SIZE]; /* for NFS on the cluster IP; empty if not */
    struct cluster_ip *ip;
    struct trouble mount_trouble, nfs_trouble, ip_trouble;
};

/* Removes the mount and the cluster IP that a crash left behind. */
void frontends_clear(struct directory *directory);
/* Starts what is wanted and missing, and holds the cluster IP only while the node may answer. */
void frontends_update(struct directory *directory);
/* Every request must have ended. */
void frontends_stop(struct directory *directory);
/* NULL if all is well. */
const char *frontends_problem(const struct frontends *frontends);

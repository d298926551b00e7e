/* The files that the kernel knows, each with the count of lookups that it has yet to forget. */
#pragma once

#include "fs/request.h"

struct mount_node {
    file_id file;
    uint64_t lookups;
    uint64_t size;          /* as the kernel has it, unless `changed_elsewhere` */
    uint64_t pages_notice;  /* see notifier_pages */
    bool unlinked;          /* it may have outlived its last link for the kernel's sake */
    bool changed_elsewhere; /* the kernel's idea of its size may lag */
    struct list lockers;    /* see locks.c */
    struct mount_node *next;

    unsigned open_count;
    bool drop_at_open;                /* its cached pages may be out of date */
    uint64_t stale_offset, stale_end; /* while on the list of those that wait for a notice */
    struct list stale_link;
};

/* All zero is an empty table. */
struct nodes {
    struct mount_node **buckets;
    size_t bucket_count, count;
    size_t hand; /* the bucket at which nodes_pick_closed goes on */
};

struct mount_node *nodes_find(const struct nodes *nodes, file_id file);
/* Finds the node, or adds one with no lookups. */
struct mount_node *nodes_get(struct nodes *nodes, file_id file);
void nodes_remove(struct nodes *nodes, struct mount_node *node);
/* Goes through all nodes, from NULL to NULL. */
struct mount_node *nodes_next(const struct nodes *nodes, const struct mount_node *node);
/* Names up to `room` files that are not open, others at each call, and returns how many. */
size_t nodes_pick_closed(struct nodes *nodes, file_id *files, size_t room);
void nodes_free(struct nodes *nodes);

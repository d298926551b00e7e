/* Keeps a node whose disk did not mount from making copies on the disk beneath the mount point.
 *
 * Such a node looks like a new one, and its own records are on the missing disk. So each node tells
 * its peer where its disks are mounted, and the peer stores that and says it back when it dials. */
#pragma once

#include "base/id.h"
#include "base/loop.h"

#define MOUNT_POINT_SIZE 256

struct node;

/* The mount points of a node's state folder and --nvlog folder. Empty if unknown or too long. */
struct mounts {
    char state[MOUNT_POINT_SIZE], log[MOUNT_POINT_SIZE];
};

/* Any thread. */

void put_mounts(struct buffer *buffer, const struct mounts *mounts);
void get_mounts(struct reader *reader, struct mounts *mounts);
/* Fills the node's placements and mounts, once its folders exist. It blocks. */
void mounts_survey(struct node *node);
/* -ENOMEDIUM if a disk was missing at the node's start: one of `former`, which may be NULL, or one
 * that fstab lists. */
int mounts_check(const struct node *node, const struct mounts *former, struct error *error);

/* What a copy knows of its peer's disks. It belongs to the directory's thread. */
struct peer_mounts;

/* Reads the record in the copy's folder, if there is one. It blocks. */
struct peer_mounts *peer_mounts_open(const char *folder, struct loop *loop);
void peer_mounts_close(struct peer_mounts *record);
/* Stores them in the background. */
void peer_mounts_learn(struct peer_mounts *record, struct id copy, const struct mounts *mounts);
/* Empty unless they were learnt from that copy, so a peer that replaces another starts afresh. */
struct mounts peer_mounts_of(const struct peer_mounts *record, struct id copy);

/* The right to run the guest, which follows from serving its directory.
 *
 * The directory holds a small file that names the one shadow that may continue the guest, or none.
 * It is replicated like any other, so once a write to it is acknowledged, whichever node the
 * witness lets serve will read that. A fence keeps the file open, and permits the guest's packets
 * for as long as this mount answers. The main thread's. These block while the node has no quorum.
 */
#pragma once

#include "cmd/replica-ft/ft.h"

#define FENCE_FILE ".replica-ft"
/* A guest is silent this long after its node has last served. */
#define FENCE_PERMIT_MS 1000

/* The file's content. An empty file names no shadow. -EPROTONOSUPPORT: a newer format. */
int fence_parse(struct bytes text, struct id *shadow, struct error *error);
void fence_format(struct buffer *text, struct id shadow);
/* -ENOENT if no guest has ever run from this directory. */
int fence_read(const struct ft *ft, struct id *shadow, struct error *error);

/* Sets ft->fence. */
int fence_open(struct ft *ft, struct error *error);
void fence_close(struct ft *ft);
/* After a failure the file may name either shadow. */
int fence_name_shadow(struct fence *fence, struct id shadow, struct error *error);
/* The mount has gone, and the guest's disks with it. */
bool fence_is_lost(const struct fence *fence);
/* Whether the mount that an open file lies on still answers, past all caches. */
bool fence_probe(int fd);

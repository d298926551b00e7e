/* Lets a tree walker read this node's copy, whether it serves or not. The walk runs on a request's
 * thread, and each of its queries on the directory's. */
#pragma once

#include "cmd/replicad/control/request.h"
#include "fs/view.h"

struct extraction {
    struct control_request *control;
    /* On the directory's thread: the view for the next query, or NULL with `lost` set. */
    struct view *(*view)(struct extraction *self, struct store *store);
    struct error lost; /* why the view went away; empty while it is there */

    /* extraction.c's. */
    struct fs_request *request;
    struct prefetch prefetch;
    sem_t done;
};

struct tree_access extraction_access(struct extraction *self);
/* On the directory's thread. NULL, with the reason, if the copy cannot be read. */
struct store *extraction_store(struct directory *directory, struct error *error);
/* A `view` for what never changes, as a named snapshot: the copy's newest whole state. */
struct view *extraction_newest_view(struct extraction *self, struct store *store);

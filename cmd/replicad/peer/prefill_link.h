/* The connection for one pass of a prefill (repl/prefill.h), at either end. It belongs to the
 * directory's thread. */
#pragma once

#include "cmd/replicad/peer/link.h"

struct prefill_link {
    struct wire wire;
    struct channel *channel; /* NULL while no pass runs */
    bool accepted;           /* the pass has begun in the replica */
    /* Of the last pass that was dialled. -EAGAIN: the other node is not ready yet. */
    int result;
    struct error error;
};

/* Starts a pass to the node at `address`, which makes an empty copy first if it has none. */
void prefill_link_dial(struct directory *directory, const char *address);
/* Answers a visit of PURPOSE_PREFILL whose channel is attached, and takes that over. */
void prefill_link_receive(struct visit *visit);
/* Closes the connection once its pass has ended. */
void prefill_link_update(struct directory *directory);
/* Gives up the pass, if one runs. */
void prefill_link_close(struct directory *directory, const char *reason);

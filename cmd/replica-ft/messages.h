/* What the two replica-ft say to each other. The node that serves dials. Any thread. */
#pragma once

#include "base/error.h"
#include "base/id.h"

#define FT_VERSION 1
/* Of guest memory: in one message, and sent but not yet taken. */
#define FT_PIECE_BYTES (256 * KIB)
#define FT_WINDOW_BYTES (8 * MIB)

enum ft_kind {
    /* A connection starts with one of these, which have `shadow` and `fingerprint`. */
    FT_PROTECT = 1, /* start a new shadow */
    FT_INQUIRE,     /* could that shadow continue the guest? */
    FT_POWERED_OFF,
    /* From the primary. */
    FT_MEMORY,  /* `data`: the next piece of QEMU's stream */
    FT_RESUMED, /* `number`: the microseconds for which the guest was paused */
    /* From the secondary. */
    FT_YES,
    FT_NO,        /* `data`: why; it may come at any time, and is the last */
    FT_TAKEN,     /* `number`: how many more bytes of memory */
    FT_COPIED,    /* the first migration has ended */
    FT_COMMITTED, /* the view has moved, in `number` microseconds, so the guest may run */
    FT_LOADED,    /* the shadow could continue from the checkpoint */
};

struct ft_message {
    enum ft_kind kind;
    struct id shadow, fingerprint;
    uint64_t number;
    struct bytes data; /* borrowed */
};

/* All but `data`, which follows. */
void ft_message_put_head(struct buffer *buffer, const struct ft_message *message);
int ft_message_parse(struct bytes bytes, struct ft_message *message, struct error *error);

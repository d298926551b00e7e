/* A view that shows the rows of a change while it is being planned. It does not show its blocks. */
#pragma once

#include "fs/change.h"
#include "fs/view.h"

struct draft {
    struct row_source source;
    struct view *base, *view;
    const struct buffer *change;
    size_t indexed;       /* bytes of the change */
    struct buffer sorted; /* the newest version of each row */
    struct buffer all;    /* rows stay valid until the draft is closed */
};

/* The change may only grow until draft_close. */
struct view *draft_open(struct draft *draft, struct view *base, const struct buffer *change);
void draft_close(struct draft *draft);

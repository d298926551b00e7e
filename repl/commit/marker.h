/* Markers: records that change nothing, and give both copies one OSN to act at. */
#pragma once

#include "repl/parts.h"

struct markers {
    struct list submitted;
};

void markers_init(struct replica *replica);
void markers_free(struct replica *replica);
/* Puts a marker into the stream, as soon as changes may be made. */
void marker_submit(struct replica *replica, enum marker kind, uint64_t tag);
/* Those that are submitted, and not committed yet. */
size_t markers_count(const struct replica *replica);
/* Acts on a record that has reached the store, if it is a marker. */
void marker_applied(struct replica *replica, uint64_t osn, struct bytes change);

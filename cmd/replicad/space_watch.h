/* Follows a directory's space: it feeds the trend, and makes an event when room runs short or is
 * back. The directory's thread only. */
#pragma once

#include "repl/replica.h"

struct directory;

/* All zero at first. */
struct space_watch {
    uint64_t due_ms;
    enum space_level announced;
    uint64_t short_ms; /* when room was last that short */
};

void space_watch_step(struct directory *directory);

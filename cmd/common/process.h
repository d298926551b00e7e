/* What both daemons set up in their process. */
#pragma once

#include "base/loop.h"

/* Raises the limit on descriptors, ignores SIGPIPE and SIGXFSZ, and makes `signals` ready at each
 * SIGTERM, SIGINT and SIGHUP. Call it before any thread starts, so that all inherit the mask. */
int process_prepare(struct loop *loop, struct watch *signals, struct error *error);
/* The signal that made the watch ready, or zero. */
int process_take_signal(struct watch *signals);

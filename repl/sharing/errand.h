/* A request that the replica makes of its own service. The end of one only asks for a tick. */
#pragma once

#include "repl/parts.h"

struct errand {
    struct replica *replica;
    struct fs_request request;
    bool busy; /* the service has the request */
};

/* The caller has filled in the request, but for `done`. */
void errand_start(struct replica *replica, struct errand *errand);

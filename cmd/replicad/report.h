/* What other threads may know of a directory. */
#pragma once

#include "repl/replica.h"

struct report {
    struct replica_status status;
    struct settings settings;
    bool stale;    /* the directory's thread did not answer, so the rest is old */
    bool readable; /* otherwise only the state, the problem and the action are known */
    bool serving;  /* the replica serves, and the front ends have been started */
    bool mounted, standby_mounted, cluster_ip_up;
    struct error frontend_problem, witness_problem;
    struct disk_space space;
};

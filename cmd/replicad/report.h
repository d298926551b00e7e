/* What other threads may know of a directory. */
#pragma once

#include "base/net.h"
#include "repl/replica.h"

#define REPORT_CLIENTS_MAX 64

struct nfs_clients {
    size_t connections; /* of all clients, also those that are not listed */
    size_t count;
    struct connected_client {
        union address address;
        unsigned connections;
    } listed[REPORT_CLIENTS_MAX];
};

struct report {
    struct replica_status status;
    struct settings settings;
    bool stale;    /* the directory's thread did not answer, so the rest is old */
    bool readable; /* otherwise only the state, the problem and the action are known */
    bool serving;  /* the replica serves, and the front ends have been started */
    bool mounted, standby_mounted, cluster_ip_up;
    struct error frontend_problem, witness_problem;
    struct space_status space; /* all zero if it is not known */
    struct load_summary load;
    struct nfs_clients clients;
};

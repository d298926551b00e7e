/* Registration with the machine's rpcbind, for where we cannot be the portmapper ourselves. It
 * talks to rpcbind on a worker thread, and takes no program away from another server. */
#pragma once

#include "base/host.h"

struct registration {
    struct host *host;
    bool closing;
    uint16_t wanted_port;

    bool busy; /* the job has what follows */
    struct job job;
    uint16_t next_port, port;
    uint32_t registered; /* a bit for each program and transport */
};

/* A port of zero withdraws the registration. */
void registration_want(struct registration *registration, uint16_t port);
/* Withdraws it and waits. Call it once the host has finished its jobs. */
void registration_end(struct registration *registration);

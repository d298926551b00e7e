/* A real replica on a simulated machine, with a few clients' requests to keep it busy. */
#pragma once

#include "tests/support/driver.h"

#define RIG_LOG_SIZE (128 * KIB) /* a record has a quarter of it, which is more than any input */
#define RIG_WORK_KINDS 20

struct rig {
    /* The target may set these after rig_init. */
    struct wire wire;
    void (*hang_up)(struct rig *rig);
    void (*ask_witness)(struct rig *rig, const struct witness_request *request);

    struct box box;
    struct driver driver;
    struct replica *replica; /* NULL while it is not open */
    bool serving;
    file_id file; /* that the requests are about */
    struct buffer jobs;
};

void rig_init(struct rig *rig, struct world *world);
void rig_destroy(struct rig *rig);
/* Makes a copy and opens it. */
void rig_create(struct rig *rig, struct replica_origin origin);
/* Leaves `replica` NULL if the copy is refused. */
void rig_open(struct rig *rig);
void rig_crash(struct rig *rig, enum crash crash);
struct replica_status rig_status(struct rig *rig);

/* Submits a request, if the replica serves. In their order the kinds make a small tree, read it and
 * remove some of it. */
void rig_work(struct rig *rig, unsigned kind);
void rig_command(struct rig *rig, enum command_kind kind, unsigned flags, struct bytes text);

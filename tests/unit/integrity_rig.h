/* Two stores, each with an integrity, and just enough replication to keep them alike. */
#pragma once

#include <jansson.h>

#include "resync/integrity/integrity.h"
#include "tests/unit/copy.h"

struct side {
    struct copy copy;
    struct integrity *integrity;
    struct wire wire;
    struct side *peer;
    int (*receive)(uint8_t type, struct reader *body); /* the messages of a resync */
    struct list inbox, backlog;
    bool deaf;    /* messages wait in the inbox */
    bool lagging; /* changes are staged, and wait in the backlog */
    unsigned events;
    struct error last_event;
};

extern struct world world;
extern struct side primary, secondary;

void rig_start(uint64_t seed);
void rig_end(void);
void rig_connect(bool connected);
/* Cuts its power, and starts it again. */
void rig_restart_side(struct side *side);
/* Cuts the power of both, and connects them again. */
void rig_restart(void);
void rig_run(uint64_t duration_ms);
/* Runs until `*flag` is set. */
void rig_run_until(const bool *flag);

/* These three change both sides: the primary at once, and the secondary when it hears of it. */
void rig_replicate(struct bytes change);
void rig_write(file_id file, uint64_t block, uint64_t count, uint64_t stamp);
/* A file in the root. It returns once both have it. */
file_id rig_create(const char *name, uint64_t blocks);

void rig_rot(struct side *side, file_id file, uint64_t block);
int rig_read(struct side *side, file_id file, uint64_t block, uint64_t count);
struct integrity_status rig_status(const struct side *side);

struct verify_outcome {
    struct verify verify;
    bool done;
    json_t *report; /* until rig_end */
};

void rig_begin_verify(struct verify_outcome *outcome, struct verify options);
struct verify_outcome rig_verify(struct verify options);
/* The part of `actual` that `expected` names must equal it. `expected` has ' for ". */
void assert_json(const json_t *actual, const char *expected);

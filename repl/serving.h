/* Joins the role rules to the rest: it tells them the facts, and acts on what they decide by
 * setting the pipeline's mode and starting or stopping the front ends. It decides no role itself.
 */
#pragma once

#include "repl/parts.h"

/* After a forced promotion, FileIds jump past any that the other side may have given out. */
#define FILE_IDS_PER_PROMOTION ((file_id)1 << 40)

struct serving {
    bool front_ends_up; /* what `serve` was last told */
    bool failure_handled;
};

/* Sets up the lease, the service and the role rules, from the meta. */
void serving_init(struct replica *replica);
/* Makes the pipeline, the front ends and the session agree with the role. */
void serving_step(struct replica *replica);
/* Ends every request, and takes the front ends down until the role brings them up again. */
void serving_stop(struct replica *replica);

/* The role rules, with their inputs brought up to date. */
struct role_state *replica_role(struct replica *replica);
/* Whether clients are answered at this moment. */
bool replica_is_serving(struct replica *replica);

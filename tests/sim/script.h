/* Steps that the scripts of scenarios share. */
#pragma once

#include "tests/sim/sim.h"

#define EXPECT(condition) ((condition) ? (void)0 : story_fail("%s does not hold", #condition))

/* A change to the root that the oracle does not see. */
#define ODD_MODE 0711

void use_defaults(struct sim *sim, bool witness);
/* Leaves `a` as the primary, with `b` in sync and requests under way. */
void start_pair(struct sim *sim, bool witness);
void isolate(struct sim_node *node, uint64_t duration_us);
void expect_change_within(struct sim *sim, uint64_t duration_us);
/* Cuts `b` off for good, fills the large file, and leaves the clients at rest. */
void write_during_outage(struct sim *sim);
/* Starts a pair with no witness, and cuts `b` off for 30 s when most of a resync is done. */
void strand_partial_secondary(struct sim *sim);

/* Lets the clients come to rest, and the stores destage. */
void rest(struct sim *sim);

/* Requests that the oracle does not hear of. They must leave its tree as it is. */
void submit(struct sim_node *node, struct fs_request *request);
bool is_answered(const struct fs_request *request);
/* Submits it, and requires it to succeed. */
void perform(struct sim_node *node, struct fs_request *request);

/* For sim_await. */
bool a_serves(struct sim *sim);
bool b_serves(struct sim *sim);
/* Protected, and no connection is on its way that would replace the present one. */
bool has_settled(struct sim *sim);
bool clients_are_done(struct sim *sim);
bool resync_is_well_on(struct sim *sim);

/* Scripts of limits and the quota, and random changes to them. */
#pragma once

#include "tests/sim/sim.h"

void bounds_change_limit(struct sim_node *node);
void bounds_change_quota(struct sim_node *node);

void limit_holds_after_a_failover(struct sim *sim);
void limit_reaches_a_peer_that_was_away(struct sim *sim);
void quota_holds_after_a_failover(struct sim *sim);

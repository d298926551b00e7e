/* The scripts of mishaps.c, for the table of scenarios. */
#pragma once

#include "tests/sim/sim.h"

void old_backup_returns_while_its_peer_is_away(struct sim *sim);
void promotion_finds_no_room(struct sim *sim);
void passing_files_cost_no_resync(struct sim *sim);
void witness_trouble_leaves_the_state_in_sync(struct sim *sim);
void restarts_do_not_put_off_verifies(struct sim *sim);
void unpair_meets_a_fault(struct sim *sim);
void primary_restarts_often_in_one_outage(struct sim *sim);
void standby_promotion_times_out(struct sim *sim);
void checkpoint_has_a_definite_outcome(struct sim *sim);
void unpair_comes_before_the_primary_serves(struct sim *sim);
void forwarded_unpair_outlives_its_session(struct sim *sim);

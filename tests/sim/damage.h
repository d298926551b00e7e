/* The scripts of damage.c, for the table of scenarios. */
#pragma once

#include "tests/sim/sim.h"

void last_batch_rots_and_its_node_goes_on_alone(struct sim *sim);
void lease_ends_during_a_heal(struct sim *sim);
void connection_resets_during_a_heal(struct sim *sim);
void peer_stays_away_from_a_heal(struct sim *sim);
void digests_meet_a_block_that_changed_back(struct sim *sim);
void resync_resumes_ahead_of_what_is_durable(struct sim *sim);
void log_loses_the_record_of_a_block_that_changed_back(struct sim *sim);
void marks_are_lost_for_a_block_that_changed_back(struct sim *sim);
void roles_change_before_damage_is_found(struct sim *sim);
void primary_is_verified_alone_before_damage_is_found(struct sim *sim);
void copy_with_a_damaged_log_is_promoted(struct sim *sim);
void primary_lacks_a_record_that_reached_the_data_file(struct sim *sim);
void dropped_record_shares_a_block_with_a_kept_one(struct sim *sim);
void restored_primary_resumes_its_old_map(struct sim *sim);

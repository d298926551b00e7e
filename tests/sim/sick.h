/* The scripts of sick.c, for the table of scenarios. */
#pragma once

#include "tests/sim/sim.h"

void primary_loses_its_client_link(struct sim *sim);
void both_lose_their_client_link(struct sim *sim);
void client_links_flap_in_turn(struct sim *sim);
void switchover_to_an_unfit_peer_is_refused(struct sim *sim);
void idle_primary_has_a_disk_hang(struct sim *sim);
void both_disks_hang(struct sim *sim);
void primary_crawls(struct sim *sim);
void secondary_crawls(struct sim *sim);
void released_secondary_crawls(struct sim *sim);
void strict_pair_waits_for_a_slow_secondary(struct sim *sim);
void large_packets_are_lost(struct sim *sim);
void secondary_loses_the_witness(struct sim *sim);
void peer_dies_during_a_clean_stop(struct sim *sim);
void slow_peer_dies_during_a_switchover(struct sim *sim);
void witness_and_a_node_are_stopped(struct sim *sim);
void both_are_stopped_at_once(struct sim *sim);
void node_dies_as_the_ticket_is_replaced(struct sim *sim);

/* Scripts of a move to new hardware. */
#pragma once

#include "tests/sim/sim.h"

void move_keeps_two_current_copies(struct sim *sim);
void move_meets_faults(struct sim *sim);

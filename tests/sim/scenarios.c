#include "tests/sim/sim.h"

const struct scenario scenarios[] = {
    {"random", faults_at_random},
    {0},
};

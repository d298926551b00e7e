/* The keygen command, which replicactl and replica-witness both have. For the main thread. */
#pragma once

#include "cmd/common/options.h"

/* `usage` brings the program's name, its examples and any shared options. Returns the exit code. */
int keygen_run(struct usage usage, int argc, char **argv);

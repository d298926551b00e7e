/* The table of `replicactl load`, which `top` shows too. */
#pragma once

#include "cmd/replicactl/top_frame.h"

/* Adds the VMs and the clients of a load, up to `rows` of each. */
void frame_add_load(struct frame *frame, const json_t *load, size_t rows);

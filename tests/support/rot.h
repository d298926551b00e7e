/* Damage to a block of a file, wherever the store keeps it. */
#pragma once

#include "fs/store.h"
#include "tests/support/memory_disk.h"

/* Flips a bit of the block on `data`. False for a hole, and for a block that is not written yet. */
bool rot_file_block(struct memory_disk *data, struct view *view, file_id file, uint64_t block);

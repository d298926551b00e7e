/* XXH3, with the widest vector instructions that this CPU has. Any thread. */
#pragma once

#include "base/util.h"

uint64_t hash_bytes(const void *data, size_t size);
uint64_t hash_seeded(const void *data, size_t size, uint64_t seed);

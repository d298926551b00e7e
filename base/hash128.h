/* The 128-bit XXH3, for telling things apart by their hash alone. Any thread. */
#pragma once

#include "base/id.h"

struct id hash128(const void *data, size_t size);

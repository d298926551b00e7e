#include "base/hash.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

uint64_t hash_bytes(const void *data, size_t size)
{
    return XXH3_64bits(data, size);
}

uint64_t hash_seeded(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}

/* The library picks its code path at the first long input, without a lock. */
__attribute__((constructor)) static void choose_code_path(void)
{
    static const uint8_t zeros[1024];
    volatile uint64_t sum = hash_bytes(zeros, sizeof(zeros));
    (void)sum;
}

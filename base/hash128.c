#include "base/hash128.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

struct id hash128(const void *data, size_t size)
{
    XXH128_hash_t hash = XXH3_128bits(data, size);
    struct id id;
    store_be64(id.bytes, hash.high64);
    store_be64(id.bytes + 8, hash.low64);
    return id;
}

#include "base/memory.h"

#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/util.h"

void memory_tune(void)
{
    /* Otherwise large buffers go back to the kernel, and fault in anew for each transfer. */
    mallopt(M_MMAP_THRESHOLD, 4 * MIB);
    mallopt(M_TRIM_THRESHOLD, 24 * MIB);
    /* malloc_trim leaves the free top of every arena but the first in RAM. */
    mallopt(M_ARENA_MAX, 1);
}

void memory_trim(void)
{
    malloc_trim(0);
}

void memory_shed(void *memory, size_t size, size_t kept)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE), skew = (uintptr_t)memory % page;
    size_t start = roundup(skew + kept, page), end = (skew + size) / page * page;
    if (start < end)
        madvise((uint8_t *)memory + (start - skew), end - start, MADV_DONTNEED);
}

/* Gives memory that is no longer needed back to the system. */
#pragma once

#include <stddef.h>

/* Sets the allocator up for large buffers and for memory_trim. Call it before any thread starts. */
void memory_tune(void);
/* Returns the heap's free pages. Until then it keeps what the busiest moment took. */
void memory_trim(void);
/* Of an allocation of `size` bytes, all after the first `kept` become undefined, and take no RAM
 * until they are written again. */
void memory_shed(void *memory, size_t size, size_t kept);

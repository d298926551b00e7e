#include "base/util.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void assert_failed(const char *condition, const char *file, int line)
{
    fprintf(stderr, "replicafs: bug: %s:%d: %s does not hold\n", file, line, condition);
    abort();
}

static void *checked(void *memory)
{
    if (memory == NULL) {
        fputs("replicafs: out of memory\n", stderr);
        abort();
    }
    return memory;
}

void *xmalloc(size_t size)
{
    return checked(malloc(MAX(size, 1)));
}

void *xzalloc(size_t size)
{
    return checked(calloc(1, MAX(size, 1)));
}

void *xrealloc(void *memory, size_t size)
{
    return checked(realloc(memory, MAX(size, 1)));
}

void *xaligned(size_t alignment, size_t size)
{
    return checked(aligned_alloc(alignment, MAX(size, alignment)));
}

char *xstrdup(const char *text)
{
    return checked(strdup(text));
}

void text_copy(char *destination, size_t size, const char *text)
{
    size_t length = strnlen(text, size - 1);
    memmove(destination, text, length);
    destination[length] = '\0';
}

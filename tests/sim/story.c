#include "tests/sim/story.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

bool story_is_told;
bool story_expects_rot;
uint64_t *story_coverage;

static const struct world *story_world;

void story_begin(const struct world *world)
{
    story_world = world;
    story_expects_rot = false;
}

static void print_line(const char *who, const char *format, va_list arguments)
{
    printf("%11.6f %-8s ", (double)story_world->now_us / 1e6, who);
    vprintf(format, arguments);
    putchar('\n');
}

void story_print(const char *who, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(who, format, arguments);
    va_end(arguments);
}

void story_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line("BROKEN", format, arguments);
    va_end(arguments);
    fflush(stdout);
    _exit(EXIT_FAILURE);
}

#include "base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

/* The first name is the one that is printed. Each table ends with an empty entry. */
struct unit_suffix {
    uint64_t scale;
    const char *names[6];
};

enum {
    PRINTED_SIZE_UNITS = 6,
    PRINTED_TIME_UNITS = 5,
};

static const struct unit_suffix size_units[] = {
    {1, {"B", "", "byte", "bytes"}},
    {KIB, {"KiB", "K", "Ki"}},
    {MIB, {"MiB", "M", "Mi"}},
    {GIB, {"GiB", "G", "Gi"}},
    {GIB << 10, {"TiB", "T", "Ti"}},
    {GIB << 20, {"PiB", "P", "Pi"}},
    {1000, {"kB"}},
    {1000000, {"MB"}},
    {1000000000, {"GB"}},
    {1000000000000, {"TB"}},
    {1000000000000000, {"PB"}},
    {0},
};

static const struct unit_suffix time_units[] = {
    {1, {"ms", "msec", "millisecond", "milliseconds"}},
    {SECOND_MS, {"s", "sec", "secs", "second", "seconds"}},
    {MINUTE_MS, {"m", "min", "mins", "minute", "minutes"}},
    {HOUR_MS, {"h", "hr", "hour", "hours"}},
    {DAY_MS, {"d", "day", "days"}},
    {7 * DAY_MS, {"w", "week", "weeks"}},
    {0},
};

static const char *skip_spaces(const char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    return text;
}

static uint64_t find_scale(const struct unit_suffix *units, const char *name, size_t length)
{
    for (; units->scale != 0; units++)
        for (const char *const *known = units->names; *known != NULL; known++)
            if (strlen(*known) == length && strncasecmp(*known, name, length) == 0)
                return units->scale;
    return 0;
}

/* Adds one "NUMBER UNIT" to `total`, rounded up so that a small value never turns into zero. */
static int add_term(const char **text, const struct unit_suffix *units, uint64_t *total)
{
    const char *at = *text;
    uint64_t whole = 0, fraction = 0, divisor = 1;
    if (!isdigit((unsigned char)at[*at == '.']))
        return -EINVAL;
    for (; isdigit((unsigned char)*at); at++)
        if (__builtin_mul_overflow(whole, 10, &whole) ||
            __builtin_add_overflow(whole, *at - '0', &whole))
            return -ERANGE;
    if (*at == '.')
        for (at++; isdigit((unsigned char)*at); at++) {
            if (divisor == 1000000000)
                return -EINVAL;
            fraction = fraction * 10 + (*at - '0');
            divisor *= 10;
        }

    const char *name = at = skip_spaces(at);
    while (isalpha((unsigned char)*at))
        at++;
    uint64_t scale = find_scale(units, name, at - name);
    *text = skip_spaces(at);
    bool bare_zero = whole == 0 && fraction == 0 && *name == '\0';
    if (scale == 0 && !bare_zero)
        return -EINVAL;

    uint64_t part =
        scale / divisor * fraction + (scale % divisor * fraction + divisor - 1) / divisor;
    if (__builtin_mul_overflow(whole, scale, &whole) ||
        __builtin_add_overflow(whole, part, &whole) || __builtin_add_overflow(*total, whole, total))
        return -ERANGE;
    return 0;
}

int size_parse(const char *text, uint64_t *bytes, struct error *error)
{
    uint64_t total = 0;
    const char *at = skip_spaces(text);
    int result = add_term(&at, size_units, &total);
    if (result == -ERANGE)
        return error_set(error, -EINVAL, "the size '%s' is too large", text);
    if (result < 0 || *at != '\0')
        return error_set(error, -EINVAL, "'%s' is not a size, such as 512KiB, 100MiB or 2GiB",
                         text);
    *bytes = total;
    return 0;
}

int duration_parse(const char *text, uint64_t *ms, struct error *error)
{
    uint64_t total = 0;
    const char *at = skip_spaces(text);
    int result;
    do {
        result = add_term(&at, time_units, &total);
    } while (result == 0 && *at != '\0');
    if (result == -ERANGE)
        return error_set(error, -EINVAL, "the time '%s' is too long", text);
    if (result < 0)
        return error_set(error, -EINVAL, "'%s' is not a time with a unit, such as 500ms, 2s or 24h",
                         text);
    *ms = total;
    return 0;
}

static const char *format_exactly(uint64_t value, const struct unit_suffix *units, size_t count,
                                  char text[UNITS_TEXT_SIZE])
{
    const struct unit_suffix *unit = &units[count - 1];
    while (value % unit->scale != 0)
        unit--;
    snprintf(text, UNITS_TEXT_SIZE, "%" PRIu64 "%s", value / unit->scale,
             value == 0 ? "" : unit->names[0]);
    return text;
}

const char *size_format(uint64_t bytes, char text[UNITS_TEXT_SIZE])
{
    return format_exactly(bytes, size_units, PRINTED_SIZE_UNITS, text);
}

const char *duration_format(uint64_t ms, char text[UNITS_TEXT_SIZE])
{
    /* A single day reads better as "24h". */
    return format_exactly(ms, time_units, PRINTED_TIME_UNITS - (ms == DAY_MS), text);
}

const char *size_describe(uint64_t bytes, char text[UNITS_TEXT_SIZE])
{
    const struct unit_suffix *unit = &size_units[PRINTED_SIZE_UNITS - 1];
    while (unit->scale > 1 && bytes < unit->scale)
        unit--;
    snprintf(text, UNITS_TEXT_SIZE, "%.*f %s", unit->scale > 1, (double)bytes / (double)unit->scale,
             unit->names[0]);
    return text;
}

const char *duration_describe(uint64_t ms, char text[UNITS_TEXT_SIZE])
{
    const struct unit_suffix *unit = &time_units[PRINTED_TIME_UNITS - 1];
    while (unit->scale > 1 && ms < unit->scale)
        unit--;
    int used = snprintf(text, UNITS_TEXT_SIZE, "%" PRIu64 "%s", ms / unit->scale, unit->names[0]);
    if (unit->scale > SECOND_MS && ms % unit->scale >= unit[-1].scale)
        snprintf(text + used, UNITS_TEXT_SIZE - used, " %" PRIu64 "%s",
                 ms % unit->scale / unit[-1].scale, unit[-1].names[0]);
    return text;
}

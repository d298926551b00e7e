#include "repl/sharing/schedule_text.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/textfile.h"
#include "base/units.h"
#include "base/words.h"
#include "fs/sharing.h"

#define BLANKS " \t"
#define SEPARATORS ",;" BLANKS
#define KEPT_MAX (SNAPSHOTS_MAX / 2)
#define PERIOD_MAX_MS (366 * DAY_MS)

static int parse_period(const char *text, uint64_t *seconds, struct error *error)
{
    static const char *const words[][2] = {{"hourly", "1h"}, {"daily", "1d"}, {"weekly", "1w"}};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        if (words_match(text, words[i][0]))
            text = words[i][1];
    uint64_t ms = 0;
    int result = duration_parse(text, &ms, error);
    if (result == 0 && (ms == 0 || ms % SECOND_MS != 0 || ms > PERIOD_MAX_MS))
        result = error_set(error, -EINVAL, "a period must be whole seconds, from 1s to 366d");
    *seconds = ms / SECOND_MS;
    return result;
}

/* Reads one rule, and moves `text` past it. */
static int parse_rule(const char **text, uint64_t *period_seconds, uint64_t *keep,
                      struct error *error)
{
    const char *colon = *text + strcspn(*text, ":,;");
    const char *count = *colon == ':' ? colon + 1 + strspn(colon + 1, BLANKS) : colon;
    const char *end = count + strspn(count, "0123456789");
    char period[UNITS_TEXT_SIZE];
    if (end == count || strchr(SEPARATORS, *end) == NULL || colon >= *text + sizeof(period))
        return error_set(error, -EINVAL,
                         "expected PERIOD:COUNT; 1h:24,1d:7 keeps 24 hourly and 7 daily snapshots");
    snprintf(period, sizeof(period), "%.*s", (int)(colon - *text), *text);
    *text = end;
    *keep = strtoull(count, NULL, 10);
    if (*keep == 0)
        return error_set(error, -EINVAL, "a rule must keep at least one snapshot");
    return parse_period(text_trim(period), period_seconds, error);
}

int schedule_parse(const char *text, struct schedule *schedule, struct error *error)
{
    *schedule = (struct schedule){0};
    struct schedule found = {0};
    for (uint64_t kept = 0; *(text += strspn(text, SEPARATORS)) != '\0'; found.count++) {
        uint64_t period_seconds = 0, keep = 0;
        int result = parse_rule(&text, &period_seconds, &keep, error);
        if (result != 0)
            return result;
        if (found.count == SCHEDULE_RULES_MAX)
            return error_set(error, -EINVAL, "a schedule has at most %d rules", SCHEDULE_RULES_MAX);
        if (keep > KEPT_MAX - kept)
            return error_set(error, -EINVAL, "a schedule keeps at most %d snapshots", KEPT_MAX);
        for (size_t i = 0; i < found.count; i++)
            if (found.rules[i].period_seconds == period_seconds)
                return error_set(error, -EINVAL, "two rules have the same period");
        kept += keep;
        found.rules[found.count].period_seconds = period_seconds;
        found.rules[found.count].keep = keep;
    }
    *schedule = found;
    return 0;
}

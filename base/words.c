#include "base/words.h"

#include <ctype.h>
#include <string.h>

#define WORD_MAX 64

static int fold(char letter)
{
    return letter == '_' || letter == ' ' ? '-' : tolower((unsigned char)letter);
}

bool words_match(const char *left, const char *right)
{
    for (; fold(*left) == fold(*right); left++, right++)
        if (*left == '\0')
            return true;
    return false;
}

int words_parse_bool(const char *text, bool *value, struct error *error)
{
    static const char *const words[] = {"no", "yes", "false", "true", "off", "on", "0", "1"};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
        if (words_match(text, words[i])) {
            *value = i % 2 == 1;
            return 0;
        }
    }
    return error_set(error, -EINVAL, "'%s' is neither yes nor no", text);
}

static size_t edit_distance(const char *left, const char *right)
{
    size_t columns = strnlen(right, WORD_MAX), row[WORD_MAX + 1];
    for (size_t j = 0; j <= columns; j++)
        row[j] = j;
    for (size_t i = 0; left[i] != '\0'; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= columns; j++) {
            size_t replaced = diagonal + (fold(left[i]) != fold(right[j - 1]));
            diagonal = row[j];
            row[j] = MIN(replaced, MIN(row[j], row[j - 1]) + 1);
        }
    }
    return row[columns];
}

void guess_offer(struct guess *guess, const char *known)
{
    size_t distance = edit_distance(guess->typed, known), length = strlen(guess->typed);
    bool part = length >= 3 && (strcasestr(known, guess->typed) || strcasestr(guess->typed, known));
    bool near = part || distance <= MAX(2, length / 3);
    if (near && (guess->best == NULL || distance < guess->distance)) {
        guess->best = known;
        guess->distance = distance;
    }
}

int guess_fail(const struct guess *guess, const char *kind, struct error *error)
{
    if (guess->best == NULL)
        return error_set(error, -EINVAL, "unknown %s '%.80s'", kind, guess->typed);
    return error_set(error, -EINVAL, "unknown %s '%.80s'; did you mean '%s'?", kind, guess->typed,
                     guess->best);
}

/* Words as people type them. Any thread. */
#pragma once

#include "base/error.h"

/* Equal but for letter case, and for '_' or ' ' in place of '-'. */
bool words_match(const char *left, const char *right);
/* Takes yes, true, on, 1 and their opposites. */
int words_parse_bool(const char *text, bool *value, struct error *error);

/* Finds what a mistyped word may have meant. Set `typed`, and offer each known word. */
struct guess {
    const char *typed;
    const char *best; /* NULL while nothing is near */
    size_t distance;
};

void guess_offer(struct guess *guess, const char *known);
/* Sets "unknown KIND 'TYPED'", with the guess if there is one. Returns -EINVAL. */
int guess_fail(const struct guess *guess, const char *kind, struct error *error);

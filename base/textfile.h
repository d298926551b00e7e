/* Small text files, as editors on any system save them. Any thread. */
#pragma once

#include "base/error.h"

/* Reads a file of at most `size_max` bytes in UTF-8, UTF-16 or UTF-32. `text`, which the caller
 * frees, has no byte-order mark and no NUL, lines end in '\n', and no-break spaces are plain ones.
 * Bytes that are not UTF-8 are passed on. */
int textfile_read(const char *path, size_t size_max, char **text, struct error *error);

/* Cuts white space off both ends, in place. */
char *text_trim(char *text);
/* The length of the UTF-8 character at `text`, or zero if there is no valid one. */
size_t utf8_length(const char *text);

/* Functions return 0 or a negative errno. Where a person will read the outcome they also fill a
 * `struct error`, which gains context on the way up. `error` may be NULL. Any thread. */
#pragma once

#include <errno.h>

#include "base/util.h"

#define ERROR_TEXT_SIZE 512

struct error {
    char text[ERROR_TEXT_SIZE];
};

/* Each returns `code`. */
int error_set(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3);
/* Sets "MESSAGE: what `code` means". */
int error_system(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3);
/* Puts "MESSAGE: " in front of the present text. */
int error_wrap(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3);

static inline bool error_is_set(const struct error *error)
{
    return error->text[0] != '\0';
}

/* INI files, however they were saved. For the main thread. */
#pragma once

#include "base/error.h"

/* Calls `set` with each key and its value, which is without quotes and comments. Section headings
 * have no meaning. An error, also of `set`, starts with the file and the line. */
int config_file_read(const char *path,
                     int (*set)(void *context, const char *key, const char *value,
                                struct error *error),
                     void *context, struct error *error);

#include "cmd/common/layout.h"

#include <string.h>

#define ALPHANUMERIC "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

static int check(const char *kind, const char *name, struct error *error)
{
    size_t length = strlen(name);
    if (length >= DIRECTORY_NAME_SIZE)
        return error_set(error, -EINVAL,
                         "the %s name '%.20s...' is too long: at most %d characters", kind, name,
                         DIRECTORY_NAME_SIZE - 1);
    if (strspn(name, ALPHANUMERIC) == 0 || strspn(name, ALPHANUMERIC "._-") != length)
        return error_set(error, -EINVAL,
                         "bad %s name '%s': use letters, digits, '.', '_' and '-', and start with "
                         "a letter or a digit",
                         kind, name);
    return 0;
}

int directory_name_check(const char *name, struct error *error)
{
    const char *suffix = strrchr(name, '.');
    if (suffix != NULL && strcmp(suffix, STANDBY_SUFFIX) == 0)
        return error_set(error, -EINVAL,
                         "bad directory name '%.80s': the ending " STANDBY_SUFFIX
                         " is kept for standby views",
                         name);
    return check("directory", name, error);
}

int node_name_check(const char *name, struct error *error)
{
    return check("node", name, error);
}

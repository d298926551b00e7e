/* A VM's limit: as an operator writes it, and as the replicated note that holds it. A limit goes by
 * the VM's name, so it outlasts a restore. docs/internals/namespace-format.md has the note. */
#pragma once

#include "fs/view.h"
#include "repl/load/load.h"

#define LIMITS_MAX 1024
#define LIMIT_IOPS_MAX UINT64_C(10000000)
#define LIMIT_RATE_MIN (64 * KIB) /* the largest write then takes 16 s */
#define LIMIT_RATE_MAX (1024 * GIB)

/* Finds the VM's name in a path such as "vm1", "/vm1" or "./vm1/". Any thread. */
int limit_parse_path(const char *path, char name[FS_NAME_MAX + 1], struct error *error);
/* Applies lines of iops=N and rate=SIZE, all or none. -EINVAL names the cause. Any thread. */
int limit_parse(struct limit *limit, const char *lines, struct error *error);
/* Such as "500 operations and 10MiB a second". Returns `words->text`. Any thread. */
const char *limit_describe(struct limit limit, struct error *words);

static inline bool limit_is_set(struct limit limit)
{
    return limit.iops != 0 || limit.rate_bytes != 0;
}

/* A note that cannot be read, as that of a newer release, limits nothing. */
struct limit limit_get(struct view *view, const char *name);
/* In the order of their names. */
void limits_each(struct view *view,
                 void (*visit)(void *context, const char *name, struct limit limit), void *context);
/* Adds the data of an FS_SET_NOTES. */
void limit_put_note(struct buffer *notes, const char *name, struct limit limit);

/* The names of a simulated folder: as they are now, as they are durable, and the steps between. */
#pragma once

#include "tests/support/memory_file.h"

struct name {
    char *text;
    struct memory_file *file; /* in a step, NULL removes the name */
    char *renamed_from;       /* only in a step */
};

struct names {
    struct name *items;
    size_t count, capacity;
};

struct folder {
    struct names current, durable; /* sorted */
    struct names steps;
};

struct folder *folder_new(void);
void folder_free(struct folder *folder);
struct folder *folder_copy(const struct folder *folder);
struct memory_file *folder_find(const struct folder *folder, const char *name);
/* In one atomic step: removes `renamed_from`, if set, and gives `name` to `file` or to nothing. */
void folder_change(struct folder *folder, const char *name, struct memory_file *file,
                   const char *renamed_from);
void folder_make_durable(struct folder *folder);
void folder_lose_power(struct folder *folder, struct random *random, unsigned keep_percent);

/* What export and import share. Both hold one folder open and move with "..", so neither the stack,
 * nor PATH_MAX, nor the limit on descriptors bounds the depth of a tree. */
#pragma once

#include <limits.h>
#include <sys/stat.h>

#include "fs/tree/access.h"

#define SHOWN_PATH_SIZE 300

struct walk {
    const struct tree_access *access;
    struct tree_totals *totals;
    struct error *error;
    int folder;
    struct buffer path; /* of that folder, for messages */
    struct buffer trail;
};

/* Opens the top of the tree. Call walk_close whatever the result. */
int walk_open(struct walk *walk, const char *top);
void walk_close(struct walk *walk);
int walk_down(struct walk *walk, const char *name);
/* Fails if the folder has been moved meanwhile. */
int walk_up(struct walk *walk);

/* Appends the names in an open folder, each terminated. */
int walk_list(struct walk *walk, int folder, struct buffer *names);
/* A short path to `name` in the present folder, for the calls that take no descriptor. */
void walk_reach(const struct walk *walk, const char *name, char path[PATH_MAX]);
/* The path of `name` in the present folder for people, without its start if it is long. */
void walk_show(const struct walk *walk, const char *name, char text[SHOWN_PATH_SIZE]);
/* Sets the error to "cannot ACTION PATH: what `code` means", and returns `code`. */
int walk_fail(struct walk *walk, int code, const char *action, const char *name);
/* Reports "PATH: MESSAGE". */
void walk_problem(struct walk *walk, const char *name, const char *format, ...) PRINTF_LIKE(3);

static inline struct fs_request walk_request(enum fs_op op, file_id file)
{
    return (struct fs_request){.op = op, .file = file, .caller.permitted = true};
}

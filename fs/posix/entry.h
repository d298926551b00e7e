/* The entries of folders. Each has two rows: one to find it by name, one to list it by cookie. */
#pragma once

#include "fs/posix/inode.h"

#define COOKIE_DOT 1
#define COOKIE_DOT_DOT 2
#define COOKIE_FIRST 3

struct dir_entry {
    file_id dir, file;
    uint32_t type; /* S_IFMT bits */
    uint64_t cookie;
    char name[FS_NAME_MAX + 1];
};

/* Whether it is "." or "..". */
bool name_is_dots(const char *name);
/* Whether the name can be looked for in a folder. */
int name_check(const char *name);

/* The name must be checked. With -ENOENT, `entry` has the folder and the name, and no file. */
int entry_get(struct view *view, file_id dir, const char *name, struct dir_entry *entry);
/* Decodes a row of TABLE_COOKIE. */
int entry_of_row(struct row row, struct dir_entry *entry);
/* Points the entry at the inode, and the inode back at the entry. */
void entry_put(struct change_plan *plan, struct dir_entry *entry, struct inode *inode);
void entry_delete(struct change_plan *plan, const struct dir_entry *entry);
/* For a rename in place: leaves the cookie's row for entry_put to replace. */
void entry_delete_name(struct change_plan *plan, const struct dir_entry *entry);

/* -ENOTEMPTY if the folder has an entry. */
int folder_check_empty(struct view *view, file_id dir);
/* Whether `dir` is `ancestor` or lies below it. */
int folder_is_within(struct view *view, file_id dir, file_id ancestor, bool *within);

/* posix_path, for a file that the view itself has. */
int entry_path(struct view *view, file_id file, struct buffer *path);

/* One file system as clients reach it: a FUSE mount, an NFS export, and the lock table that they
 * share. A directory has one for itself and one for its standby view, both on its thread. */
#pragma once

#include "cmd/common/folder.h"
#include "fs/request.h"
#include "repl/settings.h"

struct directory;

/* Something that is tried again every second until it works. */
struct trouble {
    struct error cause; /* empty if there is none */
    uint64_t retry_ms;
};

bool trouble_is_due(const struct trouble *trouble);
/* Takes the outcome of a try. Tells of a failure once, however often it repeats. */
void trouble_note(struct directory *directory, struct trouble *trouble, int result,
                  const struct error *error);

struct frontend {
    struct directory *directory; /* NULL while it is closed */
    struct fs *fs;
    char name[NAME_MAX + 1];
    struct id id;           /* in its NFS handles */
    struct path mount_path; /* empty for none */
    struct lock_table *locks;
    struct mount *mount;
    bool mount_lost;
    struct nfs_export *export;
    struct trouble mount_trouble, nfs_trouble;
};

/* Removes the mount that a crash left behind. The front end's name is the directory's and `suffix`.
 */
void frontend_clear(struct directory *directory, const char *suffix);
void frontend_open(struct frontend *frontend, struct directory *directory, const char *suffix,
                   struct fs *fs, struct id id);
/* Starts what is missing. */
void frontend_update(struct frontend *frontend, const struct settings *settings);
void frontend_set_access(struct frontend *frontend, const struct settings *settings);
/* Every request must have ended. Does nothing to a closed one. */
void frontend_close(struct frontend *frontend);
/* NULL if all is well. */
const char *frontend_problem(const struct frontend *frontend);

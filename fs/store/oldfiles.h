/* The data files of format 1: their names, and a bounded cache of those that are open to read. */
#pragma once

#include "fs/store/poolfiles.h"
#include "fs/store/treap.h"

/* Without padding, because it serves as a key. */
struct old_name {
    uint64_t place;
    uint64_t snapshot; /* its id; zero for PLACE_OLD */
    file_id file;
};

struct name_text old_name_text(struct old_name name);
/* The id of the snapshot that a file of this name belongs to, or zero. */
uint64_t old_name_snapshot(const char *text);
bool old_name_is_data(const char *text);

struct oldfile {
    struct file *file;
    struct old_name name;
    unsigned references;
    struct treap node;
    struct list link;
};

struct oldfiles {
    struct disk *disk;
    struct treap *open;
    struct list by_use; /* least recent first */
    size_t open_count;
};

void oldfiles_init(struct oldfiles *files, struct disk *disk);
/* Closes all that nobody holds. The cache stays usable. */
void oldfiles_close(struct oldfiles *files);
/* The result is valid until the next call on `files`, unless it is held. `flags` is zero or
 * FILE_AT_ONCE. */
int oldfiles_open(struct oldfiles *files, struct old_name name, unsigned flags,
                  struct oldfile **opened);
/* Has the next use of the file open it by name. */
void oldfiles_forget(struct oldfiles *files, struct old_name name);
struct oldfile *oldfile_hold(struct oldfile *file);
void oldfile_release(struct oldfile *file);

/* The folder of data files: their names, a bounded cache of open ones, and which need a sync. */
#pragma once

#include "base/disk.h"
#include "fs/rows.h"
#include "fs/store/task.h"
#include "fs/store/treap.h"

/* Where a block's bytes are. */
enum data_place {
    PLACE_LIVE,   /* the file's data file */
    PLACE_KEPT,   /* a snapshot's file of preserved blocks */
    PLACE_MOVED,  /* a former data file that now belongs to a snapshot */
    PLACE_MEMORY, /* a staged change */
    PLACE_NOWHERE,
};

/* Without padding, because it serves as a key. */
struct data_name {
    uint64_t place;
    uint64_t snapshot; /* its id; zero for PLACE_LIVE */
    file_id file;
};

static inline struct data_name live_name(file_id file)
{
    return (struct data_name){PLACE_LIVE, 0, file};
}

struct name_text {
    char text[40];
};

struct name_text data_name_text(struct data_name name);
/* The id of the snapshot that a file of this name belongs to, or zero. */
uint64_t data_name_snapshot(const char *text);

struct datafile {
    struct file *file;
    struct data_name name;
    unsigned references;
    uint64_t unflushed_bytes;
    struct treap node;
    struct list link;
};

#define UNSYNCED_FILES_MAX 128
#define LARGE_FILE_BYTES MIB

/* What the next destage must sync. */
struct unsynced {
    struct data_name files[UNSYNCED_FILES_MAX];
    size_t count;
    bool names, everything;
};

struct datafiles {
    struct disk *disk;
    struct tasks *tasks;
    bool read_only;
    struct treap *open;
    struct list by_use; /* least recent first */
    size_t open_count;
    bool writing_back;
    struct unsynced unsynced;
    /* A live file below this FileId may have been renamed, and that may not be durable yet. */
    file_id renamed_below;
    uint64_t ballast_bytes; /* held now */
};

void datafiles_init(struct datafiles *files, struct disk *disk, struct tasks *tasks,
                    bool read_only);
void datafiles_close(struct datafiles *files);

/* The result is valid until the next call on `files`, unless it is held. */
int datafiles_open(struct datafiles *files, struct data_name name, bool create,
                   struct datafile **opened);
struct datafile *datafile_hold(struct datafile *file);
void datafile_release(struct datafile *file);

/* These count in blocks. Those that take space create the file. */
int datafiles_read(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count,
                   void *data, bool cached_only);
int datafiles_write(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count,
                    const void *data);
int datafiles_allocate(struct datafiles *files, struct data_name name, uint64_t block,
                       uint64_t count);
/* These three succeed if the file is missing. */
int datafiles_punch(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count);
/* The space of a `large` file is given back in the background. */
int datafiles_remove(struct datafiles *files, struct data_name name, bool large);
int datafiles_rename(struct datafiles *files, struct data_name from, struct data_name to);
/* Has the next use of the file open it by name. */
void datafiles_reopen(struct datafiles *files, struct data_name name);
/* Closes a snapshot's files. */
void datafiles_forget(struct datafiles *files, uint64_t snapshot);

/* The ballast is space that is held back for when other programs fill the disk. A write or rename
 * that finds no room gives it up. Dropping it returns whether there was any. */
void datafiles_hold_ballast(struct datafiles *files, uint64_t bytes);
bool datafiles_drop_ballast(struct datafiles *files);

static inline bool is_disk_full(int code)
{
    return code == -ENOSPC || code == -EDQUOT;
}

/* Has the next destage sync this file. */
void datafiles_need_sync(struct datafiles *files, struct data_name name);
/* Any thread. */
int unsynced_flush(const struct unsynced *unsynced, struct disk *disk, struct error *error);

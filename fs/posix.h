/* File system semantics over a view: answers queries, and turns operations into changes. It keeps
 * no state and changes nothing itself. */
#pragma once

#include "fs/request.h"
#include "fs/view.h"

struct sharing_memo;

struct posix_context {
    struct view *view;
    enum read_mode read_mode;
    int64_t now_ns;
    file_id first_free_id;  /* new files get no FileId below this */
    uint64_t first_answer;  /* stored answers with lower numbers have expired */
    struct list *observers; /* asked before a file loses its last link */
    struct miss miss;       /* set with -EAGAIN or -EBADMSG; the request can then be run again */
    struct buffer
        *more_misses; /* with -EAGAIN it gets further ones, of other layers. May be NULL. */
    bool may_share;   /* the directory may begin to share blocks */
    bool left_orphan; /* set if FS_REAP has work although no observer will say so */
    /* Where to remember things about one store's committed and staged views. May be NULL. */
    struct sharing_memo **memo;
};

/* Frees it. Call it when staged changes are taken back, or the store is changed by other means. */
void posix_forget(struct sharing_memo **memo);

/* Adds the root of a new directory to `change`. */
void posix_format(struct buffer *change, uint32_t uid, uint32_t gid, int64_t now_ns);
/* Answers a request that changes nothing, except FS_STATFS. Returns its result. */
int posix_query(struct posix_context *context, struct fs_request *request);
/* Fills the empty `change` and the request's results as they will be once it is applied. Success
 * with an empty change means that there is nothing to do. Every row item has its `expect` set. */
int posix_plan(struct posix_context *context, struct fs_request *request, struct buffer *change);
/* Fills the results of a request that has succeeded before: as they were, if they are still stored.
 * Otherwise only `attr` of a write or a create, as it is now, if the file is still there. */
void posix_replay(struct posix_context *context, struct fs_request *request);

/* Of a live file. */
uint64_t posix_used_bytes(struct view *view, file_id file);
/* Whether the directory has ever had a snapshot or a clone. */
bool posix_shares(struct view *view);

/* The file that a namespace row is about, or zero. */
file_id posix_row_owner(struct bytes key);
/* Whether it is the row that exists exactly as long as its owner. */
bool posix_row_is_inode(struct bytes key);
/* Appends one path of the file from the root, terminated. -ENOENT if it has none. For a
 * layer it is that of a file, live or in a snapshot, that has its blocks. */
int posix_path(struct view *view, file_id file, struct buffer *path);
/* The name of the top-level folder or file that the file is, or lies in, by its newest link. Unlike
 * posix_path it never searches. An error if there is none, as for the root. */
int posix_top_name(struct view *view, file_id file, char name[FS_NAME_MAX + 1]);
/* What the row holds for its owner, such as "attributes" or "entry 'NAME'". */
void posix_row_describe(struct bytes key, struct error *words);

struct posix_checker {
    void *context;
    /* The rows of this file contradict others. Zero stands for the directory as a whole. */
    void (*problem)(void *context, file_id file, const char *text);
    /* Called for each regular file that has never shared its blocks, and for each layer. */
    void (*file)(void *context, file_id file);
};

/* Reads every row of a view that stands still. An error means that one could not be read. */
int posix_check(struct view *view, const struct posix_checker *checker);

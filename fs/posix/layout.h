/* The rows of the namespace: their keys, and how a plan changes them.
 * docs/internals/namespace-format.md has the format. */
#pragma once

#include "fs/posix.h"

enum namespace_table {
    TABLE_COUNTER = TABLE_NAMESPACE, /* enum counter -> its next value */
    TABLE_INODE,                     /* FileId -> struct inode */
    TABLE_NAME,                      /* folder, name -> FileId, type, cookie */
    TABLE_COOKIE,                    /* folder, cookie -> FileId, type, name */
    TABLE_XATTR,                     /* FileId, name -> value */
    TABLE_SYMLINK,                   /* FileId -> target */
    TABLE_ORPHAN,                    /* FileId -> nothing */
    TABLE_NOTE,                      /* a front end's key -> its value */
    TABLE_ANSWERS,                   /* bucket -> remembered answers */
    TABLE_CALL_SLOT,                 /* slot -> a recent call; slot 0 -> the reply cache's head */
    TABLE_CALL_BATCH,                /* number -> older calls */

    /* Snapshots and clones; see sharing/. */
    TABLE_SHARING = 0x30, /* enum sharing_row */
    TABLE_SNAPSHOT,       /* the number, inverted -> struct catalog_entry */
    TABLE_SNAPSHOT_NAME,  /* 0, name -> number */
    TABLE_SNAPSHOT_SLOT,  /* slot -> number */
    TABLE_KEPT,           /* a row's key, a zero byte, number -> present, and its value */
    TABLE_KEPT_INDEX,     /* number, a row's key -> nothing */
    TABLE_EXPIRING,       /* the number of a deleted snapshot -> nothing */
    TABLE_RANGE,          /* layer, end -> first, parent, first there */
    TABLE_HOLDER,         /* layer, struct holder */
    TABLE_UNTIDY,         /* layer -> struct untidy */
    TABLE_COPIED,         /* a copy's top, FileId -> the FileId of its copy */
};

enum counter {
    COUNTER_FILE_ID = 1,
    COUNTER_ANSWER,
};

/* The table and one number. */
#define KEY_PREFIX_SIZE 9

struct row_key {
    size_t size;
    uint8_t data[ROW_KEY_MAX];
};

/* Each fills `key` and returns its bytes. */
struct bytes key_of(struct row_key *key, enum namespace_table table, uint64_t number);
struct bytes key_of_pair(struct row_key *key, enum namespace_table table, uint64_t number,
                         uint64_t second);
struct bytes key_of_name(struct row_key *key, enum namespace_table table, uint64_t number,
                         const char *name);

/* What follows the table and the first number. The key must be that long. */
static inline struct bytes key_tail(struct bytes key)
{
    return (struct bytes){key.data + KEY_PREFIX_SIZE, key.size - KEY_PREFIX_SIZE};
}

/* Goes through the rows that start with a prefix. */
struct scan {
    struct view *view;
    size_t prefix_size;
    struct row row;
    bool started;
    int result; /* once scan_next is false: zero at the end, or the error */
};

/* `from` is borrowed until the first scan_next. */
struct scan scan_from(struct view *view, struct bytes from, size_t prefix_size);
bool scan_next(struct scan *scan);

/* A request on its way to a change. The view does not show what has been planned so far, so a plan
 * writes each row at most once. */
struct change_plan {
    struct posix_context *context;
    struct view *view;
    struct fs_request *request;
    struct buffer *change;
    int failure; /* the first error in reading a row that is to be replaced */
    /* In a directory that shares blocks: `view`, with the rows planned so far. Else NULL. */
    struct view *draft;
    struct view *before; /* without them */
    bool keeps_content;  /* it changes no file, so snapshots need nothing of it */
};

static inline struct view *plan_newest_view(const struct change_plan *plan)
{
    return plan->draft != NULL ? plan->draft : plan->view;
}

void plan_put(struct change_plan *plan, struct bytes key, struct bytes value);
/* Does nothing if there is no such row. */
void plan_delete(struct change_plan *plan, struct bytes key);
/* Takes the counter's next value, or `least` if that is more. */
int plan_count(struct change_plan *plan, enum counter counter, uint64_t least, uint64_t *value);
/* The next value, without taking it. */
int counter_get(struct view *view, enum counter counter, uint64_t *next);
void counter_format(struct buffer *change, enum counter counter, uint64_t next);

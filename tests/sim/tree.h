/* The model of a directory: a few names in the root, snapshots of them, and some notes. It shares
 * no logic with the file system that it checks. */
#pragma once

#include "fs/request.h"
#include "fs/view.h"
#include "tests/support/memory_file.h"

#define TREE_NAMES 6
#define TREE_SNAPSHOTS 2
#define TREE_NOTES 48
#define NOTE_PREFIX 's'

enum action_kind {
    ACTION_LOOKUP, /* name */
    ACTION_READ,   /* file, offset, size */
    /* From here on, actions change the tree. */
    ACTION_WRITE,    /* file, offset, size */
    ACTION_APPEND,   /* file, size */
    ACTION_TRUNCATE, /* file, offset */
    ACTION_PUNCH,    /* file, offset, size */
    ACTION_CREATE,   /* name */
    ACTION_UNLINK,   /* name */
    ACTION_RENAME,   /* name, new_name */
    ACTION_NOTE,     /* name (the note's number), size (zero deletes) */
    ACTION_CLONE,    /* file, offset, size, source, source_offset */
    /* These are commands. */
    ACTION_SNAPSHOT, /* snapshot */
    ACTION_FORGET,   /* snapshot */
    ACTION_RESTORE,  /* snapshot, name */
};

struct tree_action {
    enum action_kind kind;
    uint32_t serial; /* decides the data, and is the owner of a file that it creates */
    unsigned name, new_name, snapshot;
    file_id file, source;
    uint64_t offset, size, source_offset;
    uint8_t fill; /* if not zero, the data is this byte throughout */
};

struct tree_file {
    uint32_t owner; /* zero if the name is free */
    file_id id;     /* zero until the model has been told */
    uint64_t digest;
    struct memory_file *content;
};

struct tree_snapshot {
    bool taken;
    struct tree_file files[TREE_NAMES];
};

/* All zero is an empty tree. */
struct tree {
    struct tree_file files[TREE_NAMES];
    struct tree_snapshot snapshots[TREE_SNAPSHOTS];
    uint64_t notes[TREE_NOTES]; /* hashes of the values */
};

/* What a client may be told, and a hash of the details. */
struct tree_answer {
    int result;
    uint64_t details;
};

const char *action_name(enum action_kind kind);
const char *tree_name(unsigned name);
const char *tree_snapshot_name(unsigned snapshot);
/* Fills `action->size` bytes. */
void action_data(const struct tree_action *action, uint8_t *data);
uint64_t lookup_details(uint32_t owner, file_id id, uint64_t size);
uint64_t read_details(const void *data, size_t size, uint64_t file_size);

void tree_free(struct tree *tree);
/* Takes constant time. */
struct tree tree_copy(const struct tree *tree);
/* Of all that clients can see, except FileIds. */
uint64_t tree_digest(const struct tree *tree);
struct tree_answer tree_answer(const struct tree *tree, const struct tree_action *action);
/* The action must be one that succeeds. */
void tree_apply(struct tree *tree, const struct tree_action *action);
void tree_print(const struct tree *tree, const char *title);

/* Reads a store's view into an empty tree. A damaged block counts in the digest by its checksum,
 * and in `damaged`. */
int tree_observe(struct tree *tree, struct view *view, unsigned *damaged);

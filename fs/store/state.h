/* The state of a store, shared by the files that implement it. */
#pragma once

#include "fs/store.h"
#include "fs/store/layers.h"
#include "fs/store/snapshots.h"

/* The committed view, or a pinned one. */
struct layered_view {
    struct view view;
    struct layers layers;
};

struct destaging {
    uint64_t started, finished; /* their numbers */
    size_t layer_count;         /* that the running one writes */
    bool dirty, wanted;
    uint64_t osn;      /* of the last finished one */
    uint64_t retry_us; /* the disk was full, and none starts before this time */
};

struct space {
    struct disk_space disk; /* as last measured, less what was applied since */
    uint64_t measured_us, returning_until_us;
    struct reservation reserved;
    uint64_t largest_file_bytes; /* zero until it is known */
    bool scarce;
};

struct marking {
    bool active;
    uint64_t unseen_after;
};

struct store {
    struct store_config config;
    struct tasks tasks;
    struct datafiles files;
    struct layered_view committed;
    struct staged staged;
    struct destaging destaging;
    struct space space;
    struct marking marking;
    struct snapshots snapshots;
    uint64_t applied_osn;
    size_t pin_count;
    bool opened;   /* before that, failures go to the caller of store_open */
    bool blocking; /* destages run in place, and no job is started */
    int failure;
    struct error failure_cause;
};

/* store.c. Fails the store for good, and returns `code`. */
int store_fail(struct store *store, int code, const struct error *cause);

/* tables.c: the committed rows, private ones included. Damage fails the store, and gives -EIO. */
extern const struct view_ops committed_ops;
int table_get(struct store *store, struct bytes key, struct bytes *value);
int table_seek(struct store *store, struct bytes from, struct bytes to, struct row *row);
void table_put(struct store *store, struct bytes key, struct bytes value);
void table_erase(struct store *store, struct bytes from, struct bytes to);
void table_delete(struct store *store, struct bytes key);
bool table_has(struct store *store, struct bytes key);

/* destage.c */
int destage_load(struct store *store, struct error *error);
/* The number of the destage that will cover what has been done so far. */
uint64_t destage_gate(struct store *store);
/* Starts a destage if memory asks for one. */
void destage_if_heavy(struct store *store);

/* If `code` says that the disk is full, has a destage run a little later, so that whoever waits for
 * one tries again. False for other codes, and where nobody can wait. */
bool destage_waits_for_room(struct store *store, int code);

/* space.c */
/* Takes the ballast, if it is missing and there is room. */
void space_hold_ballast(struct store *store);
/* A large data file is being removed. */
void space_expect_return(struct store *store);
int space_reserve(struct store *store, struct staged_change *change);
void space_release(struct store *store, struct staged_change *change, bool used);
/* Takes space for a snapshot that is not durable, if the directory can do without it. */
bool space_take_spare(struct store *store, uint64_t bytes);
/* Whether so much can be written now. */
bool space_has_room(struct store *store, uint64_t bytes);

/* changemap.c. Marks an item, just before it is applied. */
void changemap_note(struct store *store, const struct item *item);

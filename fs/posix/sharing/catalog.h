/* The list of a directory's snapshots. A snapshot is a number, and numbers only rise. */
#pragma once

#include "fs/posix/sharing/pass.h"
#include "fs/sharing.h"

#define SLOT_COUNT ((uint64_t)1 << (63 - OWN_ID_BITS))
#define TRAIL_MAX (SNAPSHOT_PATH_MAX / 2 + 2)

enum sharing_row {
    SHARING_HEAD,       /* struct sharing_head; there for good once the directory has shared */
    SHARING_GENERATION, /* rises whenever a frozen layer changes */
};

struct sharing_head {
    uint64_t next_number;
    uint64_t count;   /* of the snapshots that have a name */
    uint64_t scratch; /* the one without, that a clone is being made from; or zero */
    int64_t changed_ns;
    file_id workshop; /* a folder with no name, for trees that are being built or removed */
    /* A layer below this may lie in a data file of format 1, on either node. Its blocks do not
     * move. Nor does it get ranges: one copy may have written zeros where the other has a hole. */
    file_id first_movable;
};

/* The files on the way from the root to a path, and their entries. */
struct trail {
    size_t count;
    struct {
        file_id file;
        uint64_t cookie;
    } steps[TRAIL_MAX];
};

struct catalog_entry {
    uint64_t number;
    file_id next_id;                 /* files from here on are younger */
    struct snapshot_summary summary; /* without `bytes` */
    struct trail trail;              /* to what it holds */
};

/* False if the directory has never shared. A newer format fails the pass. */
bool sharing_head_get(struct pass *pass, struct sharing_head *head);
/* Makes it if it is not there. */
void sharing_head_begin(struct pass *pass, struct sharing_head *head);
void sharing_head_put(struct pass *pass, const struct sharing_head *head);

/* The newest whose number is below `number`. */
bool catalog_before(struct pass *pass, uint64_t number, struct catalog_entry *entry);
bool catalog_by_number(struct pass *pass, uint64_t number, struct catalog_entry *entry);
/* The name must be checked. */
bool catalog_by_name(struct pass *pass, const char *name, struct catalog_entry *entry);
bool catalog_by_slot(struct pass *pass, uint64_t slot, struct catalog_entry *entry);

/* Takes a snapshot of the state before the plan, and fills in its number, time and next id. Without
 * a name it is the scratch snapshot, and replaces the last one. */
void catalog_add(struct pass *pass, struct catalog_entry *entry);
void catalog_remove(struct pass *pass, const struct catalog_entry *entry);

/* The FileId under which clients see a file of the snapshot. */
static inline file_id file_in(uint64_t number, file_id file)
{
    return FILE_IN_SNAPSHOT | number % SLOT_COUNT << OWN_ID_BITS | file;
}

static inline uint64_t slot_of(file_id file)
{
    return (file & ~FILE_IN_SNAPSHOT) >> OWN_ID_BITS;
}

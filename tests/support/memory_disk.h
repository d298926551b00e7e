/* A simulated folder of sparse files that tells written from synced, for names too. See machine.h
 * for crashes. The machine owns it: its `close` does nothing. */
#pragma once

#include "base/disk.h"
#include "tests/support/machine.h"

enum {
    DISK_OPEN = 1 << 0,
    DISK_READ = 1 << 1,
    DISK_WRITE = 1 << 2, /* also punch, allocate and resize */
    DISK_WRITE_DURABLE = 1 << 3,
    DISK_SYNC = 1 << 4,  /* also sync_names */
    DISK_NAMES = 1 << 5, /* remove and rename */
    DISK_ALL = (1 << 6) - 1,
};

/* All zero is no fault. */
struct disk_fault {
    unsigned operations;
    const char *prefix; /* of the names that it strikes; NULL for all */
    int error;          /* a negative errno */
    unsigned skip;      /* so many matching calls succeed first */
    bool once;
    unsigned struck; /* calls that have failed */
};

struct folder;

struct memory_disk {
    struct disk disk;
    /* Tests may set these at any time. */
    struct disk_fault fault;
    uint64_t capacity_bytes;       /* 1 TiB at first; new pages past it give -ENOSPC */
    unsigned uncached_percent;     /* of read_cached and FILE_AT_ONCE: -EAGAIN */
    uint64_t writes_hang_until_us; /* no durable write ends before this time of the world */
    int keep_percent; /* the chance that something unsynced survives a power cut; at first -1: a
                         seeded choice at each cut */
    /* Totals. */
    uint64_t read_bytes, announced_bytes, written_bytes, syncs;
    unsigned open_files;

    struct machine *machine;
    struct device device;
    struct folder *folder, *survivor;
};

struct memory_disk *memory_disk_new(struct machine *machine);
uint64_t memory_disk_used_bytes(const struct memory_disk *disk);
/* Flips a bit of that byte for good. False if there is no such file, or a hole. */
bool memory_disk_rot(struct memory_disk *disk, const char *name, uint64_t offset);
/* Replaces the content by what `source` holds now, with the same parts unsynced. NULL empties it.
 */
void memory_disk_assign(struct memory_disk *disk, const struct memory_disk *source);

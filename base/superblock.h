/* A small value that is replaced atomically and durably. It is kept twice in one preallocated file,
 * so that saving works on a full disk and damage to one copy loses nothing.
 * docs/internals/log-format.md has the layout. Calls block. One thread at a time. */
#pragma once

#include "base/disk.h"

#define SUPERBLOCK_SIZE (32 * KIB)
#define SUPERBLOCK_VALUE_MAX (16 * KIB - 64)

struct superblock;

/* `magic` names the kind of value, and `version` is the newest format that the caller knows. */
struct superblock_format {
    char magic[8];
    uint32_t version;
};

/* The file appears whole or not at all, and replaces one of the same name. */
int superblock_create(struct disk *disk, const char *name, const struct superblock_format *format,
                      struct bytes value, struct error *error);
/* The same, followed by `space` bytes of written zeros for the caller; a multiple of 4 KiB. */
int superblock_create_with_space(struct disk *disk, const char *name,
                                 const struct superblock_format *format, struct bytes value,
                                 uint64_t space, struct error *error);
/* Appends the value to `value`. -ENOENT: no file. -EPROTONOSUPPORT: a newer format. -EBADMSG:
 * damaged. It never returns a value older than the last one whose save or open returned. */
int superblock_open(struct disk *disk, const char *name, const struct superblock_format *format,
                    struct superblock **superblock, struct buffer *value, struct error *error);
/* The same, but it writes nothing, and so repairs nothing. */
int superblock_read(struct disk *disk, const char *name, const struct superblock_format *format,
                    struct buffer *value, struct error *error);
/* After a failure, either value may be found at the next open. */
int superblock_save(struct superblock *superblock, struct bytes value, struct error *error);
void superblock_close(struct superblock *superblock);

#include "base/superblock.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"

#define SLOT_SIZE (SUPERBLOCK_SIZE / 2)
#define FILL_SIZE MIB

/* Offsets in a slot. The checksum covers all that follows it, to the end of the value. */
enum {
    AT_MAGIC = 0,
    AT_CHECKSUM = 8,
    AT_VERSION = 16,
    AT_LENGTH = 20,
    AT_SEQUENCE = 24,
    AT_VALUE = 32,
};

struct superblock {
    struct file *file;
    struct superblock_format format;
    char name[NAME_MAX + 1];
    uint64_t sequence;
    unsigned first; /* the slot to write first: the other one is whole */
};

static uint64_t slot_checksum(const uint8_t *slot)
{
    return hash_seeded(slot + AT_VERSION, AT_VALUE - AT_VERSION + load_be32(slot + AT_LENGTH),
                       load_be64(slot + AT_MAGIC));
}

static void slot_encode(uint8_t *slot, const struct superblock_format *format, uint64_t sequence,
                        struct bytes value)
{
    memset(slot, 0, SLOT_SIZE);
    memcpy(slot + AT_MAGIC, format->magic, sizeof(format->magic));
    store_be32(slot + AT_VERSION, format->version);
    store_be32(slot + AT_LENGTH, value.size);
    store_be64(slot + AT_SEQUENCE, sequence);
    if (value.size > 0)
        memcpy(slot + AT_VALUE, value.data, value.size);
    store_be64(slot + AT_CHECKSUM, slot_checksum(slot));
}

/* Zero unless the slot is whole. */
static uint64_t slot_sequence(const uint8_t *slot, const struct superblock_format *format)
{
    bool whole = memcmp(slot + AT_MAGIC, format->magic, sizeof(format->magic)) == 0 &&
                 load_be32(slot + AT_LENGTH) <= SUPERBLOCK_VALUE_MAX &&
                 load_be64(slot + AT_CHECKSUM) == slot_checksum(slot);
    return whole ? load_be64(slot + AT_SEQUENCE) : 0;
}

static int slot_write(struct file *file, unsigned index, const uint8_t *slot)
{
    size_t size = roundup(AT_VALUE + load_be32(slot + AT_LENGTH), DISK_ALIGNMENT);
    int result = file->ops->write(file, slot, size, index * SLOT_SIZE);
    return result < 0 ? result : file->ops->sync(file);
}

static int check_size(const char *name, struct bytes value, struct error *error)
{
    if (value.size <= SUPERBLOCK_VALUE_MAX)
        return 0;
    return error_set(error, -EFBIG, "cannot save %s: %zu bytes are more than the %zu that fit",
                     name, value.size, (size_t)SUPERBLOCK_VALUE_MAX);
}

static int fill(struct file *file, const struct superblock_format *format, struct bytes value,
                uint64_t space)
{
    size_t chunk = MAX(SLOT_SIZE, MIN(space, FILL_SIZE));
    uint8_t *data = xaligned(DISK_ALIGNMENT, chunk);
    slot_encode(data, format, 1, value);
    int result = file->ops->resize(file, 0);
    if (result == 0)
        result = file->ops->allocate(file, 0, SUPERBLOCK_SIZE + space);
    for (unsigned index = 0; result == 0 && index < 2; index++)
        result = file->ops->write(file, data, SLOT_SIZE, index * SLOT_SIZE);
    memset(data, 0, chunk);
    for (uint64_t done = 0; result == 0 && done < space; done += chunk)
        result = file->ops->write(file, data, MIN(chunk, space - done), SUPERBLOCK_SIZE + done);
    free(data);
    return result < 0 ? result : file->ops->sync(file);
}

int superblock_create_with_space(struct disk *disk, const char *name,
                                 const struct superblock_format *format, struct bytes value,
                                 uint64_t space, struct error *error)
{
    ASSERT(space % DISK_ALIGNMENT == 0);
    int result = check_size(name, value, error);
    if (result < 0)
        return result;
    char draft[NAME_MAX + 8];
    snprintf(draft, sizeof(draft), "%s.new", name);
    struct file *file;
    result = disk->ops->open(disk, draft, FILE_CREATE | FILE_IN_PLACE | FILE_DIRECT, &file);
    if (result == 0) {
        result = fill(file, format, value, space);
        file->ops->close(file);
        if (result == 0)
            result = disk->ops->rename(disk, draft, name);
        if (result < 0)
            disk->ops->remove(disk, draft);
    }
    if (result == 0)
        result = disk->ops->sync_names(disk);
    return result < 0 ? error_system(error, result, "cannot create %s", name) : 0;
}

int superblock_create(struct disk *disk, const char *name, const struct superblock_format *format,
                      struct bytes value, struct error *error)
{
    return superblock_create_with_space(disk, name, format, value, 0, error);
}

/* Reads both slots, and returns the index of the newer. */
static int load(struct superblock *self, uint8_t *slots, struct error *error)
{
    int read_error = 0;
    uint64_t sequences[2];
    for (unsigned index = 0; index < 2; index++) {
        uint8_t *slot = slots + index * SLOT_SIZE;
        int result = self->file->ops->read(self->file, slot, SLOT_SIZE, index * SLOT_SIZE);
        if (result < 0) {
            read_error = result;
            memset(slot, 0, SLOT_SIZE);
        }
        sequences[index] = slot_sequence(slot, &self->format);
    }
    int newer = sequences[1] > sequences[0];
    self->sequence = sequences[newer];
    if (self->sequence == 0 && read_error < 0)
        return error_system(error, read_error, "cannot read %s", self->name);
    if (self->sequence == 0)
        return error_set(error, -EBADMSG, "%s is damaged, or is another kind of file", self->name);

    uint32_t version = load_be32(slots + newer * SLOT_SIZE + AT_VERSION);
    if (version > self->format.version)
        return error_set(error, -EPROTONOSUPPORT,
                         "%s has format version %u, newer than the %u that this program knows; "
                         "upgrade replicafs",
                         self->name, version, self->format.version);
    return newer;
}

/* What was read may come from a save that a crash cut short. The caller is about to act on it, so
 * it must first be as safe as a save that returned. */
static int repair(struct superblock *self, struct disk *disk, const uint8_t *slots, unsigned newer,
                  struct error *error)
{
    int result = self->file->ops->sync(self->file);
    if (result == 0)
        result = disk->ops->sync_names(disk);
    if (result == 0 && slot_sequence(slots + !newer * SLOT_SIZE, &self->format) != self->sequence)
        result = slot_write(self->file, !newer, slots + newer * SLOT_SIZE);
    return result < 0 ? error_system(error, result, "cannot write %s", self->name) : 0;
}

/* Only reads if `superblock` is NULL. */
int superblock_open(struct disk *disk, const char *name, const struct superblock_format *format,
                    struct superblock **superblock, struct buffer *value, struct error *error)
{
    struct file *file;
    unsigned flags = FILE_DIRECT | (superblock == NULL ? FILE_READ_ONLY : 0);
    int result = disk->ops->open(disk, name, flags, &file);
    if (result < 0)
        return error_system(error, result, "cannot open %s", name);
    struct superblock *self = xzalloc(sizeof(*self));
    self->file = file;
    self->format = *format;
    text_copy(self->name, sizeof(self->name), name);

    uint8_t *slots = xaligned(DISK_ALIGNMENT, SUPERBLOCK_SIZE);
    int newer = load(self, slots, error);
    result = MIN(newer, 0);
    if (result == 0 && superblock != NULL)
        result = repair(self, disk, slots, newer, error);
    if (result == 0) {
        const uint8_t *slot = slots + newer * SLOT_SIZE;
        put_raw(value, slot + AT_VALUE, load_be32(slot + AT_LENGTH));
    }
    free(slots);
    if (result == 0 && superblock != NULL)
        *superblock = self;
    else
        superblock_close(self);
    return result;
}

int superblock_read(struct disk *disk, const char *name, const struct superblock_format *format,
                    struct buffer *value, struct error *error)
{
    return superblock_open(disk, name, format, NULL, value, error);
}

int superblock_save(struct superblock *superblock, struct bytes value, struct error *error)
{
    int result = check_size(superblock->name, value, error);
    if (result < 0)
        return result;
    uint8_t *slot = xaligned(DISK_ALIGNMENT, SLOT_SIZE);
    slot_encode(slot, &superblock->format, ++superblock->sequence, value);
    for (unsigned turn = 0; result == 0 && turn < 2; turn++) {
        result = slot_write(superblock->file, superblock->first, slot);
        if (result == 0)
            superblock->first = !superblock->first;
    }
    free(slot);
    return result < 0 ? error_system(error, result, "cannot write %s", superblock->name) : 0;
}

void superblock_close(struct superblock *superblock)
{
    if (superblock == NULL)
        return;
    superblock->file->ops->close(superblock->file);
    free(superblock);
}

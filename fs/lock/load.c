#include "fs/lock/load.h"

#include <stdlib.h>

#include "fs/lock/notes.h"

#define DELETE_BATCH 256

const uint8_t lock_note_prefixes[LOCK_NOTE_KINDS] = {LOCK_NOTE_PREFIX, LOCK_DETAIL_PREFIX,
                                                     LOCK_ANSWER_PREFIX};

static bool take_range(struct lock_loader *loader, struct bytes key, struct bytes value)
{
    struct range range;
    if (!lock_note_decode(key, value, &range))
        return false;
    if (range.serial > loader->ranges->last_serial) {
        loader->ranges->last_serial = range.serial;
        struct range *added = ranges_add(loader->ranges, &range);
        put_raw(&loader->by_serial, &added, sizeof(void *));
    }
    return true;
}

static int compare_serial(const void *wanted, const void *element)
{
    uint64_t left = *(const uint64_t *)wanted, right = (*(struct range *const *)element)->serial;
    return (left > right) - (left < right);
}

static bool take_detail(struct lock_loader *loader, struct bytes key, struct bytes value)
{
    uint64_t serial;
    if (!lock_note_number(key, &serial))
        return false;
    struct range **found = NULL;
    if (loader->by_serial.size > 0)
        found = bsearch(&serial, loader->by_serial.data, loader->by_serial.size / sizeof(void *),
                        sizeof(void *), compare_serial);
    int result = lock_detail_decode(value, found != NULL ? *found : NULL);
    if (result == -ESTALE) {
        put_u64(&loader->stale, serial);
        /* No new range may get the serial while the deletion is still to come. */
        loader->ranges->last_serial = MAX(loader->ranges->last_serial, serial);
    }
    return result != -EBADMSG;
}

bool lock_loader_take(struct lock_loader *loader, struct bytes key, struct bytes value)
{
    ASSERT(key.size > 0);
    if (key.data[0] == LOCK_NOTE_PREFIX)
        return take_range(loader, key, value);
    if (key.data[0] == LOCK_DETAIL_PREFIX)
        return take_detail(loader, key, value);
    return lock_answers_load(loader->answers, key, value);
}

void lock_loader_delete_stale(struct lock_loader *loader, struct buffer *notes)
{
    for (int i = 0; i < DELETE_BATCH && loader->stale.size > 0; i++) {
        loader->stale.size -= sizeof(uint64_t);
        lock_note_put(notes, LOCK_DETAIL_PREFIX, load_be64(loader->stale.data + loader->stale.size),
                      (struct bytes){0});
    }
}

void lock_loader_free(struct lock_loader *loader)
{
    buffer_free(&loader->by_serial);
    buffer_free(&loader->stale);
}

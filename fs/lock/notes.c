#include "fs/lock/notes.h"

#define NOTE_VERSION 1

static void put_note(struct buffer *notes, uint64_t serial, struct bytes value)
{
    uint8_t key[9] = {LOCK_NOTE_PREFIX};
    store_be64(key + 1, serial);
    put_bytes(notes, (struct bytes){key, sizeof(key)});
    put_bytes(notes, value);
}

static void put_lock(struct buffer *value, const struct lock *lock)
{
    put_u8(value, NOTE_VERSION);
    put_u64(value, lock->file);
    put_u64(value, lock->first);
    put_u64(value, lock->last);
    put_u8(value, lock->type == LOCK_TYPE_EXCLUSIVE);
    put_text(value, lock->owner.address);
    put_text(value, lock->owner.client);
    put_u64(value, lock->owner.id);
    put_u32(value, lock->owner.pid);
    put_u32(value, lock->owner.boot);
}

void lock_notes_encode(const struct edit *edit, struct buffer *notes)
{
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        const struct range *range = edit_removed(edit, i);
        if (lock_is_remote(&range->lock))
            put_note(notes, range->serial, (struct bytes){0});
    }
    for (unsigned i = 0; i < edit->added_count; i++) {
        const struct range *range = &edit->added[i];
        if (!lock_is_remote(&range->lock))
            continue;
        struct buffer value = {0};
        put_lock(&value, &range->lock);
        put_note(notes, range->serial, buffer_bytes(&value));
        buffer_free(&value);
    }
}

bool lock_note_decode(struct bytes key, struct bytes value, struct range *range)
{
    struct reader reader = reader_of(value);
    if (key.size != 9 || get_u8(&reader) != NOTE_VERSION)
        return false;
    *range = (struct range){.serial = load_be64(key.data + 1)};
    struct lock *lock = &range->lock;
    lock->file = get_u64(&reader);
    lock->first = get_u64(&reader);
    lock->last = get_u64(&reader);
    lock->type = get_u8(&reader) ? LOCK_TYPE_EXCLUSIVE : LOCK_TYPE_SHARED;
    get_text(&reader, lock->owner.address, sizeof(lock->owner.address));
    get_text(&reader, lock->owner.client, sizeof(lock->owner.client));
    lock->owner.id = get_u64(&reader);
    lock->owner.pid = get_u32(&reader);
    lock->owner.boot = get_u32(&reader);
    return reader_done(&reader) && lock->first <= lock->last && lock_is_remote(lock);
}

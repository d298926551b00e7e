#include "fs/lock/notes.h"

#include "base/hash.h"

#define NOTE_VERSION 1
#define DETAIL_VERSION 1
#define KEY_SIZE 9
#define NUMBER_MAX INT64_MAX /* so that counting on from a stored one cannot wrap */

void lock_note_put(struct buffer *notes, uint8_t prefix, uint64_t number, struct bytes value)
{
    uint8_t key[KEY_SIZE] = {prefix};
    store_be64(key + 1, number);
    put_bytes(notes, (struct bytes){key, sizeof(key)});
    put_bytes(notes, value);
}

bool lock_note_number(struct bytes key, uint64_t *number)
{
    *number = key.size == KEY_SIZE ? load_be64(key.data + 1) : 0;
    return *number > 0 && *number <= NUMBER_MAX;
}

static void put_range(struct buffer *value, const struct range *range)
{
    const struct lock *lock = &range->lock;
    ASSERT(lock->owner.id <= UINT32_MAX);
    put_u8(value, NOTE_VERSION);
    put_u64(value, lock->file);
    put_u64(value, lock->first);
    put_u64(value, lock->last);
    put_u8(value, lock->type == LOCK_TYPE_EXCLUSIVE);
    put_text(value, lock->owner.address);
    put_text(value, lock->owner.client);
    put_u32(value, range->alias);
    put_u32(value, (uint32_t)lock->owner.id);
    put_u32(value, lock->owner.pid);
    put_u32(value, lock->owner.boot);
}

static bool has_detail(const struct range *range)
{
    return range->offered || range->lock.owner.server[0] != '\0';
}

static void put_notes(struct buffer *notes, const struct range *range)
{
    struct buffer value = {0};
    put_range(&value, range);
    lock_note_put(notes, LOCK_NOTE_PREFIX, range->serial, buffer_bytes(&value));
    if (has_detail(range)) {
        uint64_t hash = hash_bytes(value.data, value.size);
        value.size = 0;
        put_u8(&value, DETAIL_VERSION);
        put_u64(&value, hash);
        put_text(&value, range->lock.owner.server);
        put_u8(&value, range->offered);
        lock_note_put(notes, LOCK_DETAIL_PREFIX, range->serial, buffer_bytes(&value));
    }
    buffer_free(&value);
}

void lock_notes_encode(const struct edit *edit, struct buffer *notes)
{
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        const struct range *range = edit_removed(edit, i);
        if (lock_is_remote(&range->lock))
            lock_note_put(notes, LOCK_NOTE_PREFIX, range->serial, (struct bytes){0});
        if (has_detail(range))
            lock_note_put(notes, LOCK_DETAIL_PREFIX, range->serial, (struct bytes){0});
    }
    for (size_t i = 0; i < edit_added_count(edit); i++) {
        if (lock_is_remote(&edit_added(edit, i)->lock))
            put_notes(notes, edit_added(edit, i));
    }
}

bool lock_note_decode(struct bytes key, struct bytes value, struct range *range)
{
    struct reader reader = reader_of(value);
    *range = (struct range){0};
    if (!lock_note_number(key, &range->serial) || get_u8(&reader) != NOTE_VERSION)
        return false;
    struct lock *lock = &range->lock;
    lock->file = get_u64(&reader);
    lock->first = get_u64(&reader);
    lock->last = get_u64(&reader);
    lock->type = get_u8(&reader) ? LOCK_TYPE_EXCLUSIVE : LOCK_TYPE_SHARED;
    get_text(&reader, lock->owner.address, sizeof(lock->owner.address));
    get_text(&reader, lock->owner.client, sizeof(lock->owner.client));
    range->alias = get_u32(&reader);
    lock->owner.id = get_u32(&reader);
    lock->owner.pid = get_u32(&reader);
    lock->owner.boot = get_u32(&reader);
    return reader_done(&reader) && lock->first <= lock->last && lock_is_remote(lock);
}

int lock_detail_decode(struct bytes value, struct range *range)
{
    struct reader reader = reader_of(value);
    char server[LOCK_ADDRESS_SIZE];
    uint8_t version = get_u8(&reader);
    uint64_t hash = get_u64(&reader);
    get_text(&reader, server, sizeof(server));
    bool offered = get_u8(&reader);
    if (version != DETAIL_VERSION || !reader_done(&reader))
        return -EBADMSG;
    if (range == NULL)
        return -ESTALE;

    struct buffer first = {0};
    put_range(&first, range);
    bool belongs = hash == hash_bytes(first.data, first.size);
    buffer_free(&first);
    if (!belongs)
        return -ESTALE;
    text_copy(range->lock.owner.server, sizeof(range->lock.owner.server), server);
    range->offered = offered;
    return 0;
}

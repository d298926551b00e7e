#include "fs/store/keys.h"

struct bytes key_end(void)
{
    static const uint8_t end[ROW_KEY_MAX + 1] = {[0 ... ROW_KEY_MAX] = 0xff};
    return (struct bytes){end, sizeof(end)};
}

static void place(struct long_key *room, size_t offset, struct bytes key)
{
    ASSERT(key.size < LONG_KEY_MAX);
    if (key.size > 0)
        memmove(room->data + offset, key.data, key.size);
}

struct bytes key_copy(struct long_key *room, struct bytes key)
{
    place(room, 0, key);
    return (struct bytes){room->data, key.size};
}

struct bytes key_after(struct long_key *room, struct bytes key)
{
    place(room, 0, key);
    room->data[key.size] = 0;
    return (struct bytes){room->data, key.size + 1};
}

struct bytes key_past(struct long_key *room, struct bytes prefix)
{
    while (prefix.size > 0 && prefix.data[prefix.size - 1] == 0xff)
        prefix.size--;
    if (prefix.size == 0)
        return key_end();
    place(room, 0, prefix);
    room->data[prefix.size - 1]++;
    return (struct bytes){room->data, prefix.size};
}

struct bytes key_nest(struct long_key *room, unsigned table, struct bytes key)
{
    place(room, 1, key);
    room->data[0] = (uint8_t)table;
    return (struct bytes){room->data, key.size + 1};
}

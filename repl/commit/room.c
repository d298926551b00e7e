#include "repl/commit/room.h"

#define MEASURE_INTERVAL_MS 100
/* The primary counts each change at its full size until the next report, overwrites too. */
#define UNCOUNTED_SHARE 8

void room_count(struct pair_room *room, struct bytes change)
{
    struct reader reader = reader_of(change);
    room->stream_bytes += change.size;
    for (struct item item; change_next(&reader, &item);)
        room->stream_bytes += item.kind == ITEM_ALLOCATE ? item.count * FS_BLOCK_SIZE : 0;
}

void room_tell(struct pair_room *room, struct store *store, struct wire *wire, uint64_t now_ms)
{
    uint64_t uncounted = room->stream_bytes - room->counted_bytes;
    struct disk_space space;
    if ((room->reported && now_ms < room->measured_ms + MEASURE_INTERVAL_MS &&
         uncounted <= room->free_bytes / UNCOUNTED_SHARE) ||
        store_space(store, &space) != 0)
        return;
    bool regains = store_regains_space(store);
    uint64_t placeable = store_placeable_bytes(store);
    room->measured_ms = now_ms;
    if (room->reported && uncounted == 0 && space.free_bytes == room->free_bytes &&
        space.total_bytes == room->total_bytes && placeable == room->placeable_bytes &&
        regains == room->regains)
        return;
    room->reported = true;
    room->regains = regains;
    room->total_bytes = space.total_bytes;
    room->free_bytes = space.free_bytes;
    room->placeable_bytes = placeable;
    room->counted_bytes = room->stream_bytes;
    struct buffer body = {0};
    put_u64(&body, room->counted_bytes);
    put_u64(&body, room->free_bytes);
    put_u64(&body, room->placeable_bytes);
    put_u64(&body, room->total_bytes);
    put_u8(&body, room->regains);
    wire_send(wire, MESSAGE_ROOM, &body);
}

int room_receive(struct pair_room *room, struct reader *body)
{
    struct pair_room told = {room->stream_bytes, .reported = true};
    told.counted_bytes = get_u64(body);
    told.free_bytes = get_u64(body);
    told.placeable_bytes = get_u64(body);
    told.total_bytes = get_u64(body);
    told.regains = get_u8(body) != 0;
    if (!reader_done(body) || (int64_t)(room->stream_bytes - told.counted_bytes) < 0)
        return -EPROTO;
    *room = told;
    return 0;
}

static uint64_t left_of(const struct pair_room *room, uint64_t bytes)
{
    uint64_t uncounted = room->stream_bytes - room->counted_bytes;
    return room->reported ? bytes - MIN(bytes, uncounted) : UINT64_MAX;
}

void room_limit_store(const struct pair_room *room, struct store *store)
{
    store_limit_room(store, left_of(room, room->free_bytes), left_of(room, room->placeable_bytes));
}

static bool may_come(const struct pair_room *room, uint64_t reported, uint64_t bytes)
{
    return left_of(room, reported) < bytes && (room->regains || reported >= bytes);
}

bool room_may_come(const struct pair_room *room, uint64_t bytes)
{
    return may_come(room, room->free_bytes, bytes) || may_come(room, room->placeable_bytes, bytes);
}

void room_limit_space(const struct pair_room *room, struct disk_space *space)
{
    if (!room->reported)
        return;
    space->free_bytes = MIN(space->free_bytes, left_of(room, room->free_bytes));
    space->total_bytes = MAX(MIN(space->total_bytes, room->total_bytes), space->free_bytes);
}

#include "fs/posix/sharing/past.h"

#include "fs/posix/entry.h"

/* No name holds a zero byte, so one after the key keeps the keys in their order. */
#define KEPT_SUFFIX_SIZE 9

bool row_has_past(struct bytes key)
{
    return key.size >= KEY_PREFIX_SIZE && key.size <= KEY_PREFIX_SIZE + FS_NAME_MAX &&
           key.data[0] >= TABLE_INODE && key.data[0] <= TABLE_SYMLINK;
}

static struct bytes nest(struct row_key *room, struct bytes key)
{
    room->data[0] = TABLE_KEPT;
    room->size = 1;
    return key_add(room, (struct bytes){key.data, MIN(key.size, sizeof(room->data) - 1)});
}

static struct bytes add_byte(struct row_key *room, uint8_t byte)
{
    return key_add(room, (struct bytes){&byte, 1});
}

struct bytes kept_key(struct row_key *room, struct bytes key, uint64_t number)
{
    nest(room, key);
    add_byte(room, 0);
    return key_add_number(room, number);
}

bool kept_key_split(struct bytes kept, struct bytes *key, uint64_t *number)
{
    if (kept.size <= 1 + KEPT_SUFFIX_SIZE)
        return false;
    *key = (struct bytes){kept.data + 1, kept.size - 1 - KEPT_SUFFIX_SIZE};
    *number = load_be64(kept.data + kept.size - sizeof(*number));
    return row_has_past(*key);
}

bool kept_find(struct pass *pass, struct bytes key, uint64_t *number, struct bytes *value)
{
    struct row_key room;
    struct row row;
    struct bytes from = kept_key(&room, key, *number), found;
    if (!pass_seek(pass, from, from.size - sizeof(*number), &row))
        return false;
    *value = row.value;
    bool valid =
        kept_key_split(row.key, &found, number) && found.size == key.size && value->size > 0;
    return pass_check(pass, valid ? 0 : -EIO);
}

static int kept_value(struct bytes kept, struct bytes *value)
{
    *value = (struct bytes){kept.data + 1, kept.size - 1};
    return kept.data[0] != 0 ? 0 : -ENOENT;
}

bool kept_inode_get(struct pass *pass, file_id file, uint64_t number, struct inode *inode)
{
    struct row_key key;
    struct bytes value;
    uint64_t found = number;
    return kept_find(pass, key_of(&key, TABLE_INODE, file), &found, &value) && found == number &&
           kept_value(value, &value) == 0 && pass_check(pass, inode_decode(value, file, inode));
}

void kept_inode_put(struct pass *pass, uint64_t number, const struct inode *inode)
{
    struct row_key key, room;
    struct buffer value = {0};
    put_u8(&value, 1);
    inode_encode(&value, inode);
    pass_put(pass, kept_key(&room, key_of(&key, TABLE_INODE, inode->attr.id), number),
             buffer_bytes(&value));
    buffer_free(&value);
}

/* The view */

static int get_unfiltered(const struct past *past, struct bytes key, struct bytes *value)
{
    struct pass pass = {.view = past->base};
    uint64_t number = past->number;
    if (row_has_past(key) && kept_find(&pass, key, &number, value))
        return kept_value(*value, value);
    return pass.failure != 0 ? pass.failure : view_get(past->base, key, value);
}

/* The only cookie that the folder of this entry shows, or zero if it shows all. */
static uint64_t only_cookie(const struct past *past, struct bytes key)
{
    const struct trail *trail = past->trail;
    if (trail == NULL || !row_has_past(key) ||
        (key.data[0] != TABLE_NAME && key.data[0] != TABLE_COOKIE))
        return 0;
    for (size_t i = 0; i + 1 < trail->count; i++)
        if (trail->steps[i].file == key_file(key))
            return trail->steps[i + 1].cookie;
    return 0;
}

static int past_get(struct row_source *source, struct bytes key, struct bytes *value)
{
    const struct past *past = container_of(source, struct past, source);
    int result = get_unfiltered(past, key, value);
    uint64_t cookie = only_cookie(past, key);
    if (result != 0 || cookie == 0)
        return result;
    /* Both rows of an entry end with its cookie: one in its key, and the other in its value. */
    struct bytes holder = key.data[0] == TABLE_COOKIE ? key : *value;
    return holder.size >= sizeof(cookie) &&
                   load_be64(holder.data + holder.size - sizeof(cookie)) == cookie
               ? 0
               : -ENOENT;
}

/* The first key in [from, to) that has a row now, or a kept one. */
static int next_key(const struct past *past, struct bytes from, struct bytes to, struct bytes *key)
{
    struct row_key kept_from, kept_to;
    struct row row;
    int result = view_seek_between(past->base, from, to, &row);
    if (result != 0 && result != -ENOENT)
        return result;
    *key = result == 0 ? row.key : to;
    /* `from` may be a key and a zero byte, as the rows kept of that key are. */
    struct bytes start = nest(&kept_from, from), end = nest(&kept_to, *key), kept;
    for (uint64_t number;; start = add_byte(&kept_from, 1)) {
        int kept_result = view_seek_between(past->base, start, end, &row);
        if (kept_result != 0)
            return kept_result == -ENOENT ? result : kept_result;
        if (!kept_key_split(row.key, &kept, &number))
            return -EIO;
        if (bytes_compare(kept, from) >= 0) {
            *key = kept;
            return 0;
        }
        nest(&kept_from, kept);
    }
}

/* Spares a listing the entries that were made later, and those off the trail. */
static int narrow_listing(const struct past *past, struct bytes *from, struct bytes *to,
                          struct row_key rooms[2])
{
    file_id dir = key_file(*from);
    uint64_t first = only_cookie(past, *from), end = first + 1;
    if (first == 0) {
        struct inode inode;
        int result = inode_get(past->view, dir, &inode);
        if (result != 0)
            return result == -ESTALE ? -ENOENT : result;
        end = inode.next_cookie;
    }
    struct bytes lowest = key_of_pair(&rooms[0], TABLE_COOKIE, dir, first);
    struct bytes highest = key_of_pair(&rooms[1], TABLE_COOKIE, dir, end);
    *from = bytes_compare(lowest, *from) > 0 ? lowest : *from;
    *to = bytes_compare(highest, *to) < 0 ? highest : *to;
    return 0;
}

/* A seek stays within the rows of one file in one table. */
static int past_seek(struct row_source *source, struct bytes from, struct bytes to, struct row *row)
{
    const struct past *past = container_of(source, struct past, source);
    struct row_key rooms[2], after;
    if (!row_has_past((struct bytes){from.data, MIN(from.size, KEY_PREFIX_SIZE)}))
        return view_seek_between(past->base, from, to, row);
    int result = from.data[0] == TABLE_COOKIE ? narrow_listing(past, &from, &to, rooms) : 0;
    while (result == 0) {
        struct bytes key;
        result = bytes_compare(from, to) < 0 ? next_key(past, from, to, &key) : -ENOENT;
        if (result != 0)
            return result;
        if (!row_has_past(key))
            return -EIO;
        result = past_get(source, key, &row->value);
        row->key = key;
        if (result != -ENOENT)
            return result;
        after.size = 0;
        key_add(&after, key);
        from = add_byte(&after, 0);
        result = 0;
    }
    return result;
}

struct view *past_open(struct past *past, struct view *base, uint64_t number,
                       const struct trail *trail)
{
    *past = (struct past){{past_get, past_seek}, base, .number = number, .trail = trail};
    past->view = view_derive(base, &past->source);
    return past->view;
}

void past_close(struct past *past)
{
    view_free_derived(past->view);
}

#include "fs/posix/layout.h"

struct bytes key_of(struct row_key *key, enum namespace_table table, uint64_t number)
{
    key->data[0] = table;
    store_be64(key->data + 1, number);
    key->size = KEY_PREFIX_SIZE;
    return (struct bytes){key->data, key->size};
}

struct bytes key_of_pair(struct row_key *key, enum namespace_table table, uint64_t number,
                         uint64_t second)
{
    key_of(key, table, number);
    store_be64(key->data + key->size, second);
    key->size += sizeof(second);
    return (struct bytes){key->data, key->size};
}

struct bytes key_of_name(struct row_key *key, enum namespace_table table, uint64_t number,
                         const char *name)
{
    size_t size = strlen(name);
    ASSERT(size <= FS_NAME_MAX);
    key_of(key, table, number);
    memcpy(key->data + key->size, name, size);
    key->size += size;
    return (struct bytes){key->data, key->size};
}

struct scan scan_from(struct view *view, struct bytes from, size_t prefix_size)
{
    return (struct scan){.view = view, .prefix_size = prefix_size, .row.key = from};
}

bool scan_next(struct scan *scan)
{
    int result = scan->started
                     ? view_next(scan->view, scan->row.key, scan->prefix_size, &scan->row)
                     : view_seek(scan->view, scan->row.key, scan->prefix_size, &scan->row);
    scan->started = true;
    scan->result = result == -ENOENT ? 0 : result;
    return result == 0;
}

static uint64_t expectation(struct change_plan *plan, struct bytes key)
{
    struct bytes value;
    int result = view_get(plan_newest_view(plan), key, &value);
    if (result == 0)
        return row_fingerprint(value);
    if (result != -ENOENT && plan->failure == 0)
        plan->failure = result;
    return EXPECT_ABSENT;
}

void plan_put(struct change_plan *plan, struct bytes key, struct bytes value)
{
    struct item item = {
        .kind = ITEM_PUT, .key = key, .value = value, .expect = expectation(plan, key)};
    change_add(plan->change, &item);
}

void plan_delete(struct change_plan *plan, struct bytes key)
{
    struct item item = {.kind = ITEM_DELETE, .key = key, .expect = expectation(plan, key)};
    if (item.expect != EXPECT_ABSENT)
        change_add(plan->change, &item);
}

static void counter_put(struct buffer *change, enum counter counter, uint64_t next, uint64_t expect)
{
    struct row_key key;
    uint8_t value[sizeof(next)];
    store_be64(value, next);
    change_add(change, &(struct item){.kind = ITEM_PUT,
                                      .key = key_of(&key, TABLE_COUNTER, counter),
                                      .value = {value, sizeof(value)},
                                      .expect = expect});
}

void counter_format(struct buffer *change, enum counter counter, uint64_t next)
{
    counter_put(change, counter, next, EXPECT_ABSENT);
}

static int counter_row(struct view *view, enum counter counter, struct bytes *row)
{
    struct row_key key;
    int result = view_get(view, key_of(&key, TABLE_COUNTER, counter), row);
    if (result != 0)
        return result == -ENOENT ? -EIO : result;
    return row->size == sizeof(uint64_t) ? 0 : -EIO;
}

int counter_get(struct view *view, enum counter counter, uint64_t *next)
{
    struct bytes row;
    int result = counter_row(view, counter, &row);
    if (result == 0)
        *next = load_be64(row.data);
    return result;
}

int plan_count(struct change_plan *plan, enum counter counter, uint64_t least, uint64_t *value)
{
    struct bytes row;
    int result = counter_row(plan_newest_view(plan), counter, &row);
    if (result != 0)
        return result;
    *value = MAX(load_be64(row.data), least);
    if (*value >= INT64_MAX)
        return -ENOSPC;
    counter_put(plan->change, counter, *value + 1, row_fingerprint(row));
    return 0;
}

file_id posix_row_owner(struct bytes key)
{
    if (key.size < KEY_PREFIX_SIZE || key.data[0] < TABLE_INODE || key.data[0] > TABLE_ORPHAN)
        return 0;
    return load_be64(key.data + 1);
}

bool posix_row_is_inode(struct bytes key)
{
    return key.size == KEY_PREFIX_SIZE && key.data[0] == TABLE_INODE;
}

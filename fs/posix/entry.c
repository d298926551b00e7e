#include "fs/posix/entry.h"

#include <dirent.h>

bool name_is_dots(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

int name_check(const char *name)
{
    if (name == NULL || name[0] == '\0')
        return -EINVAL;
    if (strnlen(name, FS_NAME_MAX + 1) > FS_NAME_MAX)
        return -ENAMETOOLONG;
    return strchr(name, '/') != NULL ? -EINVAL : 0;
}

static void get_target(struct reader *reader, struct dir_entry *entry)
{
    entry->file = get_u64(reader);
    entry->type = DTTOIF(get_u8(reader)) & S_IFMT;
    reader->failed |=
        entry->file <= FS_ROOT || entry->file == entry->dir || !file_type_is_valid(entry->type);
}

int entry_get(struct view *view, file_id dir, const char *name, struct dir_entry *entry)
{
    entry->dir = dir;
    entry->file = 0;
    entry->type = 0;
    entry->cookie = 0;
    text_copy(entry->name, sizeof(entry->name), name);

    struct row_key key;
    struct bytes value;
    int result = view_get(view, key_of_name(&key, TABLE_NAME, dir, name), &value);
    if (result != 0)
        return result;
    struct reader reader = reader_of(value);
    get_target(&reader, entry);
    entry->cookie = get_u64(&reader);
    return reader_done(&reader) && entry->cookie >= COOKIE_FIRST ? 0 : -EIO;
}

int entry_of_row(struct row row, struct dir_entry *entry)
{
    if (row.key.size != KEY_PREFIX_SIZE + sizeof(entry->cookie))
        return -EIO;
    entry->dir = load_be64(row.key.data + 1);
    entry->cookie = load_be64(key_tail(row.key).data);
    struct reader reader = reader_of(row.value);
    get_target(&reader, entry);
    get_text(&reader, entry->name, sizeof(entry->name));
    if (!reader_done(&reader) || name_check(entry->name) != 0 || name_is_dots(entry->name))
        return -EIO;
    return entry->cookie >= COOKIE_FIRST && entry->cookie < INT64_MAX ? 0 : -EIO;
}

void entry_put(struct change_plan *plan, struct dir_entry *entry, struct inode *inode)
{
    entry->file = inode->attr.id;
    entry->type = inode->attr.mode & S_IFMT;
    inode->parent = entry->dir;
    inode->cookie = entry->cookie;

    struct row_key key;
    struct buffer value = {0};
    put_u64(&value, entry->file);
    put_u8(&value, IFTODT(entry->type));
    size_t common = value.size;
    put_u64(&value, entry->cookie);
    plan_put(plan, key_of_name(&key, TABLE_NAME, entry->dir, entry->name), buffer_bytes(&value));
    value.size = common;
    put_text(&value, entry->name);
    plan_put(plan, key_of_pair(&key, TABLE_COOKIE, entry->dir, entry->cookie),
             buffer_bytes(&value));
    buffer_free(&value);
}

void entry_delete_name(struct change_plan *plan, const struct dir_entry *entry)
{
    struct row_key key;
    plan_delete(plan, key_of_name(&key, TABLE_NAME, entry->dir, entry->name));
}

void entry_delete(struct change_plan *plan, const struct dir_entry *entry)
{
    struct row_key key;
    entry_delete_name(plan, entry);
    plan_delete(plan, key_of_pair(&key, TABLE_COOKIE, entry->dir, entry->cookie));
}

int folder_check_empty(struct view *view, file_id dir)
{
    struct row_key key;
    struct scan scan = scan_from(view, key_of(&key, TABLE_NAME, dir), KEY_PREFIX_SIZE);
    return scan_next(&scan) ? -ENOTEMPTY : scan.result;
}

/* Brent's test, so that a walk towards the root ends even if damaged rows form a cycle. */
struct cycle_test {
    file_id mark;
    uint64_t steps;
};

static bool has_cycle(struct cycle_test *test, file_id file)
{
    if (file == test->mark)
        return true;
    test->steps++;
    if (powerof2(test->steps))
        test->mark = file;
    return false;
}

int folder_is_within(struct view *view, file_id dir, file_id ancestor, bool *within)
{
    struct cycle_test test = {0};
    while (dir != ancestor && dir != FS_ROOT) {
        struct inode inode;
        int result = has_cycle(&test, dir) ? -EIO : inode_get_linked(view, dir, &inode);
        if (result != 0)
            return result;
        dir = inode.parent;
    }
    *within = dir == ancestor;
    return 0;
}

static bool get_newest_entry(struct view *view, const struct inode *inode, struct dir_entry *entry)
{
    struct row_key key;
    struct row row = {.key = key_of_pair(&key, TABLE_COOKIE, inode->parent, inode->cookie)};
    return view_get(view, row.key, &row.value) == 0 && entry_of_row(row, entry) == 0 &&
           entry->file == inode->attr.id;
}

int posix_top_name(struct view *view, file_id file, char name[FS_NAME_MAX + 1])
{
    struct cycle_test test = {0};
    struct inode inode = {.parent = file};
    struct dir_entry entry;
    if (file == FS_ROOT)
        return -ENOENT;
    while (inode.parent != FS_ROOT) {
        int result = has_cycle(&test, inode.parent) ? -EIO : inode_get(view, inode.parent, &inode);
        if (result != 0)
            return result;
    }
    if (!get_newest_entry(view, &inode, &entry))
        return -ENOENT;
    text_copy(name, FS_NAME_MAX + 1, entry.name);
    return 0;
}

static int find_entry(struct view *view, const struct inode *inode, struct dir_entry *entry)
{
    if (get_newest_entry(view, inode, entry))
        return 0;

    /* The file has lost its newest hard link, and only a search finds an older one. */
    struct row_key key;
    struct scan scan = scan_from(view, key_of(&key, TABLE_COOKIE, 0), 1);
    while (scan_next(&scan)) {
        if (entry_of_row(scan.row, entry) == 0 && entry->file == inode->attr.id)
            return 0;
    }
    return scan.result != 0 ? scan.result : -ENOENT;
}

static void reverse(uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size / 2; i++) {
        uint8_t byte = bytes[i];
        bytes[i] = bytes[size - 1 - i];
        bytes[size - 1 - i] = byte;
    }
}

static int put_path_backwards(struct view *view, file_id file, struct buffer *path)
{
    struct cycle_test test = {0};
    while (file != FS_ROOT) {
        struct inode inode;
        struct dir_entry entry;
        int result = has_cycle(&test, file) ? -EIO : inode_get(view, file, &inode);
        if (result == -ESTALE || (result == 0 && inode.attr.nlink == 0))
            return -ENOENT;
        if (result == 0)
            result = find_entry(view, &inode, &entry);
        if (result != 0)
            return result;
        size_t size = strlen(entry.name);
        reverse((uint8_t *)entry.name, size);
        put_raw(path, entry.name, size);
        put_u8(path, '/');
        file = entry.dir;
    }
    return 0;
}

int entry_path(struct view *view, file_id file, struct buffer *path)
{
    size_t start = path->size;
    int result = put_path_backwards(view, file, path);
    if (result != 0) {
        path->size = start;
        return result;
    }
    if (path->size == start)
        put_u8(path, '/');
    reverse(path->data + start, path->size - start);
    put_u8(path, '\0');
    return 0;
}

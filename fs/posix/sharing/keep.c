#include "fs/posix/sharing/keep.h"

#include "fs/posix/entry.h"
#include "fs/posix/sharing/layer.h"
#include "fs/posix/sharing/memo.h"

#define FOLDERS_WALKED_MAX 4096
#define SEARCH_COST_MAX 30000

/* Which snapshots hold a file. To take one that does not for one that does only costs space. */

static bool is_only_name(struct view *view, const struct inode *inode)
{
    struct row_key key;
    struct dir_entry entry;
    struct row row = {.key = key_of_pair(&key, TABLE_COOKIE, inode->parent, inode->cookie)};
    return inode->attr.nlink == 1 && view_get(view, row.key, &row.value) == 0 &&
           entry_of_row(row, &entry) == 0 && entry.file == inode->attr.id;
}

/* It has got its name since the snapshot, and its inode was not kept then. */
static bool has_moved_in(const struct past *past, const struct inode *then)
{
    struct inode now;
    return inode_get(past->base, then->attr.id, &now) == 0 && now.expect == then->expect &&
           is_only_name(past->base, &now);
}

static bool may_lie_below(struct pass *pass, const struct past *past, file_id file, file_id top)
{
    for (unsigned walked = 0; file != FS_ROOT && file != top && walked < FOLDERS_WALKED_MAX;
         walked++) {
        struct inode inode;
        int result = inode_get(past->view, file, &inode);
        pass->cost += 2;
        if (result == -ESTALE || !pass_check(pass, result) || inode.attr.nlink == 0)
            return false;
        if (!S_ISDIR(inode.attr.mode) && !is_only_name(past->view, &inode))
            return !has_moved_in(past, &inode);
        file = inode.parent;
    }
    return file != FS_ROOT;
}

/* `rows` must not show a change whose rows are yet to be kept. */
static bool covers(struct pass *pass, struct view *rows, const struct catalog_entry *entry,
                   file_id file)
{
    const struct trail *trail = &entry->trail;
    if (trail->count == 1)
        return true;
    for (size_t i = 0; i < trail->count; i++)
        if (trail->steps[i].file == file)
            return true;
    struct past past;
    past_open(&past, rows, entry->number, NULL);
    bool below = may_lie_below(pass, &past, file, trail->steps[trail->count - 1].file);
    past_close(&past);
    return below;
}

/* The newest snapshot in (after, before) that holds the file, or zero. */
static uint64_t find_cover(struct pass *pass, file_id file, uint64_t after, uint64_t before)
{
    struct view *rows = pass->plan != NULL ? pass->plan->before : pass->view;
    struct catalog_entry entry;
    uint64_t cost_limit = pass->cost + SEARCH_COST_MAX;
    for (; catalog_before(pass, before, &entry) && entry.number > after && file < entry.next_id;
         before = entry.number)
        if (pass->cost > cost_limit || covers(pass, rows, &entry, file))
            return entry.number;
    return 0;
}

static uint64_t newest_number(struct pass *pass)
{
    uint64_t inverted = 0;
    return pass_next_number(pass, TABLE_SNAPSHOT, &inverted) ? ~inverted : 0;
}

static bool exists(struct pass *pass, uint64_t number)
{
    struct row_key key;
    struct bytes value;
    return pass_get(pass, key_of(&key, TABLE_SNAPSHOT, ~number), &value);
}

static uint64_t cover_of(struct pass *pass, file_id file)
{
    uint64_t newest = newest_number(pass);
    if (newest == 0)
        return 0;
    /* A step may take a snapshot and then fail, and its number would be given out again. */
    struct sharing_memo *memo =
        pass->plan->view == pass->plan->draft ? NULL : memo_of(pass->plan->context);
    struct cover_memo known = {.file = file};
    if (memo != NULL && memo->covers[file % MEMO_COVERS].file == file)
        known = memo->covers[file % MEMO_COVERS];
    uint64_t cover = newest > known.newest ? find_cover(pass, file, known.newest, UINT64_MAX) : 0;
    if (cover == 0 && known.cover != 0)
        cover = known.cover == newest || exists(pass, known.cover)
                    ? known.cover
                    : find_cover(pass, file, 0, known.cover);
    if (memo != NULL && pass->failure == 0)
        memo->covers[file % MEMO_COVERS] = (struct cover_memo){file, newest, cover};
    return cover;
}

bool keep_is_due(struct pass *pass, file_id file)
{
    return cover_of(pass, file) != 0;
}

/* Kept rows */

static struct bytes index_key(struct row_key *room, uint64_t number, struct bytes key)
{
    key_of(room, TABLE_KEPT_INDEX, number);
    return key_add(room, key);
}

/* The layer that a kept row holds, or zero. */
static file_id layer_held_by(struct pass *pass, struct bytes key, struct bytes kept)
{
    struct inode inode;
    if (!posix_row_is_inode(key) || kept.data[0] == 0 ||
        !pass_check(pass, inode_decode((struct bytes){kept.data + 1, kept.size - 1}, key_file(key),
                                       &inode)))
        return 0;
    return S_ISREG(inode.attr.mode) ? inode_layer(&inode) : 0;
}

static void put_kept(struct pass *pass, struct bytes key, uint64_t number, struct bytes kept)
{
    struct row_key room;
    pass_put(pass, kept_key(&room, key, number), kept);
    pass_put_numbers(pass, index_key(&room, number, key), NULL, 0);
    file_id layer = layer_held_by(pass, key, kept);
    if (layer != 0)
        layer_hold(pass,
                   &(struct holder){layer, HOLDER_KEPT, .who = key_file(key), .which = number});
}

/* An inode may name an entry that the file has lost. If it got that back, it would pass for its
 * only one. */
static void put_version(struct buffer *kept, struct view *view, struct bytes key,
                        struct bytes value)
{
    struct inode inode;
    if (posix_row_is_inode(key) && inode_decode(value, key_file(key), &inode) == 0 &&
        !S_ISDIR(inode.attr.mode) && inode.attr.nlink == 1 && !is_only_name(view, &inode)) {
        inode.cookie = 0;
        inode_encode(kept, &inode);
    } else {
        put_raw(kept, value.data, value.size);
    }
}

void keep_row(struct pass *pass, struct bytes key)
{
    uint64_t cover = cover_of(pass, key_file(key)), found = cover;
    struct bytes value;
    if (cover == 0 || kept_find(pass, key, &found, &value))
        return;
    int result = view_get(pass->plan->before, key, &value);
    if (!pass_check(pass, result == -ENOENT ? 0 : result))
        return;
    struct buffer kept = {0};
    put_u8(&kept, result == 0);
    if (result == 0)
        put_version(&kept, pass->plan->before, key, value);
    put_kept(pass, key, cover, buffer_bytes(&kept));
    buffer_free(&kept);
}

int keep_changed_rows(struct change_plan *plan, size_t start)
{
    struct pass pass = pass_of(plan);
    for (size_t end = plan->change->size; start < end && pass.failure == 0;) {
        /* Keeping a row may move the change. */
        struct reader reader = reader_of((struct bytes){plan->change->data + start, end - start});
        struct item item;
        struct row_key key = {0};
        if (!change_next(&reader, &item))
            return -EIO;
        start = end - reader.left;
        if ((item.kind == ITEM_PUT || item.kind == ITEM_DELETE) && row_has_past(item.key))
            keep_row(&pass, key_add(&key, item.key));
    }
    return pass.failure;
}

uint64_t keep_heir(struct pass *pass, struct bytes key, uint64_t number)
{
    uint64_t heir = find_cover(pass, key_file(key), 0, number), found = heir;
    struct bytes value;
    return heir != 0 && kept_find(pass, key, &found, &value) && found == number ? heir : 0;
}

bool keep_next(struct pass *pass, uint64_t number, struct bytes from, struct bytes *key)
{
    struct row_key room;
    struct row row;
    if (!pass_seek(pass, index_key(&room, number, from), KEY_PREFIX_SIZE, &row))
        return false;
    *key = key_tail(row.key);
    return pass_check(pass, row_has_past(*key) ? 0 : -EIO);
}

bool keep_expire_row(struct pass *pass, uint64_t number)
{
    struct row_key room;
    struct bytes key, kept;
    uint64_t found = number;
    if (!keep_next(pass, number, (struct bytes){(const uint8_t *)"", 0}, &key) ||
        !pass_check(pass, kept_find(pass, key, &found, &kept) && found == number ? 0 : -EIO))
        return false;
    uint64_t heir = keep_heir(pass, key, number);
    if (heir != 0)
        put_kept(pass, key, heir, kept);
    file_id layer = layer_held_by(pass, key, kept);
    if (layer != 0)
        holder_delete(pass,
                      &(struct holder){layer, HOLDER_KEPT, .who = key_file(key), .which = number});
    if (layer != 0 && heir == 0)
        untidy_mark(pass, layer, 0, FILE_BLOCKS_MAX, true);
    pass_delete(pass, kept_key(&room, key, number));
    pass_delete(pass, index_key(&room, number, key));
    return pass->failure == 0;
}

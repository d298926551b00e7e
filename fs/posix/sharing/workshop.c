#include "fs/posix/sharing/workshop.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/posix/names.h"
#include "fs/posix/sharing/head.h"

#define COPIED_PER_STEP 256
#define STEP_COST_MAX 20000
#define STEP_BYTES_MAX (256 * KIB)

file_id workshop_open(struct pass *pass)
{
    struct sharing_head head;
    sharing_head_begin(pass, &head);
    if (head.workshop != 0)
        return head.workshop;
    head.workshop = pass_new_id(pass);
    struct inode folder = {
        .attr = {.id = head.workshop, .mode = S_IFDIR, .nlink = 2, .size = FOLDER_SIZE},
        .parent = FS_ROOT,
        .next_cookie = COOKIE_FIRST,
        .expect = EXPECT_ABSENT};
    inode_put(pass->plan->change, &folder);
    sharing_head_put(pass, &head);
    return head.workshop;
}

const char *workshop_name(file_id file, char name[ID_NAME_SIZE])
{
    (void)snprintf(name, ID_NAME_SIZE, "%" PRIu64, file);
    return name;
}

/* Removing */

static bool next_entry(struct pass *pass, struct view *view, file_id dir, uint64_t after,
                       struct dir_entry *entry)
{
    struct row_key key;
    struct row row;
    int result =
        view_seek(view, key_of_pair(&key, TABLE_COOKIE, dir, after + 1), KEY_PREFIX_SIZE, &row);
    pass->cost++;
    if (result == 0)
        result = entry_of_row(row, entry);
    return result != -ENOENT && pass_check(pass, result) && result == 0;
}

static bool first_copied(struct pass *pass, struct row *row)
{
    struct row_key key;
    return pass_seek(pass, key_of(&key, TABLE_COPIED, 0), 1, row);
}

bool workshop_has_leftovers(struct pass *pass, file_id workshop)
{
    return workshop != 0 && (next_entry(pass, pass->view, workshop, 0, &(struct dir_entry){0}) ||
                             first_copied(pass, &(struct row){0}));
}

/* A folder within a folder moves up into the workshop, so that no step has to descend. */
static void remove_entry(struct pass *pass, file_id workshop, const struct dir_entry *entry)
{
    char name[ID_NAME_SIZE];
    struct fs_request request = {
        .op = S_ISDIR(entry->type) ? FS_RMDIR : FS_UNLINK, .dir = entry->dir, .name = entry->name};
    bool moves = S_ISDIR(entry->type) && entry->dir != workshop;
    if (moves) {
        request.op = FS_RENAME;
        request.new_dir = workshop;
        request.new_name = workshop_name(entry->file, name);
    }
    pass_check(pass, plan_inner(pass->plan, moves ? plan_rename : plan_remove, request));
    pass->cost += 32;
}

void workshop_clear(struct pass *pass, file_id workshop, uint64_t cost_limit)
{
    struct dir_entry top, inner;
    struct row row;
    while (pass->cost < cost_limit && pass->plan->change->size < STEP_BYTES_MAX &&
           pass->failure == 0) {
        if (first_copied(pass, &row))
            pass_delete(pass, row.key);
        else if (!next_entry(pass, pass->view, workshop, 0, &top))
            return;
        else if (S_ISDIR(top.type) && next_entry(pass, pass->view, top.file, 0, &inner))
            remove_entry(pass, workshop, &inner);
        else
            remove_entry(pass, workshop, &top);
    }
}

/* Copying. Nobody sees the copy yet, so its folders keep the times of the source. */

static void add_entry(struct pass *pass, file_id dir, const char *name, struct inode *inode)
{
    struct inode folder;
    if (!pass_check(pass, inode_get_linked(pass->view, dir, &folder)))
        return;
    struct dir_entry entry = {.dir = dir, .cookie = folder.next_cookie++};
    text_copy(entry.name, sizeof(entry.name), name);
    folder.attr.nlink += S_ISDIR(inode->attr.mode);
    entry_put(pass->plan, &entry, inode);
    inode_put(pass->plan->change, inode);
    inode_put(pass->plan->change, &folder);
}

static void copy_content(struct pass *pass, struct view *source, const struct inode *old,
                         struct inode *inode)
{
    struct row_key key;
    struct bytes target;
    if (S_ISREG(old->attr.mode) && old->attr.size > 0) {
        pass_check(pass, layer_is_too_deep(pass, inode_layer(old), 0) ? -ELOOP : 0);
        head_share(pass, inode, old);
    } else if (S_ISLNK(old->attr.mode) &&
               pass_check(pass,
                          view_get(source, key_of(&key, TABLE_SYMLINK, old->attr.id), &target))) {
        pass_put(pass, key_of(&key, TABLE_SYMLINK, inode->attr.id), target);
    }
}

/* Without a name it is the top. */
static void copy_file(struct pass *pass, struct tree_copy *copy, struct view *source, file_id file,
                      const char *name)
{
    struct row_key key;
    struct inode old, inode;
    char top_name[ID_NAME_SIZE];
    if (!pass_check(pass, inode_get_linked(source, file, &old)))
        return;
    bool folder = S_ISDIR(old.attr.mode), linked = !folder && old.attr.nlink > 1 && name != NULL;
    file_id twin =
        linked ? pass_get_number(pass, key_of_pair(&key, TABLE_COPIED, copy->top, file)) : 0;
    if (twin != 0) {
        if (!pass_check(pass, inode_get_linked(pass->view, twin, &inode)))
            return;
        inode.attr.nlink++;
        add_entry(pass, copy->to, name, &inode);
        return;
    }
    inode = (struct inode){old.attr, .next_cookie = folder ? COOKIE_FIRST : 0,
                           .flags = old.flags & ~INODE_VERIFIER, .expect = EXPECT_ABSENT};
    inode.attr.id = pass_new_id(pass);
    inode.attr.nlink = 1 + folder;
    inode_changed(&inode, pass->plan->context->now_ns);
    copy_content(pass, source, &old, &inode);
    add_entry(pass, copy->to, name != NULL ? name : workshop_name(inode.attr.id, top_name), &inode);
    if (linked)
        pass_put_numbers(pass, key_of_pair(&key, TABLE_COPIED, copy->top, file), &inode.attr.id, 1);
    copy->top = name == NULL ? inode.attr.id : copy->top;
    copy->xattrs_from = old.xattr_count > 0 ? file : 0;
    copy->xattrs_to = inode.attr.id;
    key_of(&copy->last_xattr, TABLE_XATTR, file);
    if (folder) {
        copy->from = file;
        copy->to = inode.attr.id;
        copy->cookie = 0;
        copy->depth++;
    }
}

static void copy_xattr(struct pass *pass, struct tree_copy *copy, struct view *source)
{
    struct row_key key;
    struct row row;
    struct inode inode;
    int result = view_next(source, (struct bytes){copy->last_xattr.data, copy->last_xattr.size},
                           KEY_PREFIX_SIZE, &row);
    if (result == -ENOENT)
        copy->xattrs_from = 0;
    if (result == -ENOENT || !pass_check(pass, result) ||
        !pass_check(pass, inode_get_linked(pass->view, copy->xattrs_to, &inode)))
        return;
    copy->last_xattr.size = 0;
    key_add(&copy->last_xattr, row.key);
    key_of(&key, TABLE_XATTR, copy->xattrs_to);
    pass_put(pass, key_add(&key, key_tail(row.key)), row.value);
    inode.xattr_count++;
    inode.xattr_name_bytes += key_tail(row.key).size + 1;
    inode_put(pass->plan->change, &inode);
}

static void leave_folder(struct pass *pass, struct tree_copy *copy, struct view *source)
{
    struct inode old, inode;
    if (!pass_check(pass, inode_get_linked(source, copy->from, &old)) ||
        !pass_check(pass, inode_get_linked(pass->view, copy->to, &inode)))
        return;
    copy->from = old.parent;
    copy->cookie = old.cookie;
    copy->to = inode.parent;
    copy->depth--;
}

void tree_copy_start(struct pass *pass, struct tree_copy *copy, struct view *source, file_id top)
{
    *copy = (struct tree_copy){.to = workshop_open(pass)};
    copy_file(pass, copy, source, top, NULL);
}

bool tree_copy_continue(struct pass *pass, struct tree_copy *copy, struct view *source)
{
    for (unsigned done = 0; done < COPIED_PER_STEP && pass->cost < STEP_COST_MAX &&
                            pass->plan->change->size < STEP_BYTES_MAX && pass->failure == 0;
         done++) {
        struct dir_entry entry;
        if (copy->xattrs_from != 0) {
            copy_xattr(pass, copy, source);
        } else if (copy->depth == 0) {
            return true;
        } else if (next_entry(pass, source, copy->from, copy->cookie, &entry)) {
            copy->cookie = entry.cookie;
            copy_file(pass, copy, source, entry.file, entry.name);
        } else {
            leave_folder(pass, copy, source);
        }
    }
    return false;
}

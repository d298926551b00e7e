#include <stdio.h>

#include "fs/posix/names.h"
#include "fs/posix/permission.h"

struct move {
    struct name_place from, to;
    struct inode *new_dir; /* from.dir itself if the file stays in its folder */
    bool exchange, crosses;
};

static int check_not_within(struct change_plan *plan, const struct inode *dir,
                            const struct inode *moved, int error)
{
    bool within = false;
    int result = S_ISDIR(moved->attr.mode)
                     ? folder_is_within(plan->view, dir->attr.id, moved->attr.id, &within)
                     : 0;
    return result == 0 && within ? error : result;
}

static int permit_move(struct change_plan *plan, const struct move *move,
                       const struct name_place *place)
{
    const struct fs_caller *caller = &plan->request->caller;
    int result = permit_removal(plan->view, caller, &place->dir, &place->file);
    /* A folder that changes its parent has its ".." rewritten. */
    if (result == 0 && move->crosses && S_ISDIR(place->file.attr.mode))
        result = permit(plan->view, caller, &place->file, W_OK);
    return result;
}

static int check_target(struct change_plan *plan, const struct move *move)
{
    const struct fs_caller *caller = &plan->request->caller;
    const struct name_place *to = &move->to;
    if (to->entry.file == 0)
        return permit(plan->view, caller, &to->dir, W_OK | X_OK);
    int result = move->crosses ? check_not_within(plan, &move->from.dir, &to->file,
                                                  move->exchange ? -EINVAL : -ENOTEMPTY)
                               : 0;
    if (result != 0)
        return result;
    if (move->exchange)
        return permit_move(plan, move, to);

    result = permit_removal(plan->view, caller, &to->dir, &to->file);
    if (result != 0)
        return result;
    bool folder = S_ISDIR(move->from.file.attr.mode);
    if (folder != S_ISDIR(to->file.attr.mode))
        return folder ? -ENOTDIR : -EISDIR;
    return folder ? folder_check_empty(plan->view, to->entry.file) : 0;
}

static void settle(struct change_plan *plan, struct inode *inode, struct dir_entry *entry,
                   struct inode *old_dir, struct inode *new_dir)
{
    if (S_ISDIR(inode->attr.mode)) {
        old_dir->attr.nlink--;
        new_dir->attr.nlink++;
    }
    entry_put(plan, entry, inode);
    inode_changed(inode, plan->context->now_ns);
    inode_put(plan->change, inode);
}

/* A name that is replaced keeps its cookie, and so does a file renamed within its folder: a listing
 * under way then neither misses the first nor meets the second twice. */
static int make_move(struct change_plan *plan, struct move *move)
{
    struct name_place *from = &move->from, *to = &move->to;
    int result = 0;
    if (move->exchange) {
        settle(plan, &to->file, &from->entry, move->new_dir, &from->dir);
    } else if (to->entry.file != 0) {
        entry_delete(plan, &from->entry);
        if (S_ISDIR(to->file.attr.mode))
            move->new_dir->attr.nlink--;
        result = file_drop_link(plan, &to->file);
    } else if (move->crosses) {
        entry_delete(plan, &from->entry);
        to->entry.cookie = move->new_dir->next_cookie++;
    } else {
        entry_delete_name(plan, &from->entry);
        to->entry.cookie = from->entry.cookie;
    }
    settle(plan, &from->file, &to->entry, &from->dir, move->new_dir);
    return result == 0 && move->new_dir->attr.nlink > FOLDER_LINKS_MAX ? -EMLINK : result;
}

int plan_rename(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    if (request->flags != 0 && request->flags != RENAME_NOREPLACE &&
        request->flags != RENAME_EXCHANGE)
        return -EINVAL;
    struct move move = {.exchange = request->flags == RENAME_EXCHANGE,
                        .crosses = request->dir != request->new_dir};
    move.new_dir = move.crosses ? &move.to.dir : &move.from.dir;
    int result = place_find(plan, request->dir, request->name, -EINVAL, &move.from,
                            &request->dir_before, &request->dir_attr);
    if (result == 0)
        result = place_find(plan, request->new_dir, request->new_name, -EINVAL, &move.to,
                            &request->new_dir_before, &request->new_dir_attr);
    if (result != 0)
        return result;
    file_id target = move.to.entry.file;
    if (move.from.entry.file == 0 || (move.exchange && target == 0))
        return -ENOENT;
    if (request->flags == RENAME_NOREPLACE && target != 0)
        return -EEXIST;
    if (target == move.from.entry.file) {
        request->attr = inode_attr(plan->view, &move.from.file);
        return 0;
    }

    if (move.crosses)
        result = check_not_within(plan, &move.to.dir, &move.from.file, -EINVAL);
    if (result == 0)
        result = permit_move(plan, &move, &move.from);
    if (result == 0)
        result = check_target(plan, &move);
    if (result == 0)
        result = make_move(plan, &move);
    if (result != 0)
        return result;
    folder_put(plan, &move.from.dir, &request->dir_attr);
    request->new_dir_attr = request->dir_attr;
    if (move.crosses)
        folder_put(plan, move.new_dir, &request->new_dir_attr);
    request->attr = inode_attr(plan->view, &move.from.file);
    request->replaced = target;
    return 0;
}

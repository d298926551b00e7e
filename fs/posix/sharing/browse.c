#include "fs/posix/sharing/browse.h"

#include <unistd.h>

#include "fs/posix/names.h"
#include "fs/posix/permission.h"

#define SNAPSHOT_FOLDER FILE_IN_SNAPSHOT

bool browse_is_meant(const struct fs_request *request)
{
    return file_is_in_snapshot(request->file | request->dir | request->new_dir);
}

static int open_snapshot(struct view *view, file_id file, struct catalog_entry *entry)
{
    struct pass pass = {.view = view};
    if (catalog_by_slot(&pass, slot_of(file), entry))
        return file_own_id(file) < entry->next_id ? 0 : -ESTALE;
    return pass.failure != 0 ? pass.failure : -ESTALE;
}

int browse_open_file(struct view *view, const struct fs_caller *caller, file_id file,
                     struct inode *inode)
{
    struct catalog_entry entry;
    struct past past;
    bool live = !file_is_in_snapshot(file);
    int result = live ? 0 : file == SNAPSHOT_FOLDER ? -EISDIR : open_snapshot(view, file, &entry);
    if (result != 0)
        return result;
    view = live ? view : past_open(&past, view, entry.number, NULL);
    result = inode_get_regular(view, file_own_id(file), inode);
    if (result == 0)
        result = permit_data(view, caller, inode, R_OK);
    if (!live)
        past_close(&past);
    return result;
}

/* The folder of snapshots */

static int describe_folder(struct view *view, struct fs_attr *attr, uint64_t *count)
{
    struct pass pass = {.view = view};
    struct sharing_head head;
    sharing_head_get(&pass, &head);
    struct timespec changed = {head.changed_ns / NS_PER_SECOND, head.changed_ns % NS_PER_SECOND};
    *attr = (struct fs_attr){.id = SNAPSHOT_FOLDER,
                             .mode = S_IFDIR | 0555,
                             .nlink = 2 + head.count,
                             .size = FOLDER_SIZE,
                             .atime = changed,
                             .mtime = changed,
                             .ctime = changed};
    *count = head.count;
    return pass.failure;
}

int browse_lookup_missing(struct view *view, struct fs_request *request)
{
    struct fs_attr attr;
    uint64_t count;
    if (request->dir != FS_ROOT || strcmp(request->name, SNAPSHOT_FOLDER_NAME) != 0)
        return -ENOENT;
    int result = describe_folder(view, &attr, &count);
    if (result != 0 || count == 0)
        return result != 0 ? result : -ENOENT;
    request->attr = attr;
    return 0;
}

/* That of the directory if `number` is zero. */
static int describe_root(struct view *view, uint64_t number, struct fs_attr *attr)
{
    struct past past;
    struct inode root;
    int result =
        inode_get(past_open(&past, view, number != 0 ? number : UINT64_MAX, NULL), FS_ROOT, &root);
    past_close(&past);
    if (result == 0) {
        *attr = root.attr;
        attr->id = number != 0 ? file_in(number, FS_ROOT) : FS_ROOT;
    }
    return result;
}

static int look_in_folder(struct view *view, struct fs_request *request)
{
    struct pass pass = {.view = view};
    struct catalog_entry entry;
    int result = name_check(request->name);
    request->dir_attr = request->attr;
    if (result != 0 || strcmp(request->name, ".") == 0)
        return result;
    request->attr.id = 0;
    if (strcmp(request->name, "..") == 0)
        return describe_root(view, 0, &request->attr);
    if (catalog_by_name(&pass, request->name, &entry))
        return describe_root(view, entry.number, &request->attr);
    return pass.failure != 0 ? pass.failure : -ENOENT;
}

static int list_folder(struct view *view, struct fs_request *request)
{
    const struct fs_entry dots[] = {{".", COOKIE_DOT, {.id = SNAPSHOT_FOLDER, .mode = S_IFDIR}},
                                    {"..", COOKIE_DOT_DOT, {.id = FS_ROOT, .mode = S_IFDIR}}};
    for (uint64_t i = request->offset; i < ARRAY_SIZE(dots); i++)
        if (!request->entry(request, &dots[i]))
            return 0;
    struct pass pass = {.view = view};
    struct catalog_entry entry;
    for (uint64_t slot = MAX(request->offset, COOKIE_DOT_DOT) - COOKIE_DOT_DOT;
         pass_next_number(&pass, TABLE_SNAPSHOT_SLOT, &slot) &&
         catalog_by_slot(&pass, slot, &entry);
         slot++) {
        struct fs_entry offered = {entry.summary.name,
                                   COOKIE_FIRST + slot,
                                   {.id = file_in(entry.number, FS_ROOT), .mode = S_IFDIR}};
        if (request->with_attrs)
            describe_root(view, entry.number, &offered.attr);
        if (!request->entry(request, &offered))
            return 0;
    }
    request->at_end = pass.failure == 0;
    return pass.failure;
}

static int query_folder(struct view *view, struct fs_request *request)
{
    int result = describe_folder(view, &request->attr, &(uint64_t){0});
    request->access = R_OK | X_OK;
    if (result != 0)
        return result;
    switch (request->op) {
    case FS_LOOKUP:
        return look_in_folder(view, request);
    case FS_READDIR:
        return list_folder(view, request);
    case FS_READ:
    case FS_SEEK:
        return -EISDIR;
    case FS_READLINK:
        return -EINVAL;
    case FS_GETXATTR:
        return -ENODATA;
    default:
        return 0;
    }
}

/* Files in a snapshot */

struct translation {
    struct fs_request inner, *outer;
    uint64_t number;
};

static void translate(const struct translation *translation, struct fs_attr *attr)
{
    attr->id = attr->id != 0 ? file_in(translation->number, attr->id) : 0;
}

static bool pass_entry_on(struct fs_request *inner, const struct fs_entry *entry)
{
    const struct translation *translation = container_of(inner, struct translation, inner);
    struct fs_entry translated = *entry;
    translate(translation, &translated.attr);
    if (inner->file == FS_ROOT && entry->cookie == COOKIE_DOT_DOT)
        translated.attr = (struct fs_attr){.id = SNAPSHOT_FOLDER, .mode = S_IFDIR};
    return translation->outer->entry(translation->outer, &translated);
}

int browse_query(struct posix_context *context, struct fs_request *request,
                 int (*query)(struct posix_context *context, struct fs_request *request))
{
    file_id file = request->op == FS_LOOKUP ? request->dir : request->file;
    if (file == SNAPSHOT_FOLDER)
        return query_folder(context->view, request);
    struct catalog_entry entry;
    int result = file_is_in_snapshot(file) ? open_snapshot(context->view, file, &entry) : -ESTALE;
    if (result != 0)
        return result;

    struct translation translation = {*request, request, entry.number};
    struct fs_request *inner = &translation.inner;
    inner->file = inner->dir = file_own_id(file);
    inner->attr.id = inner->dir_attr.id = 0;
    inner->entry = pass_entry_on;
    inner->caller.read_only = true;
    struct past past;
    struct posix_context then = *context;
    then.view = past_open(&past, context->view, entry.number, &entry.trail);
    result = query(&then, inner);
    past_close(&past);

    context->miss = then.miss;
    translate(&translation, &inner->attr);
    translate(&translation, &inner->dir_attr);
    request->attr = inner->attr;
    request->dir_attr = inner->dir_attr;
    request->offset = inner->offset;
    request->done_size = inner->done_size;
    request->access = inner->access;
    request->at_end = inner->at_end;
    if (result == 0 && request->op == FS_LOOKUP && inner->dir == FS_ROOT &&
        strcmp(request->name, "..") == 0)
        return describe_folder(context->view, &request->attr, &(uint64_t){0});
    return result;
}

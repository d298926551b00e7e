#include "fs/tree/export.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/tree/walk.h"

#define LISTING_MAX 32

struct exported_entry {
    char name[FS_NAME_MAX + 1];
    struct fs_attr attr;
    uint64_t cookie;
};

struct export
{
    struct walk walk;
    /* A struct exported_entry for each from the root down, with how far it is done. */
    struct buffer folders;
    struct fs_request listing;
    struct exported_entry listed[LISTING_MAX];
    size_t listed_count;
    /* A file with links still to come has one more in this folder, named by its FileId. */
    char links_name[64];
    int links;
    uint8_t data[FS_IO_MAX];
    char xattr_names[XATTR_LIST_MAX];
};

static int ask(struct export *export, struct fs_request *request)
{
    return export->walk.access->call(export->walk.access->context, request);
}

static bool is_damage(int result)
{
    return result == -EIO || result == -EBADMSG;
}

/* These two report what concerns only one file, and fail on what concerns them all. */
static int unreadable(struct export *export, int result, const char *name, const char *what)
{
    if (!is_damage(result))
        return walk_fail(&export->walk, result, "read what belongs in", name);
    walk_problem(&export->walk, name, "damage in %s", what);
    return 0;
}

static int unwritable(struct export *export, const char *action, const char *name)
{
    int code = errno;
    if (code == ENOSPC || code == EDQUOT || code == EIO || code == EROFS)
        return walk_fail(&export->walk, -code, action, name);
    walk_problem(&export->walk, name, "cannot %s it: %s", action, strerror(code));
    return 0;
}

static int copy_xattr(struct export *export, const struct exported_entry *file, const char *name)
{
    struct fs_request request = walk_request(FS_GETXATTR, file->attr.id);
    request.name = name;
    request.out = export->data;
    request.out_size = XATTR_SIZE_MAX;
    int result = ask(export, &request);
    if (result != 0)
        return unreadable(export, result, file->name, "an extended attribute");
    char path[PATH_MAX];
    walk_reach(&export->walk, file->name, path);
    /* Not even ENOSPC is final here: it is also how ext4 refuses a large value. */
    if (lsetxattr(path, name, export->data, request.done_size, 0) != 0)
        walk_problem(&export->walk, file->name, "cannot set %s: %s", name, strerror(errno));
    return 0;
}

static int copy_xattrs(struct export *export, const struct exported_entry *file)
{
    struct fs_request request = walk_request(FS_LISTXATTR, file->attr.id);
    request.out = (uint8_t *)export->xattr_names;
    request.out_size = sizeof(export->xattr_names);
    int result = ask(export, &request);
    if (result != 0)
        return unreadable(export, result, file->name, "the extended attributes");
    /* The access ACL goes last, since it may take away our right to set the others. */
    bool has_acl = false;
    for (size_t at = 0; result == 0 && at < request.done_size;) {
        const char *name = export->xattr_names + at;
        at += strlen(name) + 1;
        if (strcmp(name, ACL_ACCESS_NAME) == 0)
            has_acl = true;
        else
            result = copy_xattr(export, file, name);
    }
    return result == 0 && has_acl ? copy_xattr(export, file, ACL_ACCESS_NAME) : result;
}

/* The owner comes first, because chown drops capabilities and set-id bits. */
static int copy_attributes(struct export *export, const struct exported_entry *file)
{
    int folder = export->walk.folder, result = 0;
    const struct fs_attr *attr = &file->attr;
    mode_t mode = attr->mode & ALLPERMS;
    if (fchownat(folder, file->name, attr->uid, attr->gid, AT_SYMLINK_NOFOLLOW) != 0) {
        mode &= ~(S_ISUID | S_ISGID);
        result = unwritable(export, "set the owner of", file->name);
    }
    struct timespec times[] = {attr->atime, attr->mtime};
    if (result == 0 && utimensat(folder, file->name, times, AT_SYMLINK_NOFOLLOW) != 0)
        result = unwritable(export, "set the times of", file->name);
    if (result == 0)
        result = copy_xattrs(export, file);
    if (result == 0 && !S_ISLNK(attr->mode) && fchmodat(folder, file->name, mode, 0) != 0)
        result = unwritable(export, "set the mode of", file->name);
    export->walk.totals->files++;
    return result;
}

struct data_copy {
    const struct exported_entry *file;
    int target;
    uint64_t damage_start, damage_end; /* not yet reported */
};

static void report_damage(struct export *export, struct data_copy *copy)
{
    if (copy->damage_start < copy->damage_end)
        walk_problem(&export->walk, copy->file->name,
                     "%" PRIu64 " bytes at offset %" PRIu64 " are damaged, and left as a hole",
                     copy->damage_end - copy->damage_start, copy->damage_start);
    copy->damage_start = copy->damage_end;
}

/* Returns 1 for damage. */
static int copy_piece(struct export *export, struct data_copy *copy, uint64_t offset, size_t size)
{
    struct fs_request request = walk_request(FS_READ, copy->file->attr.id);
    request.offset = offset;
    request.flags = FS_NO_USED_BYTES;
    request.out = export->data;
    request.out_size = size;
    int result = ask(export, &request);
    if (result != 0)
        return is_damage(result) ? 1 : unreadable(export, result, copy->file->name, "the data");
    for (size_t done = 0; done < request.done_size;) {
        ssize_t written = TEMP_FAILURE_RETRY(pwrite(
            copy->target, export->data + done, request.done_size - done, (off_t)(offset + done)));
        if (written <= 0)
            return walk_fail(&export->walk, written < 0 ? -errno : -EIO, "write", copy->file->name);
        done += written;
    }
    export->walk.totals->bytes += request.done_size;
    return 0;
}

static int copy_range(struct export *export, struct data_copy *copy, uint64_t offset, uint64_t end)
{
    /* A piece with damage in it is read again block by block. */
    for (uint64_t careful_until = 0; offset < end;) {
        size_t size = MIN(end - offset, offset < careful_until ? FS_BLOCK_SIZE : FS_IO_MAX);
        int result = copy_piece(export, copy, offset, size);
        if (result < 0)
            return result;
        if (result > 0 && size > FS_BLOCK_SIZE) {
            careful_until = offset + size;
            continue;
        }
        if (result > 0) {
            if (offset != copy->damage_end) {
                report_damage(export, copy);
                copy->damage_start = offset;
            }
            copy->damage_end = offset + size;
        }
        offset += size;
    }
    return 0;
}

static int seek(struct export *export, file_id file, int whence, uint64_t *offset)
{
    struct fs_request request = walk_request(FS_SEEK, file);
    request.flags = whence;
    request.offset = *offset;
    int result = ask(export, &request);
    *offset = request.offset;
    return result;
}

static int copy_data(struct export *export, struct data_copy *copy)
{
    const struct exported_entry *file = copy->file;
    if (ftruncate(copy->target, (off_t)file->attr.size) != 0)
        return unwritable(export, "set the size of", file->name);
    int result = 0;
    for (uint64_t end = 0; result == 0 && end < file->attr.size;) {
        uint64_t start = end;
        result = seek(export, file->attr.id, SEEK_DATA, &start);
        end = start;
        if (result == 0)
            result = seek(export, file->attr.id, SEEK_HOLE, &end);
        if (result != 0)
            return result == -ENXIO ? 0
                                    : unreadable(export, result, file->name, "the list of blocks");
        result = copy_range(export, copy, start, end);
    }
    return result;
}

/* Each of these returns 1 if it has made the file, and 0 if it has reported why not. */
static int make_regular(struct export *export, const struct exported_entry *file)
{
    struct data_copy copy = {.file = file};
    copy.target = openat(export->walk.folder, file->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                         S_IRUSR | S_IWUSR);
    if (copy.target < 0)
        return unwritable(export, "create", file->name);
    int result = copy_data(export, &copy);
    report_damage(export, &copy);
    if (close(copy.target) != 0 && result == 0)
        result = walk_fail(&export->walk, -errno, "write", file->name);
    return result == 0 ? 1 : result;
}

static int make_symlink(struct export *export, const struct exported_entry *file)
{
    struct fs_request request = walk_request(FS_READLINK, file->attr.id);
    request.out = export->data;
    request.out_size = PATH_MAX;
    int result = ask(export, &request);
    if (result != 0)
        return unreadable(export, result, file->name, "the link's target");
    export->data[request.done_size] = '\0';
    return symlinkat((char *)export->data, export->walk.folder, file->name) == 0
               ? 1
               : unwritable(export, "create", file->name);
}

static int make_file(struct export *export, const struct exported_entry *file)
{
    if (S_ISREG(file->attr.mode))
        return make_regular(export, file);
    if (S_ISLNK(file->attr.mode))
        return make_symlink(export, file);
    mode_t mode = (file->attr.mode & S_IFMT) | S_IRUSR | S_IWUSR;
    return mknodat(export->walk.folder, file->name, mode, file->attr.rdev) == 0
               ? 1
               : unwritable(export, "create", file->name);
}

static int copy_file(struct export *export, const struct exported_entry *file)
{
    int folder = export->walk.folder;
    char kept[sizeof("18446744073709551615")];
    struct stat status;
    snprintf(kept, sizeof(kept), "%" PRIu64, file->attr.id);
    if (file->attr.nlink > 1 && fstatat(export->links, kept, &status, AT_SYMLINK_NOFOLLOW) == 0) {
        bool last = status.st_nlink >= file->attr.nlink;
        int result = last ? renameat(export->links, kept, folder, file->name)
                          : linkat(export->links, kept, folder, file->name, 0);
        export->walk.totals->files++;
        return result == 0 ? 0 : unwritable(export, "link", file->name);
    }
    int result = make_file(export, file);
    if (result <= 0)
        return result;
    if (file->attr.nlink > 1 && linkat(folder, file->name, export->links, kept, 0) != 0) {
        result = unwritable(export, "link", file->name);
        if (result != 0)
            return result;
    }
    return copy_attributes(export, file);
}

static struct exported_entry *present_folder(struct export *export)
{
    return (struct exported_entry *)(export->folders.data + export->folders.size) - 1;
}

static void push_folder(struct export *export, const struct exported_entry *folder)
{
    put_raw(&export->folders, folder, sizeof(*folder));
    present_folder(export)->cookie = 0;
}

/* Returns 1 if it has gone down into the folder. */
static int enter_folder(struct export *export, const struct exported_entry *folder)
{
    /* A damaged entry could otherwise lead in a circle. */
    struct fs_request request = walk_request(FS_LOOKUP, 0);
    request.dir = folder->attr.id;
    request.name = "..";
    int result = ask(export, &request);
    if (result == 0 && request.attr.id != present_folder(export)->attr.id)
        result = -EIO;
    if (result != 0)
        return unreadable(export, result, folder->name, "the folder");
    if (mkdirat(export->walk.folder, folder->name, S_IRWXU) != 0)
        return unwritable(export, "create", folder->name);
    push_folder(export, folder);
    result = walk_down(&export->walk, folder->name);
    return result == 0 ? 1 : result;
}

static bool collect(struct fs_request *request, const struct fs_entry *entry)
{
    struct export *export = container_of(request, struct export, listing);
    if (strcmp(entry->name, ".") == 0 || strcmp(entry->name, "..") == 0)
        return true;
    /* Nothing after a folder, since the walk goes down there first. */
    size_t count = export->listed_count;
    if (count == LISTING_MAX || (count > 0 && S_ISDIR(export->listed[count - 1].attr.mode)))
        return false;
    struct exported_entry *listed = &export->listed[export->listed_count++];
    text_copy(listed->name, sizeof(listed->name), entry->name);
    listed->attr = entry->attr;
    listed->cookie = entry->cookie;
    return true;
}

static int copy_entry(struct export *export, const struct exported_entry *entry)
{
    present_folder(export)->cookie = entry->cookie;
    if (entry->attr.nlink == 0)
        return unreadable(export, -EIO, entry->name, "the file's attributes");
    return S_ISDIR(entry->attr.mode) ? enter_folder(export, entry) : copy_file(export, entry);
}

/* Returns 1 while there is more to do in or below the present folder. */
static int copy_some(struct export *export)
{
    export->listing = walk_request(FS_READDIR, present_folder(export)->attr.id);
    export->listing.offset = present_folder(export)->cookie;
    export->listing.with_attrs = true;
    export->listing.entry = collect;
    export->listed_count = 0;
    int listed = ask(export, &export->listing);
    for (size_t i = 0; i < export->listed_count; i++) {
        int result = copy_entry(export, &export->listed[i]);
        if (result != 0)
            return result;
    }
    return listed != 0 ? unreadable(export, listed, ".", "the list of entries")
                       : !export->listing.at_end;
}

static int copy_tree(struct export *export)
{
    for (;;) {
        int result = copy_some(export);
        if (result > 0)
            continue;
        if (result < 0 || export->folders.size == sizeof(struct exported_entry))
            return result;
        result = walk_up(&export->walk);
        if (result == 0)
            result = copy_attributes(export, present_folder(export));
        if (result != 0)
            return result;
        export->folders.size -= sizeof(struct exported_entry);
    }
}

static int prepare_target(struct export *export, const char *target)
{
    struct walk *walk = &export->walk;
    if (mkdir(target, S_IRWXU) != 0 && errno != EEXIST)
        return error_system(walk->error, -errno, "cannot make %s", target);
    struct buffer names = {0};
    int result = walk_open(walk, target);
    if (result == 0)
        result = walk_list(walk, walk->folder, &names);
    if (result == 0 && names.size > 0)
        result = error_set(walk->error, -ENOTEMPTY, "%s is not empty", target);
    buffer_free(&names);
    if (result != 0)
        return result;

    /* Other users stay out until the end, and the files inherit nothing from the target. */
    fchmod(walk->folder, S_IRWXU);
    fremovexattr(walk->folder, ACL_ACCESS_NAME);
    fremovexattr(walk->folder, ACL_DEFAULT_NAME);
    char path[PATH_MAX];
    walk_reach(walk, ".replicafs-links-XXXXXX", path);
    if (mkdtemp(path) == NULL)
        return walk_fail(walk, -errno, "write to", ".");
    text_copy(export->links_name, sizeof(export->links_name), strrchr(path, '/') + 1);
    export->links = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return export->links < 0 ? walk_fail(walk, -errno, "open", export->links_name) : 0;
}

/* Links are left there only if some of a file's names were damaged. */
static void remove_links(struct export *export)
{
    struct buffer names = {0};
    struct walk quiet = {.path = export->walk.path};
    walk_list(&quiet, export->links, &names);
    for (size_t at = 0; at < names.size; at += strlen((char *)names.data + at) + 1)
        unlinkat(export->links, (char *)names.data + at, 0);
    buffer_free(&names);
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "../%s", export->links_name);
    unlinkat(export->links, path, AT_REMOVEDIR);
    close(export->links);
}

static int copy_root(struct export *export, file_id folder, const char *target)
{
    struct fs_request request = walk_request(FS_GETATTR, folder);
    int result = ask(export, &request);
    if (result != 0)
        return error_system(export->walk.error, result, "cannot read the root of the directory");
    result = prepare_target(export, target);
    if (result != 0)
        return result;
    struct exported_entry root = {.name = ".", .attr = request.attr};
    push_folder(export, &root);
    result = copy_tree(export);
    remove_links(export);
    if (result == 0)
        result = copy_attributes(export, &root);
    if (result == 0 && syncfs(export->walk.folder) != 0)
        result = walk_fail(&export->walk, -errno, "sync", ".");
    return result;
}

int tree_export(const struct tree_access *access, file_id root, const char *target,
                struct tree_totals *totals, struct error *error)
{
    struct export *export = xzalloc(sizeof(*export));
    export->walk = (struct walk){.access = access, .totals = totals, .error = error, .folder = -1};
    *totals = (struct tree_totals){0};
    int result = copy_root(export, root, target);
    if (result == 0 && totals->problems > 0)
        result =
            error_set(error, -EBADMSG, "%s is incomplete: %" PRIu64 " %s not be copied", target,
                      totals->problems, totals->problems == 1 ? "thing could" : "things could");
    walk_close(&export->walk);
    buffer_free(&export->folders);
    free(export);
    return result;
}

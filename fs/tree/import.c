#include "fs/tree/import.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <search.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/tree/walk.h"

/* Requests are queued, and go to the directory together when one of these is reached. */
#define QUEUE_MAX 256
#define QUEUE_BYTES (16 * MIB)
/* Files made in one round trip. Their content follows once their FileIds are known. */
#define GROUP_MAX 64

struct queued {
    char shown[SHOWN_PATH_SIZE];
    char name[FS_NAME_MAX + 1];
    file_id *made; /* receives the FileId */
};

/* A source file with several names. */
struct linked {
    dev_t device;
    ino_t inode;
    file_id file;
};

struct member {
    const char *name;
    struct stat status;
    file_id file;
    struct linked *linked;
    bool is_link; /* to a file met earlier */
};

/* A folder on the way from the top to the present one. */
struct import_level {
    struct import_level *above;
    file_id file;
    struct buffer names;
    struct buffer folders; /* its struct members that have yet to be entered */
};

struct tree_import {
    struct walk walk;
    struct import_level *level;
    void *linked; /* a tsearch tree */
    struct member group[GROUP_MAX];
    char xattr_names[XATTR_LIST_MAX];

    struct fs_request requests[QUEUE_MAX];
    struct queued queued[QUEUE_MAX];
    size_t count, data_size;
    uint8_t data[QUEUE_BYTES];
};

int tree_import_check(const char *source, struct error *error)
{
    struct tree_totals totals;
    struct walk walk = {.totals = &totals, .error = error};
    int result = walk_open(&walk, source);
    walk_close(&walk);
    return result;
}

static int flush(struct tree_import *import)
{
    const struct tree_access *access = import->walk.access;
    size_t count = import->count;
    import->count = import->data_size = 0;
    if (access->call_all != NULL && count > 0)
        access->call_all(access->context, import->requests, count);
    for (size_t i = 0; i < count; i++) {
        struct fs_request *request = &import->requests[i];
        int result =
            access->call_all != NULL ? request->result : access->call(access->context, request);
        if (result != 0)
            return error_system(import->walk.error, result, "cannot store %s",
                                import->queued[i].shown);
        if (import->queued[i].made != NULL)
            *import->queued[i].made = request->attr.id;
        if (request->op == FS_WRITE)
            import->walk.totals->bytes += request->data.size;
    }
    return 0;
}

/* Makes room for one request, whose data the caller puts at `*data`. */
static int reserve(struct tree_import *import, size_t size, void **data)
{
    int result =
        import->count == QUEUE_MAX || size > QUEUE_BYTES - import->data_size ? flush(import) : 0;
    *data = import->data + import->data_size;
    return result;
}

/* After `reserve`. `about` is a name in the present folder. */
static void enqueue(struct tree_import *import, struct fs_request request, size_t size,
                    const char *about, file_id *made)
{
    struct queued *queued = &import->queued[import->count];
    walk_show(&import->walk, about, queued->shown);
    queued->made = made;
    if (request.name != NULL) {
        text_copy(queued->name, sizeof(queued->name), request.name);
        request.name = queued->name;
    }
    request.data = (struct bytes){import->data + import->data_size, size};
    import->data_size += size;
    import->requests[import->count++] = request;
}

static int enqueue_plain(struct tree_import *import, struct fs_request request, const char *about)
{
    void *unused;
    int result = reserve(import, 0, &unused);
    if (result == 0)
        enqueue(import, request, 0, about, NULL);
    return result;
}

static bool can_be_stored(const char *name)
{
    static const char *const prefixes[] = {"user.", "trusted.", "security.", "system.posix_acl_"};
    for (size_t i = 0; i < ARRAY_SIZE(prefixes); i++) {
        if (strncmp(name, prefixes[i], strlen(prefixes[i])) == 0)
            return true;
    }
    return false;
}

static int copy_xattrs(struct tree_import *import, const struct member *member)
{
    char path[PATH_MAX];
    walk_reach(&import->walk, member->name, path);
    ssize_t total = llistxattr(path, import->xattr_names, sizeof(import->xattr_names));
    if (total < 0 && errno != EOPNOTSUPP)
        return walk_fail(&import->walk, -errno, "list the extended attributes of", member->name);
    for (ssize_t at = 0; at < total;) {
        struct fs_request request = walk_request(FS_SETXATTR, member->file);
        request.name = import->xattr_names + at;
        at += (ssize_t)strlen(request.name) + 1;
        if (!can_be_stored(request.name)) {
            walk_problem(&import->walk, member->name,
                         "%s is left out: it belongs to the source's file system", request.name);
            continue;
        }
        void *value;
        int result = reserve(import, XATTR_SIZE_MAX, &value);
        if (result != 0)
            return result;
        ssize_t size = lgetxattr(path, request.name, value, XATTR_SIZE_MAX);
        if (size < 0)
            return walk_fail(&import->walk, -errno, "read an extended attribute of", member->name);
        enqueue(import, request, size, member->name, NULL);
    }
    return 0;
}

/* Last, so that a folder passes nothing on to its entries and no write moves the times. */
static int copy_attributes(struct tree_import *import, const struct member *member)
{
    const struct stat *status = &member->status;
    struct fs_request request = walk_request(FS_SETATTR, member->file);
    request.set = FS_SET_MODE | FS_SET_UID | FS_SET_GID | FS_SET_ATIME | FS_SET_MTIME;
    request.values = (struct fs_attr){.mode = status->st_mode,
                                      .uid = status->st_uid,
                                      .gid = status->st_gid,
                                      .atime = status->st_atim,
                                      .mtime = status->st_mtim};
    int result = enqueue_plain(import, request, member->name);
    import->walk.totals->files++;
    return result != 0 ? result : copy_xattrs(import, member);
}

static int changed(struct tree_import *import, const char *name)
{
    char shown[SHOWN_PATH_SIZE];
    walk_show(&import->walk, name, shown);
    return error_set(import->walk.error, -ESTALE, "%s changed while it was being copied", shown);
}

static int copy_range(struct tree_import *import, const struct member *member, int source,
                      off_t offset, off_t end)
{
    while (offset < end) {
        void *data;
        size_t size = MIN((size_t)(end - offset), FS_IO_MAX);
        int result = reserve(import, size, &data);
        if (result != 0)
            return result;
        for (size_t done = 0; done < size;) {
            ssize_t got = TEMP_FAILURE_RETRY(
                pread(source, (char *)data + done, size - done, offset + (off_t)done));
            if (got <= 0)
                return got == 0 ? changed(import, member->name)
                                : walk_fail(&import->walk, -errno, "read", member->name);
            done += got;
        }
        struct fs_request request = walk_request(FS_WRITE, member->file);
        request.offset = offset;
        request.flags = FS_NO_USED_BYTES;
        enqueue(import, request, size, member->name, NULL);
        offset += (off_t)size;
    }
    return 0;
}

static int copy_extents(struct tree_import *import, const struct member *member, int source)
{
    off_t size = member->status.st_size;
    int result = 0;
    for (off_t end = 0; result == 0 && end < size;) {
        off_t start = lseek(source, end, SEEK_DATA);
        if (start < 0 && errno == ENXIO)
            break;
        /* A file system that cannot tell has no holes. */
        off_t hole = start >= 0 ? lseek(source, start, SEEK_HOLE) : -1;
        start = MAX(start - start % FS_BLOCK_SIZE, end);
        end = hole > start ? MIN(roundup(hole, FS_BLOCK_SIZE), size) : size;
        result = copy_range(import, member, source, start, end);
    }
    return result;
}

static bool is_unchanged(int source, const struct stat *before)
{
    struct stat now;
    return fstat(source, &now) == 0 && now.st_ino == before->st_ino &&
           now.st_size == before->st_size && now.st_mtim.tv_sec == before->st_mtim.tv_sec &&
           now.st_mtim.tv_nsec == before->st_mtim.tv_nsec;
}

static int copy_data(struct tree_import *import, const struct member *member)
{
    int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    int source = openat(import->walk.folder, member->name, flags | O_NOATIME);
    if (source < 0 && errno == EPERM)
        source = openat(import->walk.folder, member->name, flags);
    if (source < 0)
        return walk_fail(&import->walk, -errno, "open", member->name);
    int result = copy_extents(import, member, source);
    if (result == 0 && !is_unchanged(source, &member->status))
        result = changed(import, member->name);
    close(source);
    return result;
}

static int compare_linked(const void *left_file, const void *right_file)
{
    const struct linked *left = left_file, *right = right_file;
    if (left->device != right->device)
        return left->device < right->device ? -1 : 1;
    return (left->inode > right->inode) - (left->inode < right->inode);
}

static void find_links(struct tree_import *import, struct member *member)
{
    struct linked *linked = xmalloc(sizeof(*linked));
    *linked = (struct linked){.device = member->status.st_dev, .inode = member->status.st_ino};
    struct linked **found = tsearch(linked, &import->linked, compare_linked);
    ASSERT(found != NULL);
    member->linked = *found;
    member->is_link = *found != linked;
    if (member->is_link)
        free(linked);
}

static int create_member(struct tree_import *import, struct member *member)
{
    const struct stat *status = &member->status;
    if (fstatat(import->walk.folder, member->name, &member->status, AT_SYMLINK_NOFOLLOW) != 0)
        return walk_fail(&import->walk, -errno, "examine", member->name);
    if (strlen(member->name) > FS_NAME_MAX)
        return walk_fail(&import->walk, -ENAMETOOLONG, "store", member->name);
    if (!S_ISDIR(status->st_mode) && status->st_nlink > 1)
        find_links(import, member);
    if (member->is_link)
        return 0;

    void *target;
    int result = reserve(import, PATH_MAX, &target);
    if (result != 0)
        return result;
    ssize_t size = S_ISLNK(status->st_mode)
                       ? readlinkat(import->walk.folder, member->name, target, PATH_MAX)
                       : 0;
    if (size < 0)
        return walk_fail(&import->walk, -errno, "read the link", member->name);
    struct fs_request request = walk_request(FS_CREATE, 0);
    request.dir = import->level->file;
    request.name = member->name;
    request.set = FS_SET_SIZE;
    request.values = (struct fs_attr){.mode = status->st_mode & (S_IFMT | S_IRWXU),
                                      .rdev = status->st_rdev,
                                      .size = status->st_size};
    enqueue(import, request, size, member->name,
            member->linked != NULL ? &member->linked->file : &member->file);
    return 0;
}

static int fill_member(struct tree_import *import, struct member *member)
{
    if (member->linked != NULL)
        member->file = member->linked->file;
    if (member->is_link) {
        struct fs_request request = walk_request(FS_LINK, member->file);
        request.dir = import->level->file;
        request.name = member->name;
        import->walk.totals->files++;
        return enqueue_plain(import, request, member->name);
    }
    if (S_ISDIR(member->status.st_mode)) {
        put_raw(&import->level->folders, member, sizeof(*member));
        return 0;
    }
    int result = S_ISREG(member->status.st_mode) && member->status.st_size > 0
                     ? copy_data(import, member)
                     : 0;
    return result != 0 ? result : copy_attributes(import, member);
}

/* Copies the present folder's entries, except what is inside its folders. */
static int begin_level(struct tree_import *import, file_id file)
{
    struct import_level *level = xzalloc(sizeof(*level));
    level->above = import->level;
    level->file = file;
    import->level = level;
    int result = walk_list(&import->walk, import->walk.folder, &level->names);
    for (size_t at = 0; result == 0 && at < level->names.size;) {
        size_t count = 0;
        for (; result == 0 && count < GROUP_MAX && at < level->names.size; count++) {
            import->group[count] = (struct member){.name = (char *)level->names.data + at};
            at += strlen(import->group[count].name) + 1;
            result = create_member(import, &import->group[count]);
        }
        if (result == 0)
            result = flush(import);
        for (size_t i = 0; result == 0 && i < count; i++)
            result = fill_member(import, &import->group[i]);
    }
    return result;
}

static void end_level(struct tree_import *import)
{
    struct import_level *level = import->level;
    import->level = level->above;
    buffer_free(&level->names);
    buffer_free(&level->folders);
    free(level);
}

static struct member *next_folder(const struct import_level *level)
{
    return (struct member *)(level->folders.data + level->folders.size) - 1;
}

static int copy_tree(struct tree_import *import)
{
    int result = begin_level(import, FS_ROOT);
    while (result == 0) {
        if (import->level->folders.size > 0) {
            const struct member *folder = next_folder(import->level);
            result = walk_down(&import->walk, folder->name);
            if (result == 0)
                result = begin_level(import, folder->file);
        } else if (import->level->above != NULL) {
            end_level(import);
            result = walk_up(&import->walk);
            if (result == 0)
                result = copy_attributes(import, next_folder(import->level));
            import->level->folders.size -= sizeof(struct member);
        } else {
            break;
        }
    }
    return result;
}

int tree_import(const struct tree_access *access, const char *source, struct tree_totals *totals,
                struct error *error)
{
    struct tree_import *import = xzalloc(sizeof(*import));
    import->walk = (struct walk){.access = access, .totals = totals, .error = error};
    struct member root = {.name = ".", .file = FS_ROOT};
    int result = walk_open(&import->walk, source);
    if (result == 0 && fstat(import->walk.folder, &root.status) != 0)
        result = walk_fail(&import->walk, -errno, "examine", ".");
    if (result == 0)
        result = copy_tree(import);
    if (result == 0)
        result = copy_attributes(import, &root);
    if (result == 0)
        result = flush(import);

    while (import->level != NULL)
        end_level(import);
    tdestroy(import->linked, free);
    walk_close(&import->walk);
    free(import);
    return result;
}

#include "fs/tree/walk.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#define FOLDER_FLAGS (O_RDONLY | O_DIRECTORY | O_CLOEXEC)

/* A folder above the present one. */
struct step {
    dev_t device;
    ino_t inode;
    size_t path_size;
};

int walk_open(struct walk *walk, const char *top)
{
    *walk->totals = (struct tree_totals){0};
    put_raw(&walk->path, top, strlen(top));
    walk->folder = open(top, FOLDER_FLAGS);
    return walk->folder < 0 ? walk_fail(walk, -errno, "open the folder", ".") : 0;
}

void walk_close(struct walk *walk)
{
    if (walk->folder >= 0)
        close(walk->folder);
    buffer_free(&walk->path);
    buffer_free(&walk->trail);
}

static int move_to(struct walk *walk, const char *name)
{
    int folder = openat(walk->folder, name, FOLDER_FLAGS | O_NOFOLLOW);
    if (folder < 0)
        return walk_fail(walk, -errno, "open the folder", name);
    close(walk->folder);
    walk->folder = folder;
    return 0;
}

int walk_down(struct walk *walk, const char *name)
{
    struct stat status;
    if (fstat(walk->folder, &status) != 0)
        return walk_fail(walk, -errno, "examine", ".");
    int result = move_to(walk, name);
    if (result != 0)
        return result;
    put_raw(&walk->trail, &(struct step){status.st_dev, status.st_ino, walk->path.size},
            sizeof(struct step));
    put_u8(&walk->path, '/');
    put_raw(&walk->path, name, strlen(name));
    return 0;
}

int walk_up(struct walk *walk)
{
    struct step step;
    struct stat status;
    walk->trail.size -= sizeof(step);
    memcpy(&step, walk->trail.data + walk->trail.size, sizeof(step));
    int result = move_to(walk, "..");
    if (result != 0)
        return result;
    if (fstat(walk->folder, &status) != 0 || status.st_dev != step.device ||
        status.st_ino != step.inode) {
        char shown[SHOWN_PATH_SIZE];
        walk_show(walk, ".", shown);
        return error_set(walk->error, -ESTALE, "%s was moved during the copy", shown);
    }
    walk->path.size = step.path_size;
    return 0;
}

int walk_list(struct walk *walk, int folder, struct buffer *names)
{
    _Alignas(struct dirent64) char records[16 * KIB];
    ssize_t size;
    while ((size = getdents64(folder, records, sizeof(records))) > 0) {
        for (ssize_t at = 0; at < size;) {
            const struct dirent64 *entry = (struct dirent64 *)(records + at);
            if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
                put_raw(names, entry->d_name, strlen(entry->d_name) + 1);
            at += entry->d_reclen;
        }
    }
    return size < 0 ? walk_fail(walk, -errno, "list", ".") : 0;
}

void walk_reach(const struct walk *walk, const char *name, char path[PATH_MAX])
{
    snprintf(path, PATH_MAX, "/proc/self/fd/%d/%s", walk->folder, name);
}

void walk_show(const struct walk *walk, const char *name, char text[SHOWN_PATH_SIZE])
{
    bool itself = strcmp(name, ".") == 0;
    size_t room = SHOWN_PATH_SIZE - sizeof(".../") - strnlen(name, FS_NAME_MAX);
    size_t kept = MIN(walk->path.size, room);
    snprintf(text, SHOWN_PATH_SIZE, "%s%.*s%s%s", kept < walk->path.size ? "..." : "", (int)kept,
             kept > 0 ? (char *)walk->path.data + walk->path.size - kept : "", itself ? "" : "/",
             itself ? "" : name);
}

int walk_fail(struct walk *walk, int code, const char *action, const char *name)
{
    char shown[SHOWN_PATH_SIZE];
    walk_show(walk, name, shown);
    return error_system(walk->error, code, "cannot %s %s", action, shown);
}

void walk_problem(struct walk *walk, const char *name, const char *format, ...)
{
    char text[SHOWN_PATH_SIZE + ERROR_TEXT_SIZE];
    walk_show(walk, name, text);
    char *end = stpcpy(text + strlen(text), ": ");
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(end, text + sizeof(text) - end, format, arguments);
    va_end(arguments);
    walk->totals->problems++;
    if (walk->access->problem != NULL)
        walk->access->problem(walk->access->context, text);
}

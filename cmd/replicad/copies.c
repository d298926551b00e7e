#include "cmd/replicad/copies.h"

#include <dirent.h>
#include <fts.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "cmd/common/storage.h"
#include "cmd/replicad/directory.h"

#define EMPTY_COPY_BYTES MIB

static struct path path_in(const struct node *node, const char *folder, const char *name)
{
    return path_of("%s/%s/%s", node->state.text, folder, name);
}

struct path copy_draft_path(const struct node *node, const char *name)
{
    return path_in(node, FOLDER_DRAFTS, name);
}

static int measure(const char *path, struct disk_space *space, struct error *error)
{
    struct statvfs status;
    if (statvfs(path, &status) != 0)
        return error_system(error, -errno, "cannot measure %s", path);
    space->total_bytes = (uint64_t)status.f_blocks * status.f_frsize;
    space->free_bytes = (uint64_t)status.f_bavail * status.f_frsize;
    return 0;
}

static int take_room(const char *path, struct disk_space *space, uint64_t bytes,
                     struct error *error)
{
    char needed[UNITS_TEXT_SIZE], left[UNITS_TEXT_SIZE];
    if (space->free_bytes < bytes)
        return error_set(
            error, -ENOSPC, "no space for a new copy: it needs %s in %s, and %s is free",
            size_describe(bytes, needed), path, size_describe(space->free_bytes, left));
    space->free_bytes -= bytes;
    return 0;
}

static int plan_room(const struct node *node, uint64_t *log_size, uint64_t *free_bytes,
                     struct error *error)
{
    bool apart = node->log_folder.text[0] != '\0';
    struct disk_space state = {0}, log = {0};
    int result = measure(node->state.text, &state, error);
    if (result == 0)
        result = measure(apart ? node->log_folder.text : node->state.text, &log, error);
    if (result != 0)
        return result;
    *log_size = node->log_size;
    if (*log_size == 0)
        *log_size = MIN(MAX(log.free_bytes / 8 / MIB * MIB, LOG_SIZE_MIN), LOG_SIZE_DEFAULT);
    uint64_t needed = EMPTY_COPY_BYTES + storage_reserve_bytes(state.total_bytes);
    if (apart)
        result = take_room(node->log_folder.text, &log, *log_size, error);
    if (result == 0)
        result = take_room(node->state.text, &state, needed + (apart ? 0 : *log_size), error);
    *free_bytes = state.free_bytes;
    return result;
}

int copies_room(const struct node *node, uint64_t *free_bytes, struct error *error)
{
    uint64_t log_size;
    return plan_room(node, &log_size, free_bytes, error);
}

uint64_t copy_used_bytes(const char *folder)
{
    struct path data = path_of("%s/" COPY_DATA, folder), rows = path_of("%s/" COPY_ROWS, folder);
    FTS *walk = fts_open((char *[]){data.text, rows.text, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    if (walk == NULL)
        return 0;
    uint64_t bytes = 0;
    for (const FTSENT *entry; (entry = fts_read(walk)) != NULL;)
        if (entry->fts_info == FTS_F)
            bytes += (uint64_t)entry->fts_statp->st_blocks * 512;
    fts_close(walk);
    return bytes;
}

int copy_discard_draft(struct node *node, const char *name, struct error *error)
{
    struct path draft = copy_draft_path(node, name), log = storage_log_path(draft.text);
    if (unlink(log.text) != 0 && errno != ENOENT && errno != ENOTDIR)
        return error_system(error, -errno, "cannot remove %s", log.text);
    return folder_remove(draft.text, error);
}

/* The link lets the copy find its log whatever --nvlog says later. */
static int link_log(const struct node *node, const char *name, const char *draft,
                    struct error *error)
{
    struct path log = path_of("%s/%s." COPY_LOG, node->log_folder.text, name);
    if (access(log.text, F_OK) == 0)
        return error_set(error, -EEXIST,
                         "%s exists already: give each node its own --nvlog folder, or remove the "
                         "file if its copy is gone",
                         log.text);
    if (symlink(log.text, path_of("%s/" COPY_LOG, draft).text) != 0)
        return error_system(error, -errno, "cannot make a link in %s", draft);
    return folder_sync(draft, error);
}

static int format(const char *draft, const struct replica_origin *origin, struct error *error)
{
    struct loop *loop;
    int result = loop_new(&loop, error);
    if (result != 0)
        return result;
    struct replica_storage storage;
    result = storage_open(draft, STORAGE_CREATE, loop, &storage, error);
    if (result == 0)
        result = replica_create(loop_host(loop), &storage, origin, error);
    storage_close(&storage);
    loop_free(loop);
    return result != 0 ? result : folder_sync(draft, error);
}

int copy_draft(struct node *node, const char *name, struct replica_origin origin,
               struct error *error)
{
    struct path draft = copy_draft_path(node, name);
    uint64_t free_bytes;
    int result = id_is_set(origin.directory) ? 0 : mounts_check(node, NULL, error);
    if (result == 0)
        result = copy_discard_draft(node, name, error);
    if (result == 0)
        result = plan_room(node, &origin.log_size, &free_bytes, error);
    if (result == 0)
        result = folder_make(draft.text, 0700, error);
    if (result == 0)
        result = folder_make(path_of("%s/" COPY_DATA, draft.text).text, 0700, error);
    if (result == 0 && node->log_folder.text[0] != '\0')
        result = link_log(node, name, draft.text, error);
    if (result == 0)
        result = format(draft.text, &origin, error);
    if (result != 0)
        copy_discard_draft(node, name, NULL);
    return result;
}

static int open_copy(struct node *node, const char *name, const char *folder, bool activate,
                     struct error *error)
{
    struct directory *directory;
    int result =
        directory_open(node, name, path_in(node, folder, name).text, false, &directory, error);
    if (result != 0)
        return result;
    if (activate)
        directory_activate(directory);
    node_add(node, directory);
    return 0;
}

int copy_start(struct node *node, const char *name, struct error *error)
{
    return open_copy(node, name, FOLDER_COPIES, true, error);
}

/* As a draft, it is removed at the next start, which looks at the disks afresh. */
int copy_hold_place(struct node *node, const char *name, const char *cause)
{
    struct path draft = copy_draft_path(node, name);
    int result = folder_make(draft.text, 0700, NULL);
    if (result == 0)
        result = file_replace(path_of("%s/" COPY_PLACEHOLDER, draft.text).text,
                              (struct bytes){(const uint8_t *)cause, strlen(cause)}, NULL);
    return result != 0 ? result : open_copy(node, name, FOLDER_DRAFTS, true, NULL);
}

static bool is_placeholder(const struct node *node, const char *name)
{
    return access(path_of("%s/" COPY_PLACEHOLDER, copy_draft_path(node, name).text).text, F_OK) ==
           0;
}

int copy_publish(struct node *node, const char *name, struct error *error)
{
    int result = folder_move(copy_draft_path(node, name).text,
                             path_in(node, FOLDER_COPIES, name).text, error);
    if (result == 0)
        return copy_start(node, name, error);
    copy_discard_draft(node, name, NULL);
    return result;
}

int copy_delete(struct node *node, const char *name, struct error *error)
{
    if (is_placeholder(node, name))
        return copy_discard_draft(node, name, error);
    int result = folder_move(path_in(node, FOLDER_COPIES, name).text,
                             copy_draft_path(node, name).text, error);
    return result != 0 ? result : copy_discard_draft(node, name, error);
}

/* Renames a log that lies elsewhere, so that a new copy can have its name. */
static int retire_log(const char *folder, const char *label, struct error *error)
{
    struct path link = path_of("%s/" COPY_LOG, folder), log = storage_log_path(folder);
    if (strcmp(link.text, log.text) == 0)
        return 0;
    struct path target = path_of("%s/%s.retired", dirname(path_of("%s", log.text).text), label);
    if (access(log.text, F_OK) == 0) {
        int result = folder_move(log.text, target.text, error);
        if (result != 0)
            return result;
    }
    if (unlink(link.text) != 0 || symlink(target.text, link.text) != 0)
        return error_system(error, -errno, "cannot point %s at %s", link.text, target.text);
    return 0;
}

int copy_retire(struct node *node, const char *name, struct path *retired, struct error *error)
{
    char stamp[32], label[DIRECTORY_NAME_SIZE + sizeof(stamp)];
    for (time_t now = time(NULL);; now++) {
        struct tm parts;
        strftime(stamp, sizeof(stamp), "%Y%m%dT%H%M%SZ", gmtime_r(&now, &parts));
        snprintf(label, sizeof(label), "%s.%s", name, stamp);
        *retired = path_in(node, FOLDER_RETIRED, label);
        if (access(retired->text, F_OK) != 0)
            break;
    }
    struct path folder =
        path_in(node, is_placeholder(node, name) ? FOLDER_DRAFTS : FOLDER_COPIES, name);
    int result = folder_make(path_in(node, FOLDER_RETIRED, "").text, 0700, error);
    if (result == 0)
        result = retire_log(folder.text, label, error);
    return result != 0 ? result : folder_move(folder.text, retired->text, error);
}

static int each_name(struct node *node, const char *folder,
                     int (*visit)(struct node *node, const char *name, struct error *error),
                     struct error *error)
{
    struct path path = path_of("%s/%s", node->state.text, folder);
    int result = folder_make(path.text, 0700, error);
    if (result != 0)
        return result;
    DIR *listing = opendir(path.text);
    if (listing == NULL)
        return error_system(error, -errno, "cannot read %s", path.text);
    for (const struct dirent *entry; (entry = readdir(listing)) != NULL;) {
        struct error cause;
        if (entry->d_name[0] != '.' && (directory_name_check(entry->d_name, &cause) != 0 ||
                                        visit(node, entry->d_name, &cause) != 0))
            log_warn("leaving %s/%s alone: %s", path.text, entry->d_name, cause.text);
    }
    closedir(listing);
    return 0;
}

static int open_found(struct node *node, const char *name, struct error *error)
{
    int result = node_claim(node, name, true, error);
    if (result != 0)
        return result;
    result = open_copy(node, name, FOLDER_COPIES, false, error);
    node_unclaim(node, name);
    return result;
}

int copies_open_all(struct node *node, struct error *error)
{
    int result = each_name(node, FOLDER_DRAFTS, copy_discard_draft, error);
    return result != 0 ? result : each_name(node, FOLDER_COPIES, open_found, error);
}

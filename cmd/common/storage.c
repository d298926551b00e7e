#include "cmd/common/storage.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/textfile.h"
#include "cmd/common/layout.h"

#define LARGE_WRITE_BYTES (64 * KIB)
#define WRITE_BEHIND_BYTES MIB
#define UNCACHED_AFTER_BYTES (32 * MIB)

struct path storage_log_path(const char *folder)
{
    struct path link = path_of("%s/" COPY_LOG, folder), target = {0};
    if (readlink(link.text, target.text, sizeof(target.text) - 1) <= 0)
        return link;
    return target.text[0] == '/' ? target : path_of("%s/%s", folder, target.text);
}

uint64_t storage_reserve_bytes(uint64_t total_bytes)
{
    return MIN(MAX(total_bytes / 32, 4 * MIB), 256 * MIB);
}

static bool log_has_its_own_device(const char *folder)
{
    struct stat log, data;
    return stat(storage_log_path(folder).text, &log) == 0 &&
           stat(path_of("%s/" COPY_DATA, folder).text, &data) == 0 && log.st_dev != data.st_dev;
}

uint64_t storage_large_write_bytes(const char *folder, enum large_writes choice)
{
    bool logged =
        choice == LARGE_WRITES_AUTO ? log_has_its_own_device(folder) : choice == LARGE_WRITES_LOG;
    return logged ? 0 : LARGE_WRITE_BYTES;
}

static int open_disks(const char *folder, struct loop *loop, struct replica_storage *storage,
                      struct error *error)
{
    struct path log = storage_log_path(folder);
    char *slash = strrchr(log.text, '/');
    storage->log_name = xstrdup(slash + 1);
    slash[1] = '\0';
    int result = disk_open(folder, loop, &storage->home, error);
    if (result == 0)
        result = disk_open(path_of("%s/" COPY_DATA, folder).text, loop, &storage->data, error);
    if (result == 0)
        result = disk_open(log.text, loop, &storage->log, error);
    struct disk_space space;
    if (result == 0 && storage->data->ops->space(storage->data, &space) == 0)
        storage->reserve_bytes = storage_reserve_bytes(space.total_bytes);
    return result;
}

static int check_not_placeholder(const char *folder, struct error *error)
{
    char *cause;
    if (textfile_read(path_of("%s/" COPY_PLACEHOLDER, folder).text, ERROR_TEXT_SIZE, &cause,
                      NULL) != 0)
        return 0;
    error_set(error, 0, "%s", text_trim(cause));
    free(cause);
    return -ENOMEDIUM;
}

/* A log that is kept apart goes missing when its disk does not mount. */
static int check_log_in_place(const char *folder, struct error *error)
{
    struct path log = storage_log_path(folder);
    if (strcmp(log.text, path_of("%s/" COPY_LOG, folder).text) == 0 ||
        access(log.text, F_OK) == 0 || errno != ENOENT)
        return 0;
    return error_set(error, -ENOMEDIUM,
                     "its log %s is missing. If the disk of that folder is not mounted, mount it "
                     "and restart replicad",
                     log.text);
}

int storage_open(const char *folder, enum storage_mode mode, struct loop *loop,
                 struct replica_storage *storage, struct error *error)
{
    static const enum database_mode modes[] = {
        [STORAGE_CREATE] = DATABASE_CREATE,
        [STORAGE_READ_WRITE] = DATABASE_READ_WRITE,
        [STORAGE_READ_ONLY] = DATABASE_READ_ONLY,
    };
    *storage = (struct replica_storage){.write_behind_bytes = WRITE_BEHIND_BYTES,
                                        .uncached_after_bytes = UNCACHED_AFTER_BYTES};
    int result = check_not_placeholder(folder, error);
    if (result == 0)
        result = open_disks(folder, loop, storage, error);
    if (result == 0 && storage->data->may_buffer)
        storage->uncached_after_bytes = 0;
    if (result == 0 && mode == STORAGE_CREATE) {
        disk_write_in_place(storage->home);
        disk_write_in_place(storage->data);
    }
    if (result == 0 && mode == STORAGE_READ_WRITE)
        store_make_room_to_open(storage->data);
    /* With no database the copy opens as a failed one, which still tells its peer so. */
    if (result == 0 &&
        (mode != STORAGE_READ_WRITE || check_log_in_place(folder, &storage->database_error) == 0)) {
        struct database *database;
        int opened = database_open(path_of("%s/" COPY_ROWS, folder).text, modes[mode], &database,
                                   &storage->database_error);
        if (opened == 0)
            storage->database = database;
        else if (mode == STORAGE_CREATE || opened == -EPROTONOSUPPORT)
            result = error_set(error, opened, "%s", storage->database_error.text);
    }
    if (result != 0)
        storage_close(storage);
    return result;
}

void storage_close(struct replica_storage *storage)
{
    if (storage->database != NULL)
        storage->database->ops->close(storage->database);
    struct disk *disks[] = {storage->log, storage->data, storage->home};
    for (size_t i = 0; i < ARRAY_SIZE(disks); i++)
        if (disks[i] != NULL)
            disks[i]->ops->close(disks[i]);
    free((char *)storage->log_name);
    *storage = (struct replica_storage){0};
}

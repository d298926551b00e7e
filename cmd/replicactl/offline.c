#include "cmd/replicactl/offline.h"

#include <unistd.h>

#include "cmd/common/layout.h"
#include "cmd/common/state_folder.h"
#include "cmd/common/storage.h"

static void release(struct offline *offline)
{
    storage_close(&offline->storage);
    if (offline->loop != NULL)
        loop_free(offline->loop);
    if (offline->lock_fd >= 0)
        close(offline->lock_fd);
}

static int inspect(const char *parent, const char *name, struct offline *offline,
                   struct error *error)
{
    struct path folder = path_of("%s/%s", parent, name);
    int result = access(folder.text, F_OK) != 0 && errno == ENOENT
                     ? error_set(error, -ENOENT, "there is no directory '%s' in %s", name, parent)
                     : loop_new(&offline->loop, error);
    if (result == 0)
        result = storage_open(folder.text, STORAGE_READ_ONLY, NULL, &offline->storage, error);
    if (result == 0)
        result = replica_inspect(loop_host(offline->loop), &offline->storage, &offline->inspection,
                                 error);
    if (result != 0)
        release(offline);
    return result;
}

int offline_open(const char *state, const char *name, struct offline *offline, struct error *error)
{
    *offline = (struct offline){.lock_fd = -1};
    struct state_folder folder = {state, "replicad", NODE_STATE_FORMAT, .create = false};
    int result = state_folder_lock(&folder, &offline->lock_fd, error);
    if (result != 0)
        return result;
    return inspect(path_of("%s/" FOLDER_COPIES, state).text, name, offline, error);
}

int offline_open_retired(const char *state, const char *name, struct offline *offline,
                         struct error *error)
{
    *offline = (struct offline){.lock_fd = -1};
    return inspect(path_of("%s/" FOLDER_RETIRED, state).text, name, offline, error);
}

void offline_close(struct offline *offline)
{
    inspection_close(&offline->inspection);
    release(offline);
}

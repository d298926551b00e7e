#include "fs/tree/find.h"

#include <stdlib.h>
#include <string.h>

#include "fs/sharing.h"
#include "fs/tree/walk.h"

static int look_up(const struct tree_access *access, file_id folder, const char *name,
                   struct fs_attr *found)
{
    struct fs_request request = walk_request(FS_LOOKUP, 0);
    request.dir = folder;
    request.name = name;
    int result = access->call(access->context, &request);
    *found = request.attr;
    return result;
}

int tree_find(const struct tree_access *access, file_id from, const char *path,
              struct fs_attr *found)
{
    char *names = xstrdup(path);
    int result = look_up(access, from, ".", found);
    for (char *rest = names; result == 0 && rest != NULL;) {
        const char *name = strsep(&rest, "/");
        if (*name != '\0')
            result = look_up(access, found->id, name, found);
    }
    free(names);
    return result;
}

int tree_find_snapshot(const struct tree_access *access, const char *name, file_id *root,
                       struct error *error)
{
    struct fs_attr attr = {0};
    bool is_name = *name != '\0' && strchr(name, '/') == NULL && strlen(name) <= FS_NAME_MAX &&
                   strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
    int result = is_name ? look_up(access, FILE_IN_SNAPSHOT, name, &attr) : -ENOENT;
    *root = attr.id;
    if (result == -ENOENT || result == -ESTALE)
        return error_set(error, -ENOENT, "there is no snapshot '%.255s'", name);
    return result == 0 ? 0 : error_system(error, result, "cannot read the snapshot '%s'", name);
}

/* Changes a stopped copy behind its peer's back, with valid checksums: a logical difference. */
#include <stdio.h>
#include <stdlib.h>

#include "base/loop.h"
#include "cmd/common/storage.h"
#include "fs/posix.h"
#include "fs/posix/layout.h"

static const char usage[] = "usage: plant FOLDER block FILEID BLOCK\n"
                            "       plant FOLDER chmod|xattr|drop-inode FILEID 0\n"
                            "       plant FOLDER unlink FILEID NAME\n";

static int plan(struct store *store, char **words, struct buffer *change)
{
    struct fs_request request = {.file = strtoull(words[1], NULL, 10)};
    if (strcmp(words[0], "block") == 0) {
        uint64_t block = strtoull(words[2], NULL, 10);
        memset(change_add_write(change, request.file, block, FS_BLOCK_SIZE), 'P', FS_BLOCK_SIZE);
        return 0;
    }
    if (strcmp(words[0], "drop-inode") == 0) {
        struct row_key key;
        change_add(change, &(struct item){.kind = ITEM_DELETE,
                                          .key = key_of(&key, TABLE_INODE, request.file)});
        return 0;
    }
    if (strcmp(words[0], "chmod") == 0) {
        request.op = FS_SETATTR;
        request.set = FS_SET_MODE;
        request.values.mode = 0707;
    } else if (strcmp(words[0], "xattr") == 0) {
        request.op = FS_SETXATTR;
        request.name = "user.planted";
    } else if (strcmp(words[0], "unlink") == 0) {
        request = (struct fs_request){.op = FS_UNLINK, .dir = request.file, .name = words[2]};
    } else {
        return -EINVAL;
    }
    return posix_plan(&(struct posix_context){.view = store_staged(store)}, &request, change);
}

static void destaged(void *loop)
{
    loop_stop(loop);
}

static void failed(void *context, const struct error *error)
{
    (void)context;
    (void)fprintf(stderr, "plant: %s\n", error->text);
    exit(EXIT_FAILURE);
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        (void)fputs(usage, stderr);
        return 2;
    }
    struct loop *loop;
    struct replica_storage storage;
    struct store *store;
    struct error error;
    if (loop_new(&loop, &error) != 0 ||
        storage_open(argv[1], STORAGE_READ_WRITE, loop, &storage, &error) != 0)
        failed(NULL, &error);
    if (storage.database == NULL)
        failed(NULL, &storage.database_error);
    struct store_config config = {loop_host(loop), storage.database,     storage.data,
                                  .context = loop, .destaged = destaged, .failed = failed};
    if (store_open(&config, &store, &error) != 0)
        failed(NULL, &error);

    struct buffer change = {0};
    int result = plan(store, argv + 2, &change);
    if (result == 0)
        result = store_stage(store, buffer_bytes(&change), STAGE_CHECKED);
    if (result == 0)
        result = store_apply(store, store_applied_osn(store));
    if (result != 0) {
        error_system(&error, result, "cannot make the change");
        failed(NULL, &error);
    }
    store_destage(store);
    loop_run(loop);
    loop_free(loop);
    store_close(store);
    storage_close(&storage);
    buffer_free(&change);
    return 0;
}

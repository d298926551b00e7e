/* Prints "BLOCK NAME OFFSET" for each block of a file, as the last destage has placed it. */
#include <stdio.h>
#include <stdlib.h>

#include "base/loop.h"
#include "cmd/common/storage.h"
#include "fs/store.h"

static void failed(void *context, const struct error *error)
{
    (void)context;
    (void)fprintf(stderr, "locate: %s\n", error->text);
    exit(EXIT_FAILURE);
}

int main(int argc, char **argv)
{
    if (argc != 4) {
        (void)fputs("usage: locate FOLDER FILEID BLOCKS\n", stderr);
        return 2;
    }
    struct loop *loop;
    struct replica_storage storage;
    struct store *store;
    struct error error;
    if (loop_new(&loop, &error) != 0 ||
        storage_open(argv[1], STORAGE_READ_ONLY, NULL, &storage, &error) != 0)
        failed(NULL, &error);
    if (storage.database == NULL)
        failed(NULL, &storage.database_error);
    struct store_config config = {loop_host(loop), storage.database, storage.data,
                                  .read_only = true, .failed = failed};
    if (store_open(&config, &store, &error) != 0)
        failed(NULL, &error);

    file_id file = strtoull(argv[2], NULL, 10);
    unsigned long long blocks = strtoull(argv[3], NULL, 10);
    for (unsigned long long block = 0; block < blocks; block++) {
        struct block_home home;
        if (store_where(store_committed(store), file, block, &home) == 0)
            printf("%llu %s %llu\n", block, home.name, (unsigned long long)home.offset);
    }
    store_close(store);
    storage_close(&storage);
    loop_free(loop);
    return 0;
}

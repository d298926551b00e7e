#include "fs/store/unwritten.h"

#include <stdlib.h>

#include "fs/store/keys.h"
#include "fs/store/oldfiles.h"

#define GATHERED_BLOCKS 64
#define WRITE_BACK_BLOCKS 64 /* larger bursts hold up the log on the same disk */

struct unwritten_block {
    struct treap node;
    uint8_t key[PART_KEY_SIZE];
    uint8_t data[FS_BLOCK_SIZE];
};

#define ADDRESS_KEY(address) PART_KEY(0, (address).file, (address).block)

static struct unwritten_block *block_of(struct treap *node)
{
    return container_of(node, struct unwritten_block, node);
}

void unwritten_put(struct unwritten *unwritten, struct address address, const void *data)
{
    struct treap *node = treap_find(unwritten->open, ADDRESS_KEY(address));
    if (node == NULL) {
        struct unwritten_block *block = xmalloc(sizeof(*block));
        node = &block->node;
        treap_insert(&unwritten->open, node,
                     key_fill(block->key, PART_KEY_SIZE, 0, address.file, address.block));
        unwritten->open_bytes += FS_BLOCK_SIZE;
    }
    memcpy(block_of(node)->data, data, FS_BLOCK_SIZE);
}

const uint8_t *unwritten_get(const struct unwritten *unwritten, struct address address)
{
    struct treap *node = treap_find(unwritten->open, ADDRESS_KEY(address));
    if (node == NULL)
        node = treap_find(unwritten->sealed, ADDRESS_KEY(address));
    return node != NULL ? block_of(node)->data : NULL;
}

static bool set_has(struct treap *set, struct address address, uint64_t count)
{
    struct treap *node = set != NULL ? treap_seek(set, ADDRESS_KEY(address)) : NULL;
    return node != NULL && key_file(node->key) == address.file &&
           key_part(node->key) < address.block + count;
}

bool unwritten_has(const struct unwritten *unwritten, struct address address, uint64_t count)
{
    return set_has(unwritten->open, address, count) || set_has(unwritten->sealed, address, count);
}

static void free_set(struct treap **set)
{
    for (struct treap *node; (node = treap_drain(set)) != NULL;)
        free(block_of(node));
}

void unwritten_drop_sealed(struct unwritten *unwritten)
{
    free_set(&unwritten->sealed);
    unwritten->sealed_bytes = 0;
}

void unwritten_free(struct unwritten *unwritten)
{
    unwritten_drop_sealed(unwritten);
    free_set(&unwritten->open);
}

void unwritten_seal(struct unwritten *unwritten)
{
    /* Those of a destage that found no room stay, unless they have been replaced. */
    for (struct treap *node; (node = treap_drain(&unwritten->sealed)) != NULL;) {
        if (treap_find(unwritten->open, node->key) != NULL) {
            free(block_of(node));
            continue;
        }
        treap_insert(&unwritten->open, node, node->key);
        unwritten->open_bytes += FS_BLOCK_SIZE;
    }
    *unwritten =
        (struct unwritten){.sealed = unwritten->open, .sealed_bytes = unwritten->open_bytes};
}

struct flush {
    struct treap *set, *next;
    uint8_t *data;
    struct error *error;
};

static bool next_is_in(const struct flush *flush, file_id file)
{
    return flush->next != NULL && key_file(flush->next->key) == file;
}

/* Copies the next blocks that lie in a row, and returns how many. */
static uint64_t gather(struct flush *flush, struct address first)
{
    uint64_t count = 0;
    do {
        memcpy(flush->data + count++ * FS_BLOCK_SIZE, block_of(flush->next)->data, FS_BLOCK_SIZE);
        flush->next = treap_next(flush->set, flush->next->key);
    } while (next_is_in(flush, first.file) && key_part(flush->next->key) == first.block + count &&
             (first.block + count) % GATHERED_BLOCKS != 0);
    return count;
}

static int write_failed(struct flush *flush, int code, const char *name)
{
    return error_system(flush->error, is_disk_full(code) ? -ENOSPC : code,
                        "cannot write data file %s", name);
}

static int flush_pool(struct flush *flush, const struct poolfiles *files)
{
    struct pool_writer writer = {files, .lane = LANE_DESTAGE};
    for (uint64_t burst = 0; flush->next != NULL;) {
        uint64_t place = key_part(flush->next->key);
        uint64_t count = gather(flush, (struct address){IN_POOL, place});
        int result = pool_write(&writer, place, count, flush->data);
        if (result < 0)
            return write_failed(flush, result, pool_file_name(place).text);
        if ((burst += count) >= WRITE_BACK_BLOCKS) {
            struct file *file = poolfiles_get(files, place, LANE_DESTAGE);
            file->ops->write_back(file);
            burst = 0;
        }
    }
    return pool_sync(&writer, flush->error) < 0 ? -EIO : 0;
}

/* It is synced before it is closed, even after an error, so that no failed write goes unseen. */
static int flush_old_file(struct flush *flush, struct disk *disk)
{
    file_id id = key_file(flush->next->key);
    struct name_text name = old_name_text((struct old_name){PLACE_OLD, 0, id});
    struct file *file;
    int result = disk->ops->open(disk, name.text, FILE_CREATE, &file);
    if (result < 0)
        return write_failed(flush, result == -EMFILE || result == -ENFILE ? -ENOSPC : result,
                            name.text);
    while (result == 0 && next_is_in(flush, id)) {
        uint64_t block = key_part(flush->next->key);
        uint64_t count = gather(flush, (struct address){id, block});
        result = file->ops->write(file, flush->data, count * FS_BLOCK_SIZE, block * FS_BLOCK_SIZE);
    }
    int synced = file->ops->sync(file);
    file->ops->close(file);
    if (synced < 0) {
        error_system(flush->error, synced, "cannot sync data file %s", name.text);
        return -EIO;
    }
    return result < 0 ? write_failed(flush, result, name.text) : 0;
}

int unwritten_flush(struct treap *sealed, const struct poolfiles *files, struct error *error)
{
    if (sealed == NULL)
        return 0;
    struct flush flush = {sealed, treap_seek(sealed, NO_BYTES),
                          xmalloc((size_t)GATHERED_BLOCKS * FS_BLOCK_SIZE), error};
    bool has_old = !next_is_in(&flush, IN_POOL);
    int result = 0;
    while (result == 0 && flush.next != NULL && !next_is_in(&flush, IN_POOL))
        result = flush_old_file(&flush, files->disk);
    if (result == 0 && has_old && (result = files->disk->ops->sync_names(files->disk)) < 0) {
        error_system(error, result, "cannot sync the folder of data files");
        result = -EIO;
    }
    if (result == 0)
        result = flush_pool(&flush, files);
    free(flush.data);
    return result;
}

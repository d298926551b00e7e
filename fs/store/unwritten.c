#include "fs/store/unwritten.h"

#include <stdlib.h>

#include "fs/store/keys.h"
#include "fs/store/oldfiles.h"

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
    /* Those of a job that found no room stay, unless they have been replaced. */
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

static int write_failed(struct error *error, int code, const char *name)
{
    return error_system(error, is_disk_full(code) ? -ENOSPC : code, "cannot write data file %s",
                        name);
}

/* It is synced before it is closed, even after an error, so that no failed write goes unseen. */
static int write_old_file(struct disk *disk, file_id id, const struct buffer *pieces,
                          struct error *error)
{
    struct name_text name = old_name_text((struct old_name){PLACE_OLD, 0, id});
    struct file *file;
    int result = disk->ops->open(disk, name.text, FILE_CREATE, &file);
    if (result < 0)
        return write_failed(error, result == -EMFILE || result == -ENFILE ? -ENOSPC : result,
                            name.text);
    result = file->ops->write_pieces(file, (const struct write_piece *)pieces->data,
                                     pieces->size / sizeof(struct write_piece));
    int synced = file->ops->sync(file);
    file->ops->close(file);
    if (synced < 0) {
        error_system(error, synced, "cannot sync data file %s", name.text);
        return -EIO;
    }
    return result < 0 ? write_failed(error, result, name.text) : 0;
}

static int flush_old_files(struct treap *sealed, struct disk *disk, struct error *error)
{
    struct treap *node = treap_seek(sealed, NO_BYTES);
    if (node == NULL || key_file(node->key) == IN_POOL)
        return 0;
    struct buffer pieces = {0};
    int result = 0;
    while (result == 0 && node != NULL && key_file(node->key) != IN_POOL) {
        file_id id = key_file(node->key);
        for (pieces.size = 0; node != NULL && key_file(node->key) == id;
             node = treap_next(sealed, node->key)) {
            struct write_piece piece = {block_of(node)->data, FS_BLOCK_SIZE,
                                        key_part(node->key) * FS_BLOCK_SIZE};
            put_raw(&pieces, &piece, sizeof(piece));
        }
        result = write_old_file(disk, id, &pieces, error);
    }
    buffer_free(&pieces);
    if (result == 0 && (result = disk->ops->sync_names(disk)) < 0) {
        error_system(error, result, "cannot sync the folder of data files");
        return -EIO;
    }
    return result;
}

int unwritten_flush(struct treap *sealed, struct pool_writer *writer, struct error *error)
{
    int result = flush_old_files(sealed, writer->files->disk, error);
    if (result < 0)
        return result;
    for (struct treap *node = treap_seek(sealed, PART_KEY(0, IN_POOL, 0)); node != NULL;
         node = treap_next(sealed, node->key))
        pool_add(writer, key_part(node->key), 1, block_of(node)->data);
    return pool_write(writer, error);
}

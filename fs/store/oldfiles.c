#include "fs/store/oldfiles.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define OPEN_FILES_MAX 64
#define HEX_DIGITS 16

struct name_text old_name_text(struct old_name name)
{
    struct name_text result;
    if (name.place == PLACE_OLD)
        snprintf(result.text, sizeof(result.text), "%016" PRIx64, name.file);
    else
        snprintf(result.text, sizeof(result.text), "%c%016" PRIx64 "-%016" PRIx64,
                 name.place == PLACE_OLD_KEPT ? 'k' : 'm', name.snapshot, name.file);
    return result;
}

uint64_t old_name_snapshot(const char *text)
{
    if ((text[0] != 'k' && text[0] != 'm') || strlen(text) != 2 + 2 * HEX_DIGITS)
        return 0;
    char *end;
    uint64_t snapshot = strtoull(text + 1, &end, 16);
    return end == text + 1 + HEX_DIGITS && *end == '-' ? snapshot : 0;
}

bool old_name_is_data(const char *text)
{
    return strlen(text) == HEX_DIGITS && strspn(text, "0123456789abcdef") == HEX_DIGITS;
}

static struct bytes name_key(const struct old_name *name)
{
    return (struct bytes){(const uint8_t *)name, sizeof(*name)};
}

void oldfiles_init(struct oldfiles *files, struct disk *disk)
{
    *files = (struct oldfiles){.disk = disk};
    list_init(&files->by_use);
}

struct oldfile *oldfile_hold(struct oldfile *file)
{
    file->references++;
    return file;
}

void oldfile_release(struct oldfile *file)
{
    if (--file->references > 0)
        return;
    file->file->ops->close(file->file);
    free(file);
}

static void evict(struct oldfiles *files, struct oldfile *file)
{
    treap_remove(&files->open, &file->node);
    list_remove(&file->link);
    files->open_count--;
    oldfile_release(file);
}

static struct oldfile *find_open(struct oldfiles *files, struct old_name name)
{
    struct treap *node = treap_find(files->open, name_key(&name));
    return node != NULL ? container_of(node, struct oldfile, node) : NULL;
}

void oldfiles_forget(struct oldfiles *files, struct old_name name)
{
    struct oldfile *file = find_open(files, name);
    if (file != NULL)
        evict(files, file);
}

void oldfiles_close(struct oldfiles *files)
{
    list_each (link, &files->by_use)
        evict(files, container_of(link, struct oldfile, link));
}

int oldfiles_open(struct oldfiles *files, struct old_name name, unsigned flags,
                  struct oldfile **opened)
{
    struct oldfile *file = find_open(files, name);
    if (file != NULL) {
        list_remove(&file->link);
    } else {
        if (files->open_count == OPEN_FILES_MAX)
            evict(files, container_of(files->by_use.next, struct oldfile, link));
        struct name_text text = old_name_text(name);
        struct file *handle;
        int result =
            files->disk->ops->open(files->disk, text.text, FILE_READ_ONLY | flags, &handle);
        if (result == -EMFILE || result == -ENFILE) {
            oldfiles_close(files);
            result =
                files->disk->ops->open(files->disk, text.text, FILE_READ_ONLY | flags, &handle);
        }
        if (result < 0)
            return result;
        file = xmalloc(sizeof(*file));
        *file = (struct oldfile){.file = handle, .name = name, .references = 1};
        treap_insert(&files->open, &file->node, name_key(&file->name));
        files->open_count++;
    }
    list_append(&files->by_use, &file->link);
    *opened = file;
    return 0;
}

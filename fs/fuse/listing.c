#include "fs/fuse/listing.h"

#include <dirent.h>

#include "fs/fuse/cache.h"
#include "fs/fuse/notifier.h"

/* Entries are collected first, because how long they may be cached is known only at the end. */
struct listed_entry {
    struct fs_attr attr;
    uint64_t cookie;
    char name[FS_NAME_MAX + 1];
};

static size_t record_size(const struct mount_call *call, const char *name)
{
    size_t header = call->request.with_attrs ? FUSE_NAME_OFFSET_DIRENTPLUS : FUSE_NAME_OFFSET;
    return FUSE_DIRENT_ALIGN(header + strlen(name));
}

static bool collect(struct fs_request *request, const struct fs_entry *entry)
{
    struct mount_call *call = container_of(request, struct mount_call, request);
    size_t size = record_size(call, entry->name);
    if (size > call->size_limit)
        return false;
    call->size_limit -= size;
    struct listed_entry *listed =
        (struct listed_entry *)buffer_extend(&call->entries, sizeof(*listed));
    listed->attr = entry->attr;
    listed->cookie = entry->cookie;
    text_copy(listed->name, sizeof(listed->name), entry->name);
    return true;
}

static bool counts_as_lookup(const struct mount_call *call, const struct listed_entry *listed)
{
    return call->request.with_attrs && listed->attr.nlink > 0 && strcmp(listed->name, ".") != 0 &&
           strcmp(listed->name, "..") != 0;
}

static void reply_listing(struct mount_call *call)
{
    const struct listed_entry *entries = (struct listed_entry *)call->entries.data;
    size_t count = call->entries.size / sizeof(*entries);
    uint64_t cache_us = call->request.with_attrs ? call_cache_us(call) : 0;
    struct buffer answer = {0};
    for (size_t i = 0; i < count; i++) {
        const struct listed_entry *listed = &entries[i];
        size_t size = record_size(call, listed->name);
        uint8_t *record = memset(buffer_extend(&answer, size), 0, size);
        if (counts_as_lookup(call, listed))
            *(struct fuse_entry_out *)record =
                cache_entry(call->mount, call->request.file, listed->name, &listed->attr, cache_us);
        struct fuse_dirent *dirent =
            (struct fuse_dirent *)(record +
                                   (call->request.with_attrs ? sizeof(struct fuse_entry_out) : 0));
        dirent->ino = listed->attr.id;
        dirent->off = listed->cookie;
        dirent->namelen = strlen(listed->name);
        dirent->type = IFTODT(listed->attr.mode);
        memcpy(dirent->name, listed->name, dirent->namelen);
    }
    bool delivered = cache_reply(call, answer.data, answer.size, cache_us);
    bool late = cache_was_late(call, cache_us);
    for (size_t i = 0; i < count; i++) {
        if (!delivered && counts_as_lookup(call, &entries[i]))
            cache_forget(call->mount, entries[i].attr.id, 1);
        else if (late)
            notifier_attributes(call->mount->notifier, entries[i].attr.id);
    }
    buffer_free(&answer);
}

static void list_folder(fuse_req_t kernel, fuse_ino_t dir, size_t size, off_t cookie,
                        bool with_attrs)
{
    struct mount_call *call = call_for(kernel, FS_READDIR, reply_listing);
    call->size_limit = size;
    call->request.file = dir;
    call->request.offset = cookie;
    call->request.with_attrs = with_attrs;
    call->request.entry = collect;
    call_submit(call);
}

void op_readdir(fuse_req_t kernel, fuse_ino_t dir, size_t size, off_t cookie,
                struct fuse_file_info *info)
{
    (void)info;
    list_folder(kernel, dir, size, cookie, false);
}

void op_readdirplus(fuse_req_t kernel, fuse_ino_t dir, size_t size, off_t cookie,
                    struct fuse_file_info *info)
{
    (void)info;
    list_folder(kernel, dir, size, cookie, true);
}

#include "fs/fuse/cache.h"

#include <stdio.h>
#include <stdlib.h>

#include "fs/fuse/locks.h"
#include "fs/fuse/notifier.h"
#include "fs/sharing.h"

#define CACHED_NAMES_MAX 65536
#define NAME_NOTICES_MAX 65536
#define FILES_KEPT 100000
#define PRUNE_BATCH 256
/* An answer that takes longer than this to deliver counts as late. */
#define DELIVERY_US 100000
/* Any notice makes the kernel ignore the attributes that it is just fetching, and read on with the
 * old size. So the notice for mapped pages keeps clear of the read that tends to follow a change.
 */
#define PAGES_DELAY_MS 100
/* Each write is a round trip to two disks, so ask programs for large ones. */
#define PREFERRED_IO_SIZE (64 * KIB)
#define SECTOR_SIZE 512
#define US_PER_SECOND 1000000

/* The kernel cannot be told to drop all names, so we remember those that have yet to expire. */
struct cached_name {
    struct list link;
    uint64_t expired_ms;
    file_id dir;
    char name[];
};

static void prune_names(struct mount *mount, uint64_t now_ms)
{
    while (!list_empty(&mount->cached_names) &&
           container_of(mount->cached_names.next, struct cached_name, link)->expired_ms <= now_ms) {
        free(container_of(list_shift(&mount->cached_names), struct cached_name, link));
        mount->cached_name_count--;
    }
}

void cache_note_name(struct mount *mount, file_id dir, const char *name)
{
    uint64_t now_ms = host_now_ms(mount->host);
    prune_names(mount, now_ms);
    size_t size = strlen(name) + 1;
    struct cached_name *cached = xmalloc(sizeof(*cached) + size);
    /* The kernel starts to count only when the client next runs. */
    cached->expired_ms = now_ms + (uint64_t)4 * FS_CACHE_MS;
    cached->dir = dir;
    memcpy(cached->name, name, size);
    list_append(&mount->cached_names, &cached->link);
    mount->cached_name_count++;
}

struct fuse_attr_out cache_attr(const struct fs_attr *attr, uint64_t cache_us)
{
    return (struct fuse_attr_out){
        .attr_valid = cache_us / US_PER_SECOND,
        .attr_valid_nsec = cache_us % US_PER_SECOND * 1000,
        .attr =
            {
                .ino = attr->id,
                .size = attr->size,
                .blocks = howmany(attr->used_bytes, SECTOR_SIZE),
                .atime = attr->atime.tv_sec,
                .mtime = attr->mtime.tv_sec,
                .ctime = attr->ctime.tv_sec,
                .atimensec = attr->atime.tv_nsec,
                .mtimensec = attr->mtime.tv_nsec,
                .ctimensec = attr->ctime.tv_nsec,
                .mode = attr->mode,
                .nlink = attr->nlink,
                .uid = attr->uid,
                .gid = attr->gid,
                .rdev = attr->rdev,
                .blksize = PREFERRED_IO_SIZE,
            },
    };
}

/* Each file that the kernel knows costs memory here, and by itself it forgets only under pressure.
 * Some of a batch will be in use, so it names twice as many files as have come. */
static void bound_files(struct mount *mount)
{
    size_t kept = mount->config.files_kept != 0 ? mount->config.files_kept : FILES_KEPT;
    if (!mount->can_prune || mount->nodes.count <= kept ||
        ++mount->files_since_prune < PRUNE_BATCH / 2 ||
        notifier_backlog(mount->notifier) >= PRUNE_BATCH)
        return;
    mount->files_since_prune = 0;
    file_id files[PRUNE_BATCH];
    notifier_prune(mount->notifier, files, nodes_pick_closed(&mount->nodes, files, PRUNE_BATCH));
}

struct fuse_entry_out cache_entry(struct mount *mount, file_id dir, const char *name,
                                  const struct fs_attr *attr, uint64_t cache_us)
{
    struct fuse_attr_out out = cache_attr(attr, cache_us);
    struct fuse_entry_out entry = {.nodeid = attr->id,
                                   .attr_valid = out.attr_valid,
                                   .attr_valid_nsec = out.attr_valid_nsec,
                                   .attr = out.attr};
    struct mount_node *node = nodes_get(&mount->nodes, attr->id);
    if (node->lookups++ == 0)
        bound_files(mount);
    node->size = attr->size;
    prune_names(mount, host_now_ms(mount->host));
    /* Snapshots come and go by commands, of which no notice tells. */
    if (cache_us > 0 && dir != FILE_IN_SNAPSHOT && attr->id != FILE_IN_SNAPSHOT &&
        mount->cached_name_count < CACHED_NAMES_MAX) {
        cache_note_name(mount, dir, name);
        entry.entry_valid = out.attr_valid;
        entry.entry_valid_nsec = out.attr_valid_nsec;
    }
    return entry;
}

void cache_forget(struct mount *mount, file_id file, uint64_t lookups)
{
    struct mount_node *node = nodes_find(&mount->nodes, file);
    if (node == NULL || file == FS_ROOT)
        return;
    node->lookups -= MIN(lookups, node->lookups);
    if (node->lookups > 0)
        return;
    if (node->unlinked)
        loop_defer(mount->config.loop, &mount->release_task);
    locks_forget(mount, node);
    list_remove(&node->stale_link);
    nodes_remove(&mount->nodes, node);
}

bool cache_was_late(const struct mount_call *call, uint64_t cache_us)
{
    struct host *host = call->mount->host;
    uint64_t late_us = call->started_us + (uint64_t)call->request.cache_ms * 1000 + DELIVERY_US;
    return cache_us > 0 && host->now_us(host) > late_us;
}

bool cache_reply(struct mount_call *call, const void *answer, size_t size, uint64_t cache_us)
{
    if (fuse_reply_buf(call->kernel, answer, size) != 0)
        return false;
    if (cache_was_late(call, cache_us))
        notifier_attributes(call->mount->notifier, call->request.attr.id);
    return true;
}

static void on_release(struct task *task)
{
    struct fs *fs = container_of(task, struct mount, release_task)->config.fs;
    fs->released(fs);
}

static bool holds(struct fs_observer *observer, file_id file)
{
    struct mount_node *node =
        nodes_find(&container_of(observer, struct mount, observer)->nodes, file);
    if (node != NULL)
        node->unlinked = true;
    return node != NULL;
}

/* The next stat or read then asks us, and a new mtime or size makes the kernel drop the pages. */
static struct mount_node *drop_attributes(struct mount *mount, file_id file)
{
    struct mount_node *node = nodes_find(&mount->nodes, file);
    if (node != NULL) {
        node->changed_elsewhere = true;
        notifier_attributes(mount->notifier, file);
    }
    return node;
}

static void send_stale_pages(struct timer *timer)
{
    struct mount *mount = container_of(timer, struct mount, stale_timer);
    while (!list_empty(&mount->stale_nodes)) {
        struct mount_node *node =
            container_of(list_shift(&mount->stale_nodes), struct mount_node, stale_link);
        if (node->open_count > 0)
            notifier_pages(mount->notifier, node->file, node->stale_offset, node->stale_end,
                           &node->pages_notice);
    }
}

void cache_stale_pages(struct mount *mount, struct mount_node *node, uint64_t offset, uint64_t end)
{
    node->drop_at_open = true;
    if (node->open_count == 0)
        return;
    bool first = list_empty(&node->stale_link);
    node->stale_offset = first ? offset : MIN(node->stale_offset, offset);
    node->stale_end = first ? end : MAX(node->stale_end, end);
    if (first)
        list_append(&mount->stale_nodes, &node->stale_link);
    if (mount->stale_timer.due_us == 0)
        loop_timer_start(mount->config.loop, &mount->stale_timer, PAGES_DELAY_MS);
}

bool cache_open(struct mount *mount, file_id file)
{
    struct mount_node *node = nodes_find(&mount->nodes, file);
    if (node == NULL)
        return false;
    bool keep = !node->drop_at_open;
    node->drop_at_open = false;
    node->open_count++;
    return keep;
}

void cache_close(struct mount *mount, file_id file)
{
    struct mount_node *node = nodes_find(&mount->nodes, file);
    if (node != NULL && node->open_count > 0)
        node->open_count--;
}

static void drop_pages(struct mount *mount, struct mount_node *node,
                       const struct fs_request *request)
{
    uint64_t offset = MIN(request->offset, FILE_SIZE_MAX), end = UINT64_MAX;
    if (request->op == FS_WRITE && (request->flags & FS_APPEND))
        offset = request->before.size;
    else if (request->op == FS_WRITE)
        end = offset + request->data.size;
    else if (request->op == FS_FALLOCATE || request->op == FS_CLONE)
        end = offset + MIN(request->length, FILE_SIZE_MAX);
    else if (request->set & FS_SET_SIZE)
        offset = MIN(request->before.size, request->attr.size);
    else
        return;
    if (offset < end)
        cache_stale_pages(mount, node, offset, end);
}

static void drop_name(struct mount *mount, file_id dir, const char *name, bool gone)
{
    /* A name for which there is no room expires by itself. */
    if (nodes_find(&mount->nodes, dir) != NULL &&
        notifier_backlog(mount->notifier) < NAME_NOTICES_MAX)
        notifier_name(mount->notifier, dir, name, gone);
}

/* Names that do not exist are never cached, so a new one needs no notice. */
static void changed(struct fs_observer *observer, const struct fs_request *request)
{
    struct mount *mount = container_of(observer, struct mount, observer);
    if (request->origin == mount) {
        struct mount_node *own = nodes_find(&mount->nodes, request->attr.id);
        if (own != NULL)
            own->size = request->attr.size;
        return;
    }
    struct mount_node *node = drop_attributes(mount, request->attr.id);
    struct mount_node *replaced = drop_attributes(mount, request->replaced);
    drop_attributes(mount, request->dir);
    if (request->new_dir != request->dir)
        drop_attributes(mount, request->new_dir);

    if (replaced != NULL)
        drop_name(mount, request->new_dir, request->new_name, !(request->flags & RENAME_EXCHANGE));
    if (node == NULL)
        return;
    if (request->op == FS_UNLINK || request->op == FS_RMDIR || request->op == FS_RENAME)
        drop_name(mount, request->dir, request->name,
                  request->op != FS_RENAME || !S_ISDIR(request->attr.mode));
    else
        drop_pages(mount, node, request);
}

void mount_drop_caches(struct mount *mount, struct cache_drop *drop)
{
    prune_names(mount, host_now_ms(mount->host));
    list_each (link, &mount->cached_names) {
        struct cached_name *cached = container_of(link, struct cached_name, link);
        notifier_name(mount->notifier, cached->dir, cached->name, false);
    }
    prune_names(mount, UINT64_MAX);
    for (struct mount_node *node = NULL; (node = nodes_next(&mount->nodes, node)) != NULL;) {
        node->changed_elsewhere = true;
        notifier_pages(mount->notifier, node->file, 0, UINT64_MAX, &node->pages_notice);
    }
    drop->mark = notifier_mark(mount->notifier);
    list_append(&mount->drops, &drop->link);
}

/* One at a time, since `done` may stop the mount. */
static void finish_drop(struct task *task)
{
    struct mount *mount = container_of(task, struct mount, drop_task);
    if (list_empty(&mount->drops))
        return;
    struct cache_drop *drop = container_of(mount->drops.next, struct cache_drop, link);
    if (!notifier_reached(mount->notifier, drop->mark))
        return;
    list_remove(&drop->link);
    loop_defer(mount->config.loop, task);
    drop->done(drop);
}

static void on_progress(void *context)
{
    struct mount *mount = context;
    loop_defer(mount->config.loop, &mount->drop_task);
}

int cache_start(struct mount *mount, struct error *error)
{
    int result = notifier_start(mount->config.loop, mount->watch.fd, on_progress, mount,
                                &mount->notifier, error);
    if (result != 0)
        return result;
    list_init(&mount->cached_names);
    list_init(&mount->stale_nodes);
    list_init(&mount->drops);
    mount->stale_timer.fire = send_stale_pages;
    mount->release_task.run = on_release;
    mount->drop_task.run = finish_drop;
    mount->observer = (struct fs_observer){.holds = holds, .changed = changed};
    list_append(mount->config.fs->observers, &mount->observer.link);
    nodes_get(&mount->nodes, FS_ROOT);
    return 0;
}

void cache_stop(struct mount *mount)
{
    bool held = mount->release_task.queued;
    for (struct mount_node *node = NULL; (node = nodes_next(&mount->nodes, node)) != NULL;) {
        held |= node->unlinked;
        locks_forget(mount, node);
    }
    list_remove(&mount->observer.link);
    loop_timer_stop(mount->config.loop, &mount->stale_timer);
    loop_undefer(mount->config.loop, &mount->release_task);
    loop_undefer(mount->config.loop, &mount->drop_task);
    nodes_free(&mount->nodes);
    prune_names(mount, UINT64_MAX);
    if (held)
        on_release(&mount->release_task);
}

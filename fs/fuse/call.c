#include "fs/fuse/call.h"

#include <limits.h>
#include <stdlib.h>

#include "base/memory.h"

#define CALLS_MAX 1024
#define MESSAGES_MAX 96
#define OVERFLOW_BYTES_MAX (160 * MIB)
#define GATHERED_MAX 16
#define TIMER_MS 500
/* Programs do not expect EINTR from a file, so a signal ends only a wait that is longer than the
 * pause after the loss of the peer. */
#define INTERRUPT_AFTER_US 5000000

static void cancel_interrupted(struct mount *mount, uint64_t now_us)
{
    /* Ending one call may end others, so the search starts afresh each time. */
    for (struct list *link = mount->calls.next; link != &mount->calls;) {
        struct mount_call *call = container_of(link, struct mount_call, link);
        link = link->next;
        if (call->interrupted && call->request.cancellable &&
            now_us - call->started_us >= INTERRUPT_AFTER_US) {
            call->interrupted = false;
            mount->config.fs->cancel(mount->config.fs, &call->request);
            link = mount->calls.next;
        }
    }
}

static void trim_memory(struct mount *mount)
{
    size_t needed_size = MESSAGE_SIZE_MAX - FS_IO_MAX + mount->largest_transfer;
    mount->largest_transfer = 0;
    buffer_pool_trim(&mount->call_pool, sizeof(struct mount_call));
    buffer_pool_trim(&mount->message_pool, needed_size);
    if (mount->message != NULL)
        memory_shed(mount->message, MESSAGE_SIZE_MAX, needed_size);
}

static void on_timer(struct timer *timer)
{
    struct mount *mount = container_of(timer, struct mount, call_timer);
    cancel_interrupted(mount, mount->host->now_us(mount->host));
    trim_memory(mount);
    if (!list_empty(&mount->calls) || mount->call_pool.spare != NULL ||
        mount->message_pool.spare != NULL)
        loop_timer_start(mount->config.loop, timer, TIMER_MS);
}

void calls_init(struct mount *mount)
{
    list_init(&mount->calls);
    list_init(&mount->gathered);
    mount->call_pool.block_size = sizeof(struct mount_call);
    mount->message_pool.block_size = MESSAGE_SIZE_MAX;
    mount->call_timer.fire = on_timer;
}

bool calls_make_room(struct mount *mount)
{
    if (mount->message == NULL)
        mount->message = buffer_pool_take(&mount->message_pool);
    return mount->call_pool.used < CALLS_MAX && mount->overflow_bytes < OVERFLOW_BYTES_MAX;
}

void calls_interrupt(struct mount *mount, uint64_t unique)
{
    list_each (link, &mount->calls) {
        struct mount_call *call = container_of(link, struct mount_call, link);
        call->interrupted |= call->unique == unique;
    }
    cancel_interrupted(mount, mount->host->now_us(mount->host));
}

void calls_abandon(struct mount *mount)
{
    loop_timer_stop(mount->config.loop, &mount->call_timer);
    list_each (link, &mount->calls) {
        struct mount_call *call = container_of(link, struct mount_call, link);
        fuse_reply_err(call->kernel, ENOTCONN);
        call->kernel = NULL;
    }
}

void calls_free(struct mount *mount)
{
    free(mount->message);
    buffer_pool_free(&mount->call_pool);
    buffer_pool_free(&mount->message_pool);
}

static int errno_for(const struct mount_call *call)
{
    switch (call->request.result) {
    case -EBADMSG:
    case -EUCLEAN:
    case -EAGAIN:
        return EIO;
    case -EEXIST:
        /* Another front end was quicker. This makes the kernel look the name up again, and check
         * the caller's right to open that file. */
        return (call->open_flags & (O_CREAT | O_EXCL)) == O_CREAT ? ESTALE : EEXIST;
    default:
        return -call->request.result;
    }
}

static void answer(struct mount_call *call)
{
    struct mount *mount = call->mount;
    if (call->kernel != NULL && call->request.result == 0)
        call->reply(call);
    else if (call->kernel != NULL)
        fuse_reply_err(call->kernel, errno_for(call));

    list_remove(&call->link);
    buffer_free(&call->entries);
    if (call->message != NULL)
        buffer_pool_give(&mount->message_pool, call->message);
    free(call->overflow);
    mount->overflow_bytes -= call->overflow_size;
    buffer_pool_give(&mount->call_pool, call);
    mount_call_ended(mount);
}

void calls_answer_gathered(struct mount *mount)
{
    for (; mount->gathered_count > 0; mount->gathered_count--)
        answer(container_of(list_shift(&mount->gathered), struct mount_call, request.link));
}

static void on_done(struct fs_request *request)
{
    struct mount_call *call = container_of(request, struct mount_call, request);
    struct mount *mount = call->mount;
    if (!mount->gathering || request->op != FS_READ || request->out != call->data) {
        answer(call);
        return;
    }
    list_append(&mount->gathered, &request->link);
    if (++mount->gathered_count == GATHERED_MAX)
        calls_answer_gathered(mount);
}

/* The kernel names only the caller's main group. The others are read from /proc. */
static bool is_member(const struct fs_request *request, uint32_t gid)
{
    const struct mount_call *call = container_of(request, struct mount_call, request);
    if (call->kernel == NULL)
        return false;
    gid_t *groups = xmalloc(NGROUPS_MAX * sizeof(*groups));
    int count = fuse_req_getgroups(call->kernel, NGROUPS_MAX, groups);
    bool found = false;
    for (int i = 0; i < MIN(count, NGROUPS_MAX); i++)
        found |= groups[i] == gid;
    free(groups);
    return found;
}

struct mount_call *call_for(fuse_req_t kernel, enum fs_op op,
                            void (*reply)(struct mount_call *call))
{
    struct mount *mount = fuse_req_userdata(kernel);
    struct mount_call *call = buffer_pool_take(&mount->call_pool);
    memset(call, 0, offsetof(struct mount_call, names));
    call->mount = mount;
    call->kernel = kernel;
    call->unique = mount->header.unique;
    call->started_us = mount->host->now_us(mount->host);
    call->reply = reply;
    call->request.op = op;
    call->request.caller.uid = mount->header.uid;
    call->request.caller.gid = mount->header.gid;
    call->request.caller.permitted = true;
    call->request.is_member = is_member;
    call->request.origin = mount;
    call->request.done = on_done;
    list_append(&mount->calls, &call->link);
    if (mount->call_timer.due_us == 0)
        loop_timer_start(mount->config.loop, &mount->call_timer, TIMER_MS);
    return call;
}

void call_set_name(struct mount_call *call, file_id dir, const char *name)
{
    text_copy(call->names[0], sizeof(call->names[0]), name);
    call->request.dir = dir;
    call->request.name = call->names[0];
}

void call_set_new_name(struct mount_call *call, file_id dir, const char *name)
{
    text_copy(call->names[1], sizeof(call->names[1]), name);
    call->request.new_dir = dir;
    call->request.new_name = call->names[1];
}

static uint8_t *take_room(struct mount_call *call, size_t size)
{
    struct mount *mount = call->mount;
    if (size <= sizeof(call->data))
        return call->data;
    mount->largest_transfer = MAX(mount->largest_transfer, size);
    if (mount->message_pool.used < MESSAGES_MAX) {
        call->message = mount->message;
        mount->message = NULL;
        return call->message;
    }
    mount->overflow_bytes += size;
    call->overflow_size = size;
    call->overflow = xmalloc(size);
    return call->overflow;
}

void call_set_data(struct mount_call *call, const void *data, size_t size)
{
    const uint8_t *message = call->mount->message;
    uint8_t *room = take_room(call, size);
    if (room != message)
        data = memcpy(room, data, size);
    call->request.data = (struct bytes){data, size};
}

void call_set_out(struct mount_call *call, size_t size)
{
    call->request.out_size = MIN(size, FS_IO_MAX);
    call->request.out = take_room(call, call->request.out_size);
}

void call_submit(struct mount_call *call)
{
    struct fs *fs = call->mount->config.fs;
    fs->submit(fs, &call->request);
}

uint64_t call_cache_us(const struct mount_call *call)
{
    /* The answer was made at some time after the call started, so counting from there is safe. */
    struct host *host = call->mount->host;
    uint64_t end_us = call->started_us + (uint64_t)call->request.cache_ms * 1000;
    uint64_t now_us = host->now_us(host);
    return end_us > now_us ? end_us - now_us : 0;
}

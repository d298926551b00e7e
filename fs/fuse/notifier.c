#include "fs/fuse/notifier.h"

#include <linux/fuse.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/log.h"

/* Debian 12's headers lack this notice. The FileIds follow its head. */
#define NOTIFY_PRUNE 9
struct prune {
    uint32_t count, unused[3];
    file_id files[];
};

struct notice {
    enum {
        NOTICE_PAGES,
        NOTICE_NAME,
        NOTICE_PRUNE,
        NOTICE_MARK
    } kind;
    file_id file;
    uint64_t offset, end;
    char *name;
    bool gone;
    struct prune *prune;
};

struct notifier {
    struct loop *loop;
    int device;
    struct watch watch;
    void (*progressed)(void *context);
    void *context;
    pthread_t thread;
    atomic_bool stopping;
    _Atomic uint64_t reached;

    pthread_mutex_t mutex;
    pthread_cond_t wake;
    /* Notices are numbered from one. `waiting` holds those after the first `taken`. */
    struct buffer waiting;
    uint64_t taken;
};

static size_t count_of(const struct buffer *notices)
{
    return notices->size / sizeof(struct notice);
}

static struct notice *notice_at(const struct buffer *notices, size_t index)
{
    return (struct notice *)notices->data + index;
}

static void free_notices(struct buffer *notices)
{
    for (size_t i = 0; i < count_of(notices); i++) {
        free(notice_at(notices, i)->name);
        free(notice_at(notices, i)->prune);
    }
    buffer_free(notices);
}

static void send_notice(int device, int code, void *body, size_t size, char *name)
{
    size_t name_size = name != NULL ? strlen(name) + 1 : 0;
    struct fuse_out_header header = {.len = sizeof(header) + size + name_size, .error = code};
    struct iovec parts[] = {{&header, sizeof(header)}, {body, size}, {name, name_size}};
    /* These say that the kernel no longer has the file, or the mount. */
    if (writev(device, parts, ARRAY_SIZE(parts)) < 0 && errno != ENOENT && errno != ENOTDIR &&
        errno != ENODEV)
        log_warn("cannot drop the kernel's cache: %s", strerror(errno));
}

static void send_inode_notice(int device, file_id file, int64_t offset, int64_t length)
{
    struct fuse_notify_inval_inode_out out = {.ino = file, .off = offset, .len = length};
    send_notice(device, FUSE_NOTIFY_INVAL_INODE, &out, sizeof(out), NULL);
}

static void carry_out(struct notifier *notifier, const struct notice *notice, uint64_t number)
{
    if (notice->kind == NOTICE_PAGES) {
        int64_t length = notice->end > FILE_SIZE_MAX ? 0 : (int64_t)(notice->end - notice->offset);
        send_inode_notice(notifier->device, notice->file, (int64_t)notice->offset, length);
    } else if (notice->kind == NOTICE_NAME) {
        struct fuse_notify_inval_entry_out out = {.parent = notice->file,
                                                  .namelen = strlen(notice->name),
                                                  .flags = notice->gone ? 0 : FUSE_EXPIRE_ONLY};
        send_notice(notifier->device, FUSE_NOTIFY_INVAL_ENTRY, &out, sizeof(out), notice->name);
    } else if (notice->kind == NOTICE_PRUNE) {
        send_notice(notifier->device, NOTIFY_PRUNE, notice->prune,
                    sizeof(struct prune) + notice->prune->count * sizeof(file_id), NULL);
    } else {
        notifier->reached = number;
        eventfd_write(notifier->watch.fd, 1);
    }
}

static void *run(void *argument)
{
    struct notifier *notifier = argument;
    while (!notifier->stopping) {
        pthread_mutex_lock(&notifier->mutex);
        while (notifier->waiting.size == 0 && !notifier->stopping)
            pthread_cond_wait(&notifier->wake, &notifier->mutex);
        struct buffer batch = notifier->waiting;
        uint64_t first = notifier->taken + 1;
        notifier->waiting = (struct buffer){0};
        notifier->taken += count_of(&batch);
        pthread_mutex_unlock(&notifier->mutex);

        for (size_t i = 0; i < count_of(&batch) && !notifier->stopping; i++)
            carry_out(notifier, notice_at(&batch, i), first + i);
        free_notices(&batch);
    }
    return NULL;
}

static void on_progress(struct watch *watch, uint32_t events)
{
    (void)events;
    struct notifier *notifier = container_of(watch, struct notifier, watch);
    eventfd_t count;
    if (eventfd_read(watch->fd, &count) == 0)
        notifier->progressed(notifier->context);
}

static void destroy(struct notifier *notifier)
{
    if (notifier->watch.fd >= 0) {
        loop_watch(notifier->loop, &notifier->watch, 0);
        close(notifier->watch.fd);
    }
    free_notices(&notifier->waiting);
    pthread_cond_destroy(&notifier->wake);
    pthread_mutex_destroy(&notifier->mutex);
    free(notifier);
}

int notifier_start(struct loop *loop, int device, void (*progressed)(void *context), void *context,
                   struct notifier **started, struct error *error)
{
    struct notifier *notifier = xzalloc(sizeof(*notifier));
    notifier->loop = loop;
    notifier->device = device;
    notifier->progressed = progressed;
    notifier->context = context;
    pthread_mutex_init(&notifier->mutex, NULL);
    pthread_cond_init(&notifier->wake, NULL);
    notifier->watch =
        (struct watch){.fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), .ready = on_progress};

    int result = notifier->watch.fd < 0 ? -errno : loop_watch(loop, &notifier->watch, EPOLLIN);
    if (result == 0)
        result = -pthread_create(&notifier->thread, NULL, run, notifier);
    if (result != 0) {
        destroy(notifier);
        return error_system(error, result,
                            "cannot start the thread that drops the kernel's caches");
    }
    pthread_setname_np(notifier->thread, "fuse-notify");
    *started = notifier;
    return 0;
}

bool notifier_try_stop(struct notifier *notifier)
{
    pthread_mutex_lock(&notifier->mutex);
    notifier->stopping = true;
    pthread_cond_signal(&notifier->wake);
    pthread_mutex_unlock(&notifier->mutex);
    if (pthread_tryjoin_np(notifier->thread, NULL) != 0)
        return false;
    destroy(notifier);
    return true;
}

/* Returns the notice's number. If notice `same` still waits, that is widened instead. */
static uint64_t add(struct notifier *notifier, const struct notice *notice, uint64_t same)
{
    pthread_mutex_lock(&notifier->mutex);
    if (same > notifier->taken) {
        struct notice *earlier = notice_at(&notifier->waiting, same - notifier->taken - 1);
        earlier->offset = MIN(earlier->offset, notice->offset);
        earlier->end = MAX(earlier->end, notice->end);
    } else {
        put_raw(&notifier->waiting, notice, sizeof(*notice));
        same = notifier->taken + count_of(&notifier->waiting);
        pthread_cond_signal(&notifier->wake);
    }
    pthread_mutex_unlock(&notifier->mutex);
    return same;
}

void notifier_attributes(struct notifier *notifier, file_id file)
{
    send_inode_notice(notifier->device, file, -1, 0);
}

void notifier_pages(struct notifier *notifier, file_id file, uint64_t offset, uint64_t end,
                    uint64_t *notice)
{
    *notice =
        add(notifier,
            &(struct notice){.kind = NOTICE_PAGES, .file = file, .offset = offset, .end = end},
            *notice);
}

void notifier_name(struct notifier *notifier, file_id dir, const char *name, bool gone)
{
    add(notifier,
        &(struct notice){.kind = NOTICE_NAME, .file = dir, .name = xstrdup(name), .gone = gone}, 0);
}

void notifier_prune(struct notifier *notifier, const file_id *files, size_t count)
{
    struct prune *prune = xzalloc(sizeof(*prune) + count * sizeof(file_id));
    prune->count = count;
    memcpy(prune->files, files, count * sizeof(file_id));
    add(notifier, &(struct notice){.kind = NOTICE_PRUNE, .prune = prune}, 0);
}

size_t notifier_backlog(struct notifier *notifier)
{
    pthread_mutex_lock(&notifier->mutex);
    size_t count = count_of(&notifier->waiting);
    pthread_mutex_unlock(&notifier->mutex);
    return count;
}

uint64_t notifier_mark(struct notifier *notifier)
{
    return add(notifier, &(struct notice){.kind = NOTICE_MARK}, 0);
}

bool notifier_reached(struct notifier *notifier, uint64_t mark)
{
    return notifier->reached >= mark;
}

#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/fuse/cache.h"
#include "fs/fuse/locks.h"
#include "fs/fuse/message.h"
#include "fs/fuse/notifier.h"

/* The requests of one round share a log flush. More would hold up the loop's other work. */
#define MESSAGES_PER_ROUND 64

/* What libfuse last complained of while this thread was mounting. */
static _Thread_local struct error *complaint;

static void on_libfuse_log(enum fuse_log_level level, const char *format, va_list arguments)
{
    char text[ERROR_TEXT_SIZE];
    vsnprintf(text, sizeof(text), format, arguments);
    text[strcspn(text, "\n")] = '\0';
    if (complaint != NULL)
        error_set(complaint, 0, "%s", text);
    else if (level <= FUSE_LOG_WARNING)
        log_warn("%s", text);
}

static void take_libfuse_log(void)
{
    fuse_set_log_func(on_libfuse_log);
}

static void read_messages(struct mount *mount)
{
    struct watch *watch = &mount->watch;
    for (unsigned count = 0; count < MESSAGES_PER_ROUND; count++) {
        if (!calls_make_room(mount)) {
            loop_watch(mount->config.loop, watch, 0);
            return;
        }
        ssize_t size = read(watch->fd, mount->message, MESSAGE_SIZE_MAX);
        if (size >= (ssize_t)sizeof(struct fuse_in_header)) {
            message_dispatch(mount, size);
        } else if (size < 0 && errno == EAGAIN) {
            return;
        } else if (size >= 0 || (errno != EINTR && errno != ENOENT)) {
            mount->lost = true;
            loop_watch(mount->config.loop, watch, 0);
            if (mount->config.lost != NULL)
                mount->config.lost(mount->config.context);
            return;
        }
    }
}

static void on_readable(struct watch *watch, uint32_t events)
{
    (void)events;
    struct mount *mount = container_of(watch, struct mount, watch);
    mount->gathering = true;
    read_messages(mount);
    mount->gathering = false;
    calls_answer_gathered(mount);
}

static void mount_free(struct mount *mount)
{
    calls_free(mount);
    free((char *)mount->config.path);
    free(mount);
}

void mount_call_ended(struct mount *mount)
{
    if (mount->session == NULL && list_empty(&mount->calls))
        mount_free(mount);
    else if (mount->session != NULL && !mount->lost && mount->watch.events == 0)
        loop_watch(mount->config.loop, &mount->watch, EPOLLIN);
}

static bool try_mount(struct mount *mount, bool for_all_users)
{
    char *options = NULL, source[FS_NAME_MAX];
    snprintf(source, sizeof(source), "fsname=%s", mount->config.name);
    if (fuse_opt_add_opt(&options, "subtype=replicafs,default_permissions,noatime") != 0 ||
        fuse_opt_add_opt_escaped(&options, source) != 0 ||
        (for_all_users && fuse_opt_add_opt(&options, "allow_other") != 0)) {
        free(options);
        return false;
    }
    char *words[] = {"replicad", "-o", options, NULL};
    struct fuse_args arguments = FUSE_ARGS_INIT(ARRAY_SIZE(words) - 1, words);
    mount->session =
        fuse_session_new(&arguments, &mount_operations, sizeof(mount_operations), mount);
    fuse_opt_free_args(&arguments);
    free(options);
    if (mount->session != NULL && fuse_session_mount(mount->session, mount->config.path) != 0) {
        fuse_session_destroy(mount->session);
        mount->session = NULL;
    }
    return mount->session != NULL;
}

static int attach(struct mount *mount, struct error *error)
{
    const char *path = mount->config.path;
    /* fusermount3 wants a folder that its user can write. */
    bool made = mkdir(path, S_IRWXU) == 0;
    if (!made && errno != EEXIST)
        return error_system(error, -errno, "cannot make the mount point %s", path);
    int folder = made ? open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC) : -1;

    struct error cause = {"mounting needs root, or fusermount3 from the package fuse3"};
    complaint = &cause;
    if (!try_mount(mount, true) && geteuid() != 0 && try_mount(mount, false))
        log_warn(
            "only this user can use %s: add user_allow_other to /etc/fuse.conf to let others in",
            path);
    complaint = NULL;

    /* After a power cut the bare folder is there until the daemon starts. */
    if (folder >= 0) {
        fchmod(folder, S_IRUSR | S_IXUSR);
        close(folder);
    }
    if (mount->session == NULL)
        return error_set(error, -EPERM, "cannot mount %s: %s", path, cause.text);
    mount->watch = (struct watch){.fd = fuse_session_fd(mount->session), .ready = on_readable};
    return 0;
}

/* Closing the device is what aborts the connection. */
static void detach(struct mount *mount)
{
    struct error error;
    if (mount->session != NULL) {
        loop_watch(mount->config.loop, &mount->watch, 0);
        fuse_session_unmount(mount->session);
        fuse_session_destroy(mount->session);
        mount->session = NULL;
    }
    if (mount_clear(mount->config.path, &error) != 0)
        log_warn("%s", error.text);
}

int mount_start(const struct mount_config *config, struct mount **started, struct error *error)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, take_libfuse_log);
    int result = mount_clear(config->path, error);
    if (result == 0)
        result = mount_check(error);
    if (result != 0)
        return result;

    struct mount *mount = xzalloc(sizeof(*mount));
    mount->config = *config;
    mount->config.path = xstrdup(config->path);
    mount->host = loop_host(config->loop);
    list_init(&mount->lock_calls);
    calls_init(mount);
    result = attach(mount, error);
    if (result == 0) {
        result = fcntl(mount->watch.fd, F_SETFL, O_NONBLOCK) != 0
                     ? -errno
                     : loop_watch(config->loop, &mount->watch, EPOLLIN);
        result = result != 0
                     ? error_system(error, result, "cannot watch the mount at %s", config->path)
                     : cache_start(mount, error);
    }
    if (result != 0) {
        detach(mount);
        mount_free(mount);
        return result;
    }
    *started = mount;
    return 0;
}

/* The notifier keeps the device open while it waits for a client, who may be waiting for us. */
static void stop_notifier(struct mount *mount)
{
    struct fuse_in_header *message = xmalloc(MESSAGE_SIZE_MAX);
    while (!notifier_try_stop(mount->notifier)) {
        if (read(mount->watch.fd, message, MESSAGE_SIZE_MAX) >= (ssize_t)sizeof(*message))
            message_refuse(mount->watch.fd, message);
        else
            poll(NULL, 0, 1);
    }
    free(message);
}

void mount_stop(struct mount *mount)
{
    struct list drops;
    list_init(&drops);
    list_splice(&drops, &mount->drops);
    calls_abandon(mount);
    locks_abandon(mount);
    cache_stop(mount);
    stop_notifier(mount);
    detach(mount);
    mount_call_ended(mount);
    while (!list_empty(&drops)) {
        struct cache_drop *drop = container_of(list_shift(&drops), struct cache_drop, link);
        drop->done(drop);
    }
}

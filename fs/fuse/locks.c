#include "fs/fuse/locks.h"

#include <stdlib.h>
#include <sys/file.h>

#include "fs/lock.h"

/* An owner that has locked a file through a handle. The kernel does not say whose locks go with the
 * last close of a handle, as open file description locks must. */
struct locker {
    struct list link;
    uint64_t handle, owner;
    bool flock;
};

/* It may wait for hours, so it does not count among the calls in flight. */
struct mount_lock_call {
    struct lock_request request;
    struct mount *mount; /* NULL if nobody waits for the answer */
    fuse_req_t kernel;
    uint64_t unique, handle;
    struct list link;
};

static void note_locker(struct mount_lock_call *call)
{
    const struct lock *lock = &call->request.lock;
    struct mount_node *node = nodes_find(&call->mount->nodes, lock->file);
    if (node == NULL)
        return;
    list_each (link, &node->lockers) {
        struct locker *locker = container_of(link, struct locker, link);
        if (locker->handle == call->handle && locker->owner == lock->owner.id &&
            locker->flock == lock->owner.flock)
            return;
    }
    struct locker *locker = xmalloc(sizeof(*locker));
    *locker = (struct locker){
        .handle = call->handle, .owner = lock->owner.id, .flock = lock->owner.flock};
    list_append(&node->lockers, &locker->link);
}

static void reply_conflict(fuse_req_t kernel, const struct lock *conflict)
{
    struct flock range = {.l_type = F_UNLCK};
    if (conflict->type != LOCK_TYPE_NONE) {
        range.l_type = conflict->type == LOCK_TYPE_SHARED ? F_RDLCK : F_WRLCK;
        range.l_start = (off_t)MIN(conflict->first, INT64_MAX);
        range.l_len =
            conflict->last >= INT64_MAX ? 0 : (off_t)(conflict->last - conflict->first + 1);
        range.l_pid = lock_is_remote(conflict) ? 0 : (pid_t)conflict->owner.pid;
    }
    fuse_reply_lock(kernel, &range);
}

static void on_done(struct lock_request *request)
{
    struct mount_lock_call *call = container_of(request, struct mount_lock_call, request);
    if (call->mount != NULL) {
        list_remove(&call->link);
        if (request->result == 0 && request->op == LOCK_OP_SET &&
            request->lock.type != LOCK_TYPE_NONE)
            note_locker(call);
        if (request->result == 0 && request->op == LOCK_OP_TEST)
            reply_conflict(call->kernel, &request->conflict);
        else
            fuse_reply_err(call->kernel, -request->result);
    }
    free(call);
}

/* Sets no lock on the whole file, until the caller says otherwise. `kernel` may be NULL. */
static struct mount_lock_call *lock_call_new(struct mount *mount, fuse_req_t kernel, file_id file,
                                             uint64_t owner)
{
    struct mount_lock_call *call = xzalloc(sizeof(*call));
    call->request.op = LOCK_OP_SET;
    call->request.lock = (struct lock){.file = file, .last = LOCK_TO_END, .owner.id = owner};
    call->request.done = on_done;
    if (kernel != NULL) {
        call->mount = mount;
        call->kernel = kernel;
        call->unique = mount->header.unique;
        list_append(&mount->lock_calls, &call->link);
    }
    return call;
}

static void submit_range(fuse_req_t kernel, fuse_ino_t file, const struct fuse_file_info *info,
                         const struct flock *range, enum lock_op op, bool wait)
{
    struct mount *mount = fuse_req_userdata(kernel);
    struct mount_lock_call *call = lock_call_new(mount, kernel, file, info->lock_owner);
    struct lock *lock = &call->request.lock;
    call->handle = info->fh;
    call->request.op = op;
    call->request.wait = wait;
    lock->first = range->l_start;
    lock->last = range->l_len == 0 ? LOCK_TO_END : lock->first + range->l_len - 1;
    lock->owner.pid = range->l_pid;
    if (range->l_type != F_UNLCK)
        lock->type = range->l_type == F_RDLCK ? LOCK_TYPE_SHARED : LOCK_TYPE_EXCLUSIVE;
    lock_submit(mount->config.locks, &call->request);
}

void op_getlk(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, struct flock *range)
{
    submit_range(kernel, file, info, range, LOCK_OP_TEST, false);
}

void op_setlk(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, struct flock *range,
              int wait)
{
    submit_range(kernel, file, info, range, LOCK_OP_SET, wait);
}

static void unlock(struct mount *mount, fuse_req_t kernel, file_id file, uint64_t owner, bool flock)
{
    struct mount_lock_call *call = lock_call_new(mount, kernel, file, owner);
    call->request.lock.owner.flock = flock;
    lock_submit(mount->config.locks, &call->request);
}

void op_flock(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, int operation)
{
    struct mount *mount = fuse_req_userdata(kernel);
    struct mount_lock_call *call = lock_call_new(mount, kernel, file, info->lock_owner);
    struct lock *lock = &call->request.lock;
    call->handle = info->fh;
    call->request.wait = !(operation & LOCK_NB);
    lock->owner.flock = true;
    lock->owner.pid = mount->header.pid;
    if (!(operation & LOCK_UN))
        lock->type = operation & LOCK_SH ? LOCK_TYPE_SHARED : LOCK_TYPE_EXCLUSIVE;
    lock_submit(mount->config.locks, &call->request);
}

void op_flush(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
    struct mount *mount = fuse_req_userdata(kernel);
    struct mount_node *node = nodes_find(&mount->nodes, file);
    bool locked = false;
    if (node != NULL) {
        list_each (link, &node->lockers) {
            struct locker *locker = container_of(link, struct locker, link);
            if (!locker->flock && locker->owner == info->lock_owner) {
                list_remove(link);
                free(locker);
                locked = true;
            }
        }
    }
    if (locked)
        unlock(mount, kernel, file, info->lock_owner, false);
    else /* ENOSYS stops the kernel from asking again. */
        fuse_reply_err(kernel, mount->config.locks != NULL ? 0 : ENOSYS);
}

static void unlock_all(struct mount *mount, file_id file, struct list *lockers)
{
    while (!list_empty(lockers)) {
        struct locker *locker = container_of(list_shift(lockers), struct locker, link);
        unlock(mount, NULL, file, locker->owner, locker->flock);
        free(locker);
    }
}

void locks_close(struct mount *mount, file_id file, uint64_t handle)
{
    struct mount_node *node = nodes_find(&mount->nodes, file);
    struct list closed;
    list_init(&closed);
    if (node != NULL) {
        list_each (link, &node->lockers) {
            if (container_of(link, struct locker, link)->handle == handle) {
                list_remove(link);
                list_append(&closed, link);
            }
        }
    }
    unlock_all(mount, file, &closed);
}

void locks_forget(struct mount *mount, struct mount_node *node)
{
    unlock_all(mount, node->file, &node->lockers);
}

void locks_interrupt(struct mount *mount, uint64_t unique)
{
    list_each (link, &mount->lock_calls) {
        struct mount_lock_call *call = container_of(link, struct mount_lock_call, link);
        if (call->unique == unique && call->request.lock.type != LOCK_TYPE_NONE) {
            lock_cancel(mount->config.locks, &call->request);
            return;
        }
    }
}

void locks_abandon(struct mount *mount)
{
    while (!list_empty(&mount->lock_calls)) {
        struct mount_lock_call *call =
            container_of(list_shift(&mount->lock_calls), struct mount_lock_call, link);
        fuse_reply_err(call->kernel, ENOTCONN);
        call->mount = NULL;
        if (call->request.lock.type != LOCK_TYPE_NONE)
            lock_cancel(mount->config.locks, &call->request);
    }
}

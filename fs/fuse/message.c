/* libfuse 3.14 cannot ask for the kernel's newer features, and drops the flags that come with them.
 * So the handshake and those flags are handled here, before libfuse sees a message. */
#include "fs/fuse/message.h"

#include <sys/uio.h>
#include <unistd.h>

#include "fs/fuse/call.h"
#include "fs/fuse/locks.h"

#ifndef FUSE_DIRECT_IO_ALLOW_MMAP
#define FUSE_DIRECT_IO_ALLOW_MMAP (1ULL << 36)
#endif

#define PROTOCOL_MINOR 38
/* Before Linux 6.9, allowing mmap with direct I/O makes the kernel send direct writes one by one.
 */
#define MMAP_MINOR 40
#define PRUNE_MINOR 45 /* Linux 6.18 */
/* Asynchronous direct I/O and readahead in flight. It is well above one guest's queue: past it, the
 * kernel would keep other guests waiting behind one that has a limit. */
#define BACKGROUND_MAX 768

/* No write-back cache: a write is durable when it returns. KILLPRIV_V2 spares each write a
 * getxattr, and AUTO_INVAL_DATA ties cached pages to the lifetime of the attributes. */
#define FEATURES                                                                           \
    (FUSE_ASYNC_READ | FUSE_ATOMIC_O_TRUNC | FUSE_EXPORT_SUPPORT | FUSE_BIG_WRITES |       \
     FUSE_DONT_MASK | FUSE_AUTO_INVAL_DATA | FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO | \
     FUSE_ASYNC_DIO | FUSE_PARALLEL_DIROPS | FUSE_POSIX_ACL | FUSE_MAX_PAGES |             \
     FUSE_HANDLE_KILLPRIV_V2 | FUSE_SETXATTR_EXT | FUSE_INIT_EXT | FUSE_DIRECT_IO_ALLOW_MMAP)

/* It fails only when the request or the connection has gone. */
static bool send_answer(int device, uint64_t unique, int error, void *body, size_t size)
{
    struct fuse_out_header header = {
        .len = sizeof(header) + size, .error = error, .unique = unique};
    struct iovec parts[] = {{&header, sizeof(header)}, {body, size}};
    return writev(device, parts, ARRAY_SIZE(parts)) >= 0;
}

void message_refuse(int device, const struct fuse_in_header *header)
{
    if (header->opcode != FUSE_FORGET && header->opcode != FUSE_BATCH_FORGET &&
        header->opcode != FUSE_INTERRUPT)
        send_answer(device, header->unique, -ENOTCONN, NULL, 0);
}

/* libfuse answers too, to set itself up. The kernel ignores the second answer. */
static void answer_init(struct mount *mount, const struct fuse_init_in *in)
{
    uint64_t offered = in->flags | (in->flags & FUSE_INIT_EXT ? (uint64_t)in->flags2 << 32 : 0);
    uint64_t locks = mount->config.locks != NULL ? FUSE_POSIX_LOCKS | FUSE_FLOCK_LOCKS : 0;
    mount->features = offered & (FEATURES | locks);
    if (in->minor < MMAP_MINOR)
        mount->features &= ~FUSE_DIRECT_IO_ALLOW_MMAP;
    mount->can_prune = in->minor >= PRUNE_MINOR;
    struct fuse_init_out out = {
        .major = FUSE_KERNEL_VERSION,
        .minor = MIN(in->minor, PROTOCOL_MINOR),
        .max_readahead = in->max_readahead,
        .flags = (uint32_t)mount->features,
        .flags2 = mount->features >> 32,
        .max_background = BACKGROUND_MAX,
        .congestion_threshold = BACKGROUND_MAX * 3 / 4,
        .max_write = FS_IO_MAX,
        .time_gran = 1,
        .max_pages = FS_IO_MAX / sysconf(_SC_PAGESIZE),
    };
    send_answer(mount->watch.fd, mount->header.unique, 0, &out, sizeof(out));
}

static bool kills_setid(const struct mount *mount, const void *body)
{
    switch (mount->header.opcode) {
    case FUSE_WRITE:
        return ((const struct fuse_write_in *)body)->write_flags & FUSE_WRITE_KILL_SUIDGID;
    case FUSE_SETATTR:
        return ((const struct fuse_setattr_in *)body)->valid & FATTR_KILL_SUIDGID;
    case FUSE_OPEN:
        return ((const struct fuse_open_in *)body)->open_flags & FUSE_OPEN_KILL_SUIDGID;
    case FUSE_SETXATTR:
        return (mount->features & FUSE_SETXATTR_EXT) &&
               (((const struct fuse_setxattr_in *)body)->setxattr_flags &
                FUSE_SETXATTR_ACL_KILL_SGID);
    default:
        return false;
    }
}

/* Cuts out the fields that libfuse does not expect. */
static void shorten_setxattr(struct fuse_buf *message)
{
    size_t extra = sizeof(struct fuse_setxattr_in) - FUSE_COMPAT_SETXATTR_IN_SIZE;
    struct fuse_in_header *header = memmove((uint8_t *)message->mem + extra, message->mem,
                                            sizeof(*header) + FUSE_COMPAT_SETXATTR_IN_SIZE);
    header->len -= extra;
    message->mem = header;
    message->size -= extra;
}

void message_dispatch(struct mount *mount, size_t size)
{
    struct fuse_buf message = {.mem = mount->message, .size = size};
    const void *body = mount->message + sizeof(mount->header);
    memcpy(&mount->header, mount->message, sizeof(mount->header));
    mount->message_flags = kills_setid(mount, body) ? FS_KILL_SETID : 0;

    if (mount->header.opcode == FUSE_INTERRUPT) {
        uint64_t unique = ((const struct fuse_interrupt_in *)body)->unique;
        calls_interrupt(mount, unique);
        locks_interrupt(mount, unique);
        return;
    }
    if (mount->header.opcode == FUSE_INIT)
        answer_init(mount, body);
    else if (mount->header.opcode == FUSE_SETXATTR && (mount->features & FUSE_SETXATTR_EXT))
        shorten_setxattr(&message);
    fuse_session_process_buf(mount->session, &message);
}

#include "base/direct.h"

#include <linux/aio_abi.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* A log on the same device waits behind one round. */
#define ROUND_WRITES 64
#define ROUND_BYTES MIB

struct round {
    uint8_t *data;
    size_t size, count;
    struct iocb writes[ROUND_WRITES];
};

int write_whole(int fd, const void *data, size_t size, uint64_t offset, int flags)
{
    for (size_t done = 0; done < size;) {
        struct iovec rest = {(uint8_t *)data + done, size - done};
        ssize_t count = pwritev2(fd, &rest, 1, (off_t)(offset + done), flags);
        if (count < 0 && errno == EINTR)
            continue;
        if (count <= 0)
            return count < 0 ? -errno : -EIO;
        done += count;
    }
    return 0;
}

static int write_alone(const struct round *round, const struct iocb *write)
{
    return write_whole((int)write->aio_fildes, round->data + write->aio_data, write->aio_nbytes,
                       write->aio_offset, 0);
}

/* Returns how many of the first writes the kernel has taken. */
static size_t submit(struct direct_writer *writer, struct round *round)
{
    if (round->count < 2 || writer->refused)
        return 0;
    if (writer->context == 0 && syscall(SYS_io_setup, ROUND_WRITES, &writer->context) < 0) {
        writer->refused = true;
        return 0;
    }
    struct iocb *writes[ROUND_WRITES];
    for (size_t i = 0; i < round->count; i++)
        writes[i] = &round->writes[i];
    long taken = syscall(SYS_io_submit, writer->context, round->count, writes);
    return MAX(taken, 0);
}

static int outcome_of(const struct round *round, const struct io_event *event)
{
    if (event->res < 0 && event->res != -EINTR && event->res != -EAGAIN)
        return (int)event->res;
    const struct iocb *write = round->writes;
    while (write->aio_data != event->data)
        write++;
    return (uint64_t)event->res == write->aio_nbytes ? 0 : write_alone(round, write);
}

/* A full disk may be tried again, so it must not hide a worse error. */
static int worse(int first, int second)
{
    return first == 0 || (second != 0 && (first == -ENOSPC || first == -EDQUOT)) ? second : first;
}

static int finish_round(struct direct_writer *writer, struct round *round)
{
    size_t taken = submit(writer, round);
    int result = 0;
    for (size_t i = taken; i < round->count && result == 0; i++)
        result = write_alone(round, &round->writes[i]);
    while (taken > 0) {
        struct io_event events[ROUND_WRITES];
        long count = syscall(SYS_io_getevents, writer->context, taken, taken, events, NULL);
        if (count < 0 && errno != EINTR) {
            /* This waits for the writes too. */
            direct_writer_close(writer);
            return -EIO;
        }
        for (long i = 0; i < count; i++, taken--)
            result = worse(result, outcome_of(round, &events[i]));
    }
    round->size = round->count = 0;
    return result;
}

/* Takes as much of the piece as fits, and returns that size. */
static size_t add(struct round *round, int fd, const uint8_t *data, size_t size, uint64_t offset)
{
    struct iocb *write = &round->writes[round->count - (round->count > 0)];
    bool joins = round->count > 0 && write->aio_offset + write->aio_nbytes == offset;
    if (round->size == ROUND_BYTES || (!joins && round->count == ROUND_WRITES))
        return 0;
    if (!joins) {
        write = &round->writes[round->count++];
        *write = (struct iocb){.aio_data = round->size,
                               .aio_lio_opcode = IOCB_CMD_PWRITE,
                               .aio_fildes = fd,
                               .aio_buf = (uintptr_t)(round->data + round->size),
                               .aio_offset = (int64_t)offset};
    }
    size = MIN(size, ROUND_BYTES - round->size);
    memcpy(round->data + round->size, data, size);
    write->aio_nbytes += size;
    round->size += size;
    return size;
}

int direct_write(struct direct_writer *writer, int fd, const struct write_piece *pieces,
                 size_t count)
{
    size_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += pieces[i].size;
    if (total == 0)
        return 0;
    void *memory = xmalloc(MIN(total, ROUND_BYTES) + DISK_ALIGNMENT);
    struct round round = {.data = disk_aligned(memory)};
    int result = 0;
    for (const struct write_piece *piece = pieces; piece < pieces + count; piece++) {
        for (size_t done = 0, size; done < piece->size && result == 0; done += size) {
            size = add(&round, fd, (const uint8_t *)piece->data + done, piece->size - done,
                       piece->offset + done);
            if (size == 0)
                result = finish_round(writer, &round);
        }
    }
    if (result == 0)
        result = finish_round(writer, &round);
    free(memory);
    return result;
}

void direct_writer_close(struct direct_writer *writer)
{
    if (writer->context != 0)
        syscall(SYS_io_destroy, writer->context);
    writer->context = 0;
}

/* Repeats one NFS call of any version at random offsets, with several in flight, on a connection
 * that it inherits. The call comes on standard input. Over NFS 4 the slots must be unused. Prints
 * the operations, the seconds, and the median and 99th percentile in microseconds. */
#include <endian.h>
#include <err.h>
#include <errno.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define DEPTH_MAX 64
#define RECORD_MAX ((1 << 20) + 4096)
#define SAMPLES_MAX (1 << 24)
#define SILENCE_MS 60000
#define XID_AT 4
#define STATUS_AT 28

static int server;
static size_t offset_at, sequence_at; /* the second is zero for NFSv3 */
static uint64_t block, blocks;
static uint8_t call[RECORD_MAX], reply[RECORD_MAX];
static size_t call_size, sent_size, received_size;
static uint32_t sequences[DEPTH_MAX], idle[DEPTH_MAX], idle_count;
static double began[DEPTH_MAX];
static float latencies[SAMPLES_MAX];
static size_t issued, completed;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void set_word(size_t at, uint32_t value)
{
    memcpy(call + at, &(uint32_t){htobe32(value)}, sizeof(value));
}

static uint32_t word_at(const uint8_t *bytes)
{
    uint32_t value;
    memcpy(&value, bytes, sizeof(value));
    return be32toh(value);
}

static void issue(void)
{
    uint32_t slot = idle[--idle_count];
    uint64_t offset = (uint64_t)random() % blocks * block;
    set_word(XID_AT, (uint32_t)(++issued * DEPTH_MAX + slot));
    set_word(offset_at, (uint32_t)(offset >> 32));
    set_word(offset_at + 4, (uint32_t)offset);
    if (sequence_at != 0) {
        set_word(sequence_at, ++sequences[slot]);
        set_word(sequence_at + 4, slot);
    }
    began[slot] = now();
    sent_size = 0;
}

static void send_calls(double deadline)
{
    while (sent_size < call_size || (idle_count > 0 && issued < SAMPLES_MAX && now() < deadline)) {
        if (sent_size == call_size)
            issue();
        ssize_t size = send(server, call + sent_size, call_size - sent_size, MSG_DONTWAIT);
        if (size < 0 && errno == EAGAIN)
            return;
        if (size < 0)
            err(1, "cannot send");
        sent_size += (size_t)size;
    }
}

static void take_replies(void)
{
    ssize_t size = recv(server, reply + received_size, RECORD_MAX - received_size, MSG_DONTWAIT);
    if (size == 0 || (size < 0 && errno != EAGAIN))
        errx(1, "the server has closed the connection");
    received_size += size > 0 ? (size_t)size : 0;
    const uint8_t *at = reply;
    for (size_t length;
         received_size >= 4 && (length = 4 + (word_at(at) & INT32_MAX)) <= received_size;
         at += length, received_size -= length) {
        if (length < STATUS_AT + 4 || word_at(at + STATUS_AT) != 0 || length + call_size < block)
            errx(1, "a call has failed, or moved too little");
        uint32_t slot = idle[idle_count++] = word_at(at + XID_AT) % DEPTH_MAX;
        latencies[completed++] = (float)((now() - began[slot]) * 1e6);
    }
    memmove(reply, at, received_size);
}

static int ascending(const void *left, const void *right)
{
    float a = *(const float *)left, b = *(const float *)right;
    return (a > b) - (a < b);
}

int main(int argc, char **argv)
{
    if (argc != 8)
        errx(2, "usage: rpc_load FD OFFSET_AT SEQUENCE_AT BLOCKS BYTES DEPTH SECONDS <CALL");
    server = (int)strtol(argv[1], NULL, 10);
    offset_at = strtoul(argv[2], NULL, 10);
    sequence_at = strtoul(argv[3], NULL, 10);
    blocks = strtoul(argv[4], NULL, 10);
    block = strtoul(argv[5], NULL, 10);
    size_t depth = strtoul(argv[6], NULL, 10);
    sent_size = call_size = fread(call, 1, sizeof(call), stdin);
    if (!blocks || !depth || depth > DEPTH_MAX || offset_at + 8 > call_size ||
        sequence_at + 8 > call_size)
        errx(2, "an argument is out of range");
    for (; idle_count < depth; idle_count++)
        idle[idle_count] = idle_count;

    double start = now(), deadline = start + strtod(argv[7], NULL);
    for (send_calls(deadline); completed < issued; send_calls(deadline)) {
        struct pollfd ready = {server, sent_size < call_size ? POLLIN | POLLOUT : POLLIN, 0};
        if (poll(&ready, 1, SILENCE_MS) != 1)
            errx(1, "the server stopped answering");
        take_replies();
    }
    double seconds = now() - start;

    qsort(latencies, completed, sizeof *latencies, ascending);
    printf("%zu %f %f %f\n", completed, seconds, latencies[completed / 2],
           latencies[completed * 99 / 100]);
    return 0;
}

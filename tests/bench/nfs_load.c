/* Random reads or stable writes to one file over NFSv3, with several in flight.
 * Prints the operations, the seconds, and the median and 99th percentile in microseconds. */
#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>

#include <nfsc/libnfs.h>

#define DEPTH_MAX 256
#define BLOCK_MAX (1 << 20)
#define SAMPLES_MAX (1 << 24)
#define SILENCE_MS 60000

static struct nfs_context *nfs;
static struct nfsfh *file;
static bool writing;
static uint64_t block, blocks;
static double deadline;
static char payload[BLOCK_MAX];
static float latencies[SAMPLES_MAX];
static size_t issued, completed;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void issue(double *began);

static void done(int status, struct nfs_context *context, void *data, void *slot)
{
    (void)data;
    double *began = slot;
    if (status != (int)block)
        errx(1, "a call returned %d: %s", status, nfs_get_error(context));
    latencies[completed++] = (float)((now() - *began) * 1e6);
    if (now() < deadline && issued < SAMPLES_MAX)
        issue(began);
}

static void issue(double *began)
{
    uint64_t offset = (uint64_t)random() % blocks * block;
    *began = now();
    issued++;
    if (writing ? nfs_pwrite_async(nfs, file, offset, block, payload, done, began)
                : nfs_pread_async(nfs, file, offset, block, done, began))
        errx(1, "cannot send: %s", nfs_get_error(nfs));
}

static void open_file(const char *text)
{
    struct nfs_stat_64 attributes;
    nfs = nfs_init_context();
    if (!nfs)
        errx(1, "out of memory");
    struct nfs_url *url = nfs_parse_url_full(nfs, text);
    /* O_SYNC makes every write FILE_SYNC. */
    if (!url || nfs_mount(nfs, url->server, url->path) ||
        nfs_open(nfs, url->file, O_RDWR | O_SYNC, &file) || nfs_fstat64(nfs, file, &attributes))
        errx(1, "cannot open %s: %s", text, nfs_get_error(nfs));
    nfs_destroy_url(url);
    blocks = attributes.nfs_size / block;
    if (!blocks)
        errx(1, "%s is smaller than one block", text);
}

static int ascending(const void *left, const void *right)
{
    float a = *(const float *)left, b = *(const float *)right;
    return (a > b) - (a < b);
}

int main(int argc, char **argv)
{
    static double slots[DEPTH_MAX];
    if (argc != 6)
        errx(2, "usage: nfs_load URL read|write BYTES DEPTH SECONDS");
    writing = strcmp(argv[2], "write") == 0;
    block = strtoul(argv[3], NULL, 10);
    size_t depth = strtoul(argv[4], NULL, 10);
    if (!block || block > BLOCK_MAX || !depth || depth > DEPTH_MAX)
        errx(2, "BYTES must be 1 to %d, and DEPTH 1 to %d", BLOCK_MAX, DEPTH_MAX);
    for (size_t i = 0; i < block; i++)
        payload[i] = (char)random();
    open_file(argv[1]);

    double began = now();
    deadline = began + strtod(argv[5], NULL);
    for (size_t i = 0; i < depth; i++)
        issue(&slots[i]);
    while (completed < issued) {
        struct pollfd socket = {.fd = nfs_get_fd(nfs), .events = (short)nfs_which_events(nfs)};
        if (poll(&socket, 1, SILENCE_MS) != 1 || nfs_service(nfs, socket.revents))
            errx(1, "the server stopped answering");
    }
    double seconds = now() - began;

    qsort(latencies, completed, sizeof *latencies, ascending);
    printf("%zu %f %f %f\n", completed, seconds, latencies[completed / 2],
           latencies[completed * 99 / 100]);
    return 0;
}

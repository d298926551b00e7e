/* For LD_PRELOAD: keeps the file that $HEAP_GAUGE names up to date with the bytes that malloc has
 * handed out. Unlike resident memory, that figure falls again after a burst. */
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#define INTERVAL_US 500000

static void *report(void *path)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    for (;;) {
        struct mallinfo2 heap = mallinfo2();
        size_t bytes = heap.uordblks + heap.hblkhd;
        if (pwrite(fd, &bytes, sizeof(bytes), 0) != sizeof(bytes))
            abort();
        usleep(INTERVAL_US);
    }
    return NULL;
}

/* The thread must not take the signals that the daemon waits for. */
__attribute__((constructor)) static void start(void)
{
    sigset_t all, earlier;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &earlier);
    if (pthread_create(&thread, NULL, report, getenv("HEAP_GAUGE")) != 0)
        abort();
    pthread_sigmask(SIG_SETMASK, &earlier, NULL);
}

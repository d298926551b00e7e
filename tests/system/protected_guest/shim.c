/* Preloaded into QEMU by the tests alone. Under emulation, QEMU 7.2's COLO wakes a processor and
 * waits for it without holding the mutex of that wait, and so soon hangs. The
 * caller loops, so its wait can return at once. The processor may have missed the wake-up, for want
 * of the same mutex, so that is repeated. */
#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

static int (*real_wait)(pthread_cond_t *, pthread_mutex_t *);
static int (*real_broadcast)(pthread_cond_t *);
static _Thread_local pthread_cond_t *last_woken;

__attribute__((constructor)) static void find_real_functions(void)
{
    real_wait = (int (*)(pthread_cond_t *, pthread_mutex_t *))dlsym(RTLD_NEXT, "pthread_cond_wait");
    real_broadcast = (int (*)(pthread_cond_t *))dlsym(RTLD_NEXT, "pthread_cond_broadcast");
}

int pthread_cond_broadcast(pthread_cond_t *cond)
{
    last_woken = cond;
    return real_broadcast(cond);
}

int pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *mutex)
{
    if (mutex->__data.__owner == gettid())
        return real_wait(cond, mutex);
    if (last_woken != NULL)
        real_broadcast(last_woken);
    usleep(50);
    return 0;
}

#include "fs/store/guard.h"

#include <pthread.h>
#include <setjmp.h>
#include <signal.h>

#include "base/util.h"

static const int faults[] = {SIGBUS, SIGSEGV, SIGFPE};
static struct sigaction earlier[ARRAY_SIZE(faults)];
static __thread sigjmp_buf *volatile way_out;
static __thread bool thread_ready;

void guard_trip(void)
{
    if (way_out != NULL)
        siglongjmp(*way_out, 1);
}

static void on_fault(int number, siginfo_t *info, void *context)
{
    (void)context;
    bool sent = info->si_code <= 0;
    if (!sent)
        guard_trip();
    /* A real fault happens again on return, and then meets the earlier handler. */
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        if (faults[i] == number)
            sigaction(number, &earlier[i], NULL);
    if (sent)
        raise(number);
}

static void install(void)
{
    /* SA_NODEFER leaves the signal mask alone, so entering the guard needs no system call. */
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_NODEFER};
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        sigaction(faults[i], &action, &earlier[i]);
}

/* A fault on a thread that blocks its signal kills the process. */
static void ready_thread(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, install);
    sigset_t set;
    sigemptyset(&set);
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        sigaddset(&set, faults[i]);
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    thread_ready = true;
}

int guard_run(int (*action)(void *context), void *context)
{
    if (!thread_ready)
        ready_thread();
    sigjmp_buf here;
    if (sigsetjmp(here, 0) != 0) {
        way_out = NULL;
        return GUARD_TRIPPED;
    }
    way_out = &here;
    int result = action(context);
    way_out = NULL;
    return result;
}

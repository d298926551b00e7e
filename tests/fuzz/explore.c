/* Runs a target under libFuzzer. It counts CPU time, which means the same on a busy machine.
 * FUZZ_CORPUS names a folder to write the seeds to, and FUZZ_SECONDS says when to stop. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <time.h>

#include "tests/fuzz/fuzz.h"
#include "tests/support/random.h"

#define INPUT_SECONDS_MAX 30 /* then SIGVTALRM reports a hang */

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t size_max, unsigned seed);
size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t size_max);

static long seconds_wanted;

void seed_add(struct buffer *script)
{
    static unsigned count;
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s/seed-%u", getenv("FUZZ_CORPUS"), ++count);
    FILE *file = fopen(path, "wb");
    ASSERT(file != NULL);
    size_t written = fwrite(script->data, 1, script->size, file);
    ASSERT(fclose(file) == 0 && written == script->size);
    buffer_free(script);
}

static void on_hang(int signal)
{
    (void)signal;
    abort();
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    const char *seconds = getenv("FUZZ_SECONDS");
    seconds_wanted = seconds != NULL ? strtol(seconds, NULL, 10) : LONG_MAX;
    signal(SIGVTALRM, on_hang);
    silence_log();
    fuzz_prepare();
    if (getenv("FUZZ_CORPUS") != NULL)
        fuzz_make_seeds();
    return 0;
}

/* No comparison leads libFuzzer to a number that overflows, so some mutations just try one. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t size_max, unsigned seed)
{
    static const uint64_t extremes[] = {0, UINT32_MAX, INT64_MAX, UINT64_MAX - 1, UINT64_MAX};
    struct random random = {seed};
    if (size < sizeof(uint64_t) || random_percent(&random, 80))
        return LLVMFuzzerMutate(data, size, size_max);
    uint8_t *at = data + random_between(&random, 0, size - sizeof(uint64_t));
    store_be64(at, extremes[random_below(&random, ARRAY_SIZE(extremes))]);
    return size;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_sec = INPUT_SECONDS_MAX}, NULL);
    fuzz_run((struct bytes){data, size});
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    if (used.tv_sec >= seconds_wanted)
        raise(SIGUSR1); /* libFuzzer prints its figures and exits */
    return 0;
}

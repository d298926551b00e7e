/* For tests that run a real loop. */
#pragma once

#include "base/key.h"
#include "base/loop.h"
#include "tests/unit/unit.h"

#define RUN_UNTIL_LIMIT_MS 30000

#define run_until(loop, condition)                                                        \
    do {                                                                                  \
        uint64_t limit_ms = host_now_ms(loop_host(loop)) + RUN_UNTIL_LIMIT_MS;            \
        while (!(condition)) {                                                            \
            ck_assert_msg(host_now_ms(loop_host(loop)) < limit_ms, "never: " #condition); \
            run_for(loop, 1);                                                             \
        }                                                                                 \
    } while (0)

struct loop *test_loop(void);
void run_for(struct loop *loop, uint64_t ms);
/* Opens that key file in the test's folder, and makes it first if it is missing. */
struct keyring *test_keyring(const char *name, enum channel_service service);
/* Moves the test into a network of its own, which has only the loopback interface. */
void enter_private_network(void);
/* Starts a program that dies with the test. Its output goes to the file `log` in the test's folder.
 */
pid_t spawn(const char *log, const char *const *argv);
/* Returns the exit status, or 128 plus the signal. Sends `signal` first unless it is zero. */
int reap(pid_t pid, int signal);
/* Runs a program that must succeed. */
#define RUN(...) ck_assert_int_eq(reap(spawn("run.log", (const char *[]){__VA_ARGS__, NULL}), 0), 0)
/* The start of that file in the test's folder; valid until the next call. */
const char *file_text(const char *name);

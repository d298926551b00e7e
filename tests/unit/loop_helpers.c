#include "tests/unit/loop_helpers.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

struct stop_timer {
    struct timer timer;
    struct loop *loop;
};

struct loop *test_loop(void)
{
    struct loop *loop;
    ck_assert_int_eq(loop_new(&loop, NULL), 0);
    return loop;
}

static void stop(struct timer *timer)
{
    loop_stop(container_of(timer, struct stop_timer, timer)->loop);
}

void run_for(struct loop *loop, uint64_t ms)
{
    struct stop_timer stopper = {{.fire = stop}, loop};
    loop_timer_start(loop, &stopper.timer, ms);
    loop_run(loop);
    loop_timer_stop(loop, &stopper.timer);
}

struct keyring *test_keyring(const char *name, enum channel_service service)
{
    struct keyring *keyring;
    struct error error;
    key_generate(unit_path(name), NULL);
    int result = keyring_open(unit_path(name), service, &keyring, &error);
    ck_assert_msg(result == 0, "%s", error.text);
    return keyring;
}

void enter_private_network(void)
{
    if (unshare(CLONE_NEWNET) < 0) {
        char map[32];
        int size = snprintf(map, sizeof(map), "0 %u 1", geteuid());
        ck_assert_msg(unshare(CLONE_NEWUSER | CLONE_NEWNET) == 0,
                      "this test needs root or user namespaces");
        unit_write_file("/proc/self/uid_map", map, size);
    }
    RUN("ip", "link", "set", "lo", "up");
}

pid_t spawn(const char *log, const char *const *argv)
{
    int fd = open(unit_path(log), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    ck_assert_int_ge(fd, 0);
    pid_t pid = fork();
    ck_assert_int_ge(pid, 0);
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dup2(fd, STDOUT_FILENO);
        dup2(fd, STDERR_FILENO);
        execvp(argv[0], (char *const *)argv);
        _exit(127);
    }
    close(fd);
    return pid;
}

int reap(pid_t pid, int signal)
{
    int status;
    ck_assert_int_gt(pid, 0);
    if (signal != 0)
        kill(pid, signal);
    ck_assert_int_eq(TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)), pid);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

const char *file_text(const char *name)
{
    static char text[3000];
    int fd = open(unit_path(name), O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? 0 : read(fd, text, sizeof(text) - 1);
    text[MAX(size, 0)] = '\0';
    if (fd >= 0)
        close(fd);
    return text;
}

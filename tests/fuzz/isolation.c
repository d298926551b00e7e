#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

#include "base/loop.h"
#include "tests/fuzz/fuzz.h"

struct stop_task {
    struct task task;
    struct loop *loop;
};

static void require(bool done, const char *what)
{
    if (done)
        return;
    fprintf(stderr, "cannot %s: %m; this target needs root or user namespaces\n", what);
    exit(EXIT_FAILURE);
}

static void write_setting(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    require(fd >= 0 && write(fd, text, strlen(text)) > 0, "map the user");
    close(fd);
}

static void become_root(void)
{
    char user[32], group[32];
    snprintf(user, sizeof(user), "0 %u 1", geteuid());
    snprintf(group, sizeof(group), "0 %u 1", getegid());
    require(unshare(CLONE_NEWUSER) == 0, "make a user namespace");
    write_setting("/proc/self/uid_map", user);
    write_setting("/proc/self/setgroups", "deny");
    write_setting("/proc/self/gid_map", group);
}

void isolate(void)
{
    if (geteuid() != 0)
        become_root();
    require(unshare(CLONE_NEWNET | CLONE_NEWNS) == 0, "make namespaces");
    require(mount("none", "/", "", MS_REC | MS_PRIVATE, NULL) == 0 &&
                mount("tmpfs", SCRATCH, "tmpfs", 0, "size=1g") == 0,
            "mount " SCRATCH);
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct ifreq loopback = {.ifr_name = "lo", .ifr_flags = IFF_UP};
    require(ioctl(fd, SIOCSIFFLAGS, &loopback) == 0, "bring up loopback");
    close(fd);
    signal(SIGPIPE, SIG_IGN);
}

static void stop(struct task *task)
{
    loop_stop(container_of(task, struct stop_task, task)->loop);
}

void loop_turn(struct loop *loop)
{
    struct stop_task stopper = {{.run = stop}, loop};
    loop_defer(loop, &stopper.task);
    loop_run(loop);
}

#include "cmd/replica-ft/status.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "cmd/common/options.h"
#include "cmd/replica-ft/qemu.h"

/* The figures cover this long, or that many checkpoints. */
#define RECENT_MS 10000
#define RECENT_MAX 1024
#define ANSWER_TIMEOUT_MS 10000

struct checkpoint_sample {
    uint64_t at_ms, pause_us, disk_us;
};

struct ft_status {
    struct ft *ft;
    int folder_fd;
    struct watch socket;

    pthread_mutex_t mutex;
    enum ft_role role;
    pid_t qemu_pid;
    struct error problem;
    uint64_t checkpoints, first_ms;
    struct checkpoint_sample recent[RECENT_MAX];
};

static const char *const role_names[] = {"none", "guest", "shadow"};

static struct path folder_of(const char *state, const char *name)
{
    return path_of("%s/ft/%s", state, name);
}

static json_t *milliseconds(uint64_t total_us, uint64_t count)
{
    return count > 0 ? json_real((double)total_us / (double)count / 1000) : json_null();
}

static json_t *describe(const struct ft_status *status)
{
    uint64_t now_ms = clock_now_ms(), count = 0, pause_us = 0, longest_us = 0, disk_us = 0;
    for (size_t i = 0; i < MIN(status->checkpoints, RECENT_MAX); i++) {
        const struct checkpoint_sample *sample = &status->recent[i];
        if (sample->at_ms + RECENT_MS < now_ms)
            continue;
        count++;
        pause_us += sample->pause_us;
        longest_us = MAX(longest_us, sample->pause_us);
        disk_us += sample->disk_us;
    }
    uint64_t span_ms = MAX(MIN(now_ms - status->first_ms, RECENT_MS), 1000);
    return json_pack("{ss ss sb so so sI sf so so so}", "name", status->ft->config.name, "role",
                     role_names[status->role], "protected", !error_is_set(&status->problem),
                     "problem", json_text_or_null(status->problem.text), "qemu_pid",
                     status->qemu_pid != 0 ? json_integer(status->qemu_pid) : json_null(),
                     "checkpoints", (json_int_t)status->checkpoints, "checkpoints_per_second",
                     (double)count * 1000 / (double)span_ms, "pause_ms",
                     milliseconds(pause_us, count), "longest_pause_ms",
                     milliseconds(longest_us, count > 0), "disk_checkpoint_ms",
                     milliseconds(disk_us, count));
}

static void on_asked(struct watch *watch, uint32_t events)
{
    (void)events;
    struct ft_status *status = container_of(watch, struct ft_status, socket);
    struct control_line line = {.fd = accept4(watch->fd, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)};
    if (line.fd < 0)
        return;
    pthread_mutex_lock(&status->mutex);
    json_t *answer = describe(status);
    pthread_mutex_unlock(&status->mutex);
    control_send(&line, answer);
    control_close(&line);
}

static void toggle_watch(void *argument)
{
    struct ft_status *status = argument;
    loop_watch(status->ft->thread.loop, &status->socket, status->socket.events ^ EPOLLIN);
}

int ft_status_open(struct ft *ft, struct error *error)
{
    struct path folder = folder_of(ft->config.state, ft->config.name);
    int result = folder_make(folder.text, 0700, error);
    if (result != 0)
        return result;
    int folder_fd = open(folder.text, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder_fd < 0)
        return error_system(error, -errno, "cannot open %s", folder.text);
    int fd = flock(folder_fd, LOCK_EX | LOCK_NB) == 0
                 ? control_listen(folder.text, error)
                 : error_set(error, -EBUSY, "replica-ft runs for %s on this node already",
                             ft->config.name);
    if (fd < 0) {
        close(folder_fd);
        return fd;
    }
    struct ft_status *status = ft->status = xzalloc(sizeof(*status));
    status->ft = ft;
    status->folder_fd = folder_fd;
    status->socket = (struct watch){.fd = fd, .ready = on_asked};
    error_set(&status->problem, 0, "replica-ft is checking QEMU");
    pthread_mutex_init(&status->mutex, NULL);
    loop_call(ft->thread.loop, toggle_watch, status);
    return 0;
}

void ft_status_close(struct ft *ft)
{
    struct ft_status *status = ft->status;
    loop_call(ft->thread.loop, toggle_watch, status);
    close(status->socket.fd);
    close(status->folder_fd);
    pthread_mutex_destroy(&status->mutex);
    free(status);
}

void ft_status_set(struct ft *ft, enum ft_role role, const char *problem)
{
    struct ft_status *status = ft->status;
    const char *text = problem != NULL ? problem : "";
    bool changed = strcmp(text, status->problem.text) != 0;
    pthread_mutex_lock(&status->mutex);
    status->role = role;
    status->qemu_pid = ft->qemu != NULL ? ft->qemu->pid : 0;
    error_set(&status->problem, 0, "%s", text);
    pthread_mutex_unlock(&status->mutex);
    if (changed && problem == NULL)
        log_info("the guest is protected");
    else if (changed)
        log_warn("the guest is not protected: %s", problem);
}

void ft_status_count_checkpoint(struct ft *ft, uint64_t pause_us, uint64_t disk_us)
{
    struct ft_status *status = ft->status;
    uint64_t now_ms = clock_now_ms();
    pthread_mutex_lock(&status->mutex);
    if (status->checkpoints == 0)
        status->first_ms = now_ms;
    status->recent[status->checkpoints++ % RECENT_MAX] =
        (struct checkpoint_sample){now_ms, pause_us, disk_us};
    pthread_mutex_unlock(&status->mutex);
}

static double real_at(const json_t *status, const char *key)
{
    return json_number_value(json_object_get(status, key));
}

static void print_text(const json_t *status)
{
    struct buffer problem = {0};
    put_printable(&problem, json_text_at(status, "problem"));
    put_u8(&problem, 0);
    printf("%s: %s%s\n", json_text_at(status, "name"),
           json_true_at(status, "protected") ? "protected" : "NOT protected: ", problem.data);
    buffer_free(&problem);
    const char *role = json_text_at(status, "role");
    if (strcmp(role, role_names[FT_ROLE_NONE]) == 0)
        printf("  This node runs neither the guest nor its shadow.\n");
    else
        printf("  This node runs the %s.\n", role);
    if (json_is_number(json_object_get(status, "pause_ms")))
        printf("  %.1f checkpoints a second, with pauses of %.1f ms (longest %.1f ms), of which "
               "%.1f ms for the disk.\n",
               real_at(status, "checkpoints_per_second"), real_at(status, "pause_ms"),
               real_at(status, "longest_pause_ms"), real_at(status, "disk_checkpoint_ms"));
}

int ft_status_show(const char *state, const char *name, bool as_json)
{
    struct control_line line = {control_connect(folder_of(state, name).text, NULL), MIB, {0}};
    json_t *status = NULL;
    int result = line.fd < 0 ? line.fd : control_receive(&line, ANSWER_TIMEOUT_MS, &status);
    if (line.fd >= 0)
        control_close(&line);
    if (result != 0) {
        fprintf(stderr, "replica-ft: no replica-ft answers for %s with the state folder %s: %s\n",
                name, state, strerrordesc_np(-result));
        return EXIT_FAILED;
    }
    if (as_json) {
        json_dumpf(status, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else {
        print_text(status);
    }
    result = json_true_at(status, "protected") ? EXIT_DONE : EXIT_REFUSED;
    json_decref(status);
    return result;
}

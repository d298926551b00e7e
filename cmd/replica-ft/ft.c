#include "cmd/replica-ft/ft.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "cmd/replica-ft/qemu.h"

/* Longer than replicad takes to give up on any command that is used here. */
#define REPLY_TIMEOUT_MS 120000
#define REPLY_SIZE_MAX MIB

uint64_t ft_now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

void ft_wake(struct ft *ft)
{
    eventfd_write(ft->wake_fd, 1);
}

void ft_wait(struct ft *ft, int fd, uint64_t timeout_ms)
{
    struct qmp *qmp = ft->qemu != NULL && !ft->qemu->qmp.closed ? &ft->qemu->qmp : NULL;
    struct pollfd pollers[] = {{.fd = ft->wake_fd, .events = POLLIN},
                               {.fd = qmp != NULL ? qmp->line.fd : -1, .events = POLLIN},
                               {.fd = fd, .events = POLLIN}};
    poll(pollers, ARRAY_SIZE(pollers), (int)MIN(timeout_ms, FT_POLL_MS));
    eventfd_t count;
    if (pollers[0].revents != 0)
        eventfd_read(ft->wake_fd, &count);
    if (qmp != NULL)
        qmp_take_events(qmp);
    if (clock_now_ms() >= ft->directory.asked_ms + FT_POLL_MS)
        ft_refresh(ft);
}

void ft_pause(struct ft *ft, uint64_t delay_ms)
{
    for (uint64_t end_ms = clock_now_ms() + delay_ms; clock_now_ms() < end_ms && !ft->stopping;)
        ft_wait(ft, -1, FT_POLL_MS);
}

static int exchange(struct control_line *line, json_t *request, json_t **reply)
{
    int result = control_send(line, request);
    while (result == 0 && (result = control_receive(line, REPLY_TIMEOUT_MS, reply)) == 0 &&
           json_object_get(*reply, "notice") != NULL)
        json_decref(*reply);
    return result;
}

int ft_ask(struct ft *ft, const char *command, json_t *arguments, json_t **data,
           struct error *error)
{
    json_t *reply, *request = json_pack("{si ss ss}", "version", CONTROL_VERSION, "command",
                                        command, "name", ft->config.name);
    if (arguments != NULL)
        json_object_update_new(request, arguments);
    struct control_line line = {control_connect(ft->config.state, error), REPLY_SIZE_MAX, {0}};
    if (line.fd < 0) {
        json_decref(request);
        return line.fd;
    }
    int result = exchange(&line, request, &reply);
    control_close(&line);
    if (result != 0)
        return error_system(error, result, "replicad has not answered");
    result = (int)json_number_at(reply, "result");
    if (result != 0)
        error_set(error, result, "%s", json_text_at(reply, "error"));
    else if (data != NULL)
        *data = json_incref(json_object_get(reply, "data"));
    json_decref(reply);
    return result;
}

void ft_refresh(struct ft *ft)
{
    struct ft_directory *directory = &ft->directory;
    json_t *data = NULL;
    *directory = (struct ft_directory){0};
    ft_ask(ft, "status", NULL, &data, &directory->trouble);
    const json_t *status = json_array_get(json_object_get(data, "directories"), 0);
    const json_t *peer = json_object_get(status, "peer"),
                 *view = json_object_get(status, "standby");
    directory->mount = path_of("%s", json_text_at(status, "mount"));
    directory->serving = json_true_at(status, "serving") && directory->mount.text[0] != '\0';
    directory->paired = json_is_object(peer);
    directory->peer = path_of("%s", json_text_at(peer, "address"));
    directory->has_witness = json_is_object(json_object_get(status, "witness"));
    directory->strict = json_true_at(status, "strict");
    directory->in_sync = strcmp(json_text_at(status, "state"), "in-sync") == 0;
    directory->automatic_failover = json_true_at(status, "automatic_failover");
    directory->view_osn = (uint64_t)json_number_at(view, "osn");
    directory->view_mount = path_of("%s", json_text_at(view, "mount"));
    directory->asked_ms = clock_now_ms();
    if (json_true_at(status, "serving") && !directory->serving)
        error_set(&directory->trouble, 0, "replicad has not mounted the directory");
    json_decref(data);
}

int ft_check_pair(const struct ft *ft, struct error *error)
{
    const struct ft_directory *directory = &ft->directory;
    const char *reason = NULL;
    if (error_is_set(&directory->trouble))
        reason = directory->trouble.text;
    else if (!directory->paired)
        reason = "the directory is not paired";
    else if (!directory->has_witness)
        reason = "the directory has no witness";
    else if (directory->strict)
        reason = "the directory is strict, so neither node could go on alone";
    else if (!directory->in_sync)
        reason = "the two copies of the directory are not in sync";
    else if (!directory->automatic_failover)
        reason = "the secondary would not take over by itself; 'replicactl status' says why";
    return reason != NULL ? error_set(error, -EBUSY, "%s", reason) : 0;
}

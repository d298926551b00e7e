#include "cmd/replica-ft/qmp.h"

#include <string.h>
#include <sys/socket.h>

#define MESSAGE_MAX (4 * MIB)
/* QEMU may be slow to start on a busy host, and nothing waits for it then. */
#define START_TIMEOUT_MS 120000

static void take_news(struct qmp *qmp, const json_t *message)
{
    const json_t *greeting = json_object_get(message, "QMP");
    if (greeting != NULL) {
        const json_t *version = json_object_get(json_object_get(greeting, "version"), "qemu");
        qmp->major = json_number_at(version, "major");
        qmp->minor = json_number_at(version, "minor");
        qmp->micro = json_number_at(version, "micro");
    }
    const char *event = json_text_at(message, "event");
    const char *reason = json_text_at(json_object_get(message, "data"), "reason");
    qmp->powered_off |= strcmp(event, "SHUTDOWN") == 0 && strcmp(reason, "guest-shutdown") == 0;
    qmp->colo_ended |= strcmp(event, "COLO_EXIT") == 0;
    qmp->resumed |= strcmp(event, "RESUME") == 0;
    qmp->disk_failed |= strcmp(event, "BLOCK_IO_ERROR") == 0;
}

static int receive(struct qmp *qmp, int timeout_ms, json_t **message)
{
    int result = qmp->closed ? -EPIPE : control_receive(&qmp->line, timeout_ms, message);
    if (result == 0)
        take_news(qmp, *message);
    else if (result != -ETIMEDOUT)
        qmp->closed = true;
    return result;
}

void qmp_take_events(struct qmp *qmp)
{
    json_t *message;
    while (receive(qmp, 0, &message) == 0)
        json_decref(message);
}

/* A failure to send shows as the answer fails to come. */
void qmp_post(struct qmp *qmp, const char *command, json_t *arguments)
{
    control_send(&qmp->line, json_pack("{ss so* sI}", "execute", command, "arguments", arguments,
                                       "id", (json_int_t)++qmp->serial));
}

int qmp_call(struct qmp *qmp, const char *command, json_t *arguments, json_t **value,
             struct error *error)
{
    qmp_post(qmp, command, arguments);
    json_t *message;
    int result;
    while ((result = receive(qmp, qmp->timeout_ms, &message)) == 0 &&
           json_number_at(message, "id") != qmp->serial)
        json_decref(message);
    if (result == -ETIMEDOUT)
        return error_set(error, result, "QEMU does not answer %s", command);
    if (result != 0)
        return error_set(error, -EPIPE, "QEMU has exited");
    json_t *returned = json_object_get(message, "return");
    if (returned == NULL)
        result = error_set(error, -EINVAL, "QEMU refuses %s: %s", command,
                           json_text_at(json_object_get(message, "error"), "desc"));
    else if (value != NULL)
        *value = json_incref(returned);
    json_decref(message);
    return result;
}

/* The descriptor rides on a blank before the command. */
int qmp_pass_fd(struct qmp *qmp, const char *name, int fd, struct error *error)
{
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(sizeof(int))];
    } control = {.header = {.cmsg_len = CMSG_LEN(sizeof(int)),
                            .cmsg_level = SOL_SOCKET,
                            .cmsg_type = SCM_RIGHTS}};
    memcpy(CMSG_DATA(&control.header), &fd, sizeof(fd));
    struct msghdr message = {.msg_iov = &(struct iovec){" ", 1},
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = sizeof(control)};
    if (sendmsg(qmp->line.fd, &message, MSG_NOSIGNAL) < 0)
        return error_system(error, -errno, "cannot pass a socket to QEMU");
    return qmp_call(qmp, "getfd", json_pack("{ss}", "fdname", name), NULL, error);
}

int qmp_open(struct qmp *qmp, int fd, uint64_t timeout_ms, struct error *error)
{
    *qmp =
        (struct qmp){.line = {.fd = fd, .size_max = MESSAGE_MAX}, .timeout_ms = START_TIMEOUT_MS};
    int result = qmp_call(qmp, "qmp_capabilities", NULL, NULL, error);
    qmp->timeout_ms = (int)timeout_ms;
    return result;
}

void qmp_close(struct qmp *qmp)
{
    control_close(&qmp->line);
}

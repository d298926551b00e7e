#include "cmd/replicad/control/request.h"

#include <fcntl.h>
#include <poll.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define REQUEST_SIZE_MAX (64 * KIB)
#define REQUEST_TIMEOUT_MS 5000
#define SEND_TIMEOUT_S 10
#define SLICE_MS 100
#define PROGRESS_MS 200

enum subject {
    ABOUT_NAME,      /* that need not exist */
    ABOUT_DIRECTORY, /* that must */
    ABOUT_EITHER,    /* the node, or a directory if one is named */
};

static const struct handler {
    const char *command;
    int (*run)(struct control_request *control);
    enum subject subject;
} handlers[] = {
    {"checkpoint", request_checkpoint, ABOUT_DIRECTORY},
    {"clone", request_clone, ABOUT_DIRECTORY},
    {"create", request_create, ABOUT_NAME},
    {"destroy", request_destroy, ABOUT_DIRECTORY},
    {"discard", request_discard, ABOUT_DIRECTORY},
    {"events", request_events, ABOUT_EITHER},
    {"export", request_export, ABOUT_DIRECTORY},
    {"get", request_get, ABOUT_DIRECTORY},
    {"limit", request_limit, ABOUT_DIRECTORY},
    {"load", request_load, ABOUT_DIRECTORY},
    {"locks", request_locks, ABOUT_DIRECTORY},
    {"move", request_move, ABOUT_DIRECTORY},
    {"pair", request_pair, ABOUT_DIRECTORY},
    {"promote", request_promote, ABOUT_DIRECTORY},
    {"reload", request_reload, ABOUT_EITHER},
    {"resync", request_resync, ABOUT_DIRECTORY},
    {"set", request_set, ABOUT_DIRECTORY},
    {"snapshot-create", request_snapshot_create, ABOUT_DIRECTORY},
    {"snapshot-delete", request_snapshot_delete, ABOUT_DIRECTORY},
    {"snapshot-diff", request_snapshot_diff, ABOUT_DIRECTORY},
    {"snapshot-export", request_snapshot_export, ABOUT_DIRECTORY},
    {"snapshot-list", request_snapshot_list, ABOUT_DIRECTORY},
    {"snapshot-restore", request_snapshot_restore, ABOUT_DIRECTORY},
    {"standby", request_standby, ABOUT_DIRECTORY},
    {"status", request_status, ABOUT_EITHER},
    {"switchover", request_switchover, ABOUT_DIRECTORY},
    {"unpair", request_unpair, ABOUT_DIRECTORY},
    {"users", request_users, ABOUT_DIRECTORY},
    {"verify", request_verify, ABOUT_DIRECTORY},
};

int control_request_say(struct control_request *control, const char *format, ...)
{
    char text[2 * PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    json_object_set_new(control->data, "message", json_text(text));
    return 0;
}

int control_request_notify(struct control_request *control, json_t *notice)
{
    int result = control_send(&control->line, json_pack("{so}", "notice", notice));
    if (result != 0)
        shutdown(control->line.fd, SHUT_RDWR); /* half a line may have gone out */
    return result;
}

bool control_request_abandoned(struct control_request *control)
{
    struct pollfd poller = {.fd = control->line.fd};
    return control->node->stopping || poll(&poller, 1, 0) > 0;
}

void control_request_offer(struct control_request *control, json_t *notice)
{
    /* A client that has stopped reading misses some progress, and holds nothing up. */
    struct pollfd poller = {.fd = control->line.fd, .events = POLLOUT};
    if (clock_now_ms() < control->progress_ms || poll(&poller, 1, 0) <= 0)
        json_decref(notice);
    else
        control_request_notify(control, notice);
    if (clock_now_ms() >= control->progress_ms)
        control->progress_ms = clock_now_ms() + PROGRESS_MS;
}

int control_request_progress(struct control_request *control)
{
    if (clock_now_ms() < control->progress_ms)
        return 0;
    if (control_request_abandoned(control))
        return -ECANCELED;
    control_request_offer(control, json_pack("{sI sI}", "files", (json_int_t)control->totals.files,
                                             "bytes", (json_int_t)control->totals.bytes));
    return 0;
}

static int receive(struct control_request *control)
{
    struct ucred client;
    socklen_t size = sizeof(client);
    if (getsockopt(control->line.fd, SOL_SOCKET, SO_PEERCRED, &client, &size) != 0 ||
        (client.uid != 0 && client.uid != geteuid()))
        return error_set(&control->error, -EACCES, "only its owner, or root, may control replicad");

    uint64_t end_ms = clock_now_ms() + REQUEST_TIMEOUT_MS;
    int result;
    do
        result = control_receive(&control->line, SLICE_MS, &control->body);
    while (result == -ETIMEDOUT && !control->node->stopping && clock_now_ms() < end_ms);
    if (result == -ETIMEDOUT)
        return error_set(&control->error, result, "no request has come in time");
    if (result != 0)
        return error_set(&control->error, result, "expected a line of JSON of at most 64 KiB");
    if (json_number_at(control->body, "version") != CONTROL_VERSION)
        return error_set(
            &control->error, -EPROTONOSUPPORT,
            "replicad speaks control version %d; use the replicactl that came with it, "
            "or restart it after an upgrade",
            CONTROL_VERSION);
    return 0;
}

static int dispatch(struct control_request *control)
{
    const char *command = json_text_at(control->body, "command");
    const struct handler *handler = handlers;
    while (strcmp(handler->command, command) != 0)
        if (++handler == handlers + ARRAY_SIZE(handlers))
            return error_set(&control->error, -EOPNOTSUPP, "this replicad has no command '%.80s'",
                             command);
    control->name = json_text_at(control->body, "name");
    if (handler->subject == ABOUT_EITHER && *control->name == '\0')
        return handler->run(control);
    int result = directory_name_check(control->name, &control->error);
    if (result == 0 && handler->subject != ABOUT_NAME) {
        control->directory = node_find(control->node, control->name, &control->error);
        result = control->directory != NULL ? 0 : -ENOENT;
    }
    return result != 0 ? result : handler->run(control);
}

static void reply(struct control_request *control, int result)
{
    if (control->directory != NULL)
        node_release(control->node, control->directory);
    if (result != 0 && control->error.text[0] == '\0')
        error_system(&control->error, result, "the command has failed");
    control_send(&control->line,
                 json_pack("{si so so}", "result", result, "error",
                           json_text_or_null(result != 0 ? control->error.text : NULL), "data",
                           control->data));
    control_close(&control->line);
    json_decref(control->body);
    free(control);
}

static void serve(void *argument)
{
    struct control_request *control = argument;
    struct timeval timeout = {.tv_sec = SEND_TIMEOUT_S};
    fcntl(control->line.fd, F_SETFL, 0);
    setsockopt(control->line.fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
    int result = receive(control);
    reply(control, result != 0 ? result : dispatch(control));
}

void control_request_start(struct node *node, int fd)
{
    struct control_request *control = xmalloc(sizeof(*control));
    *control = (struct control_request){
        .node = node, .line = {.fd = fd, .size_max = REQUEST_SIZE_MAX}, .data = json_object()};
    if (!node_spawn(node, serve, control))
        reply(control,
              error_set(&control->error, -EBUSY, "replicad is stopping, or has too many requests"));
}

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
    int (*run)(struct session *session);
    enum subject subject;
} handlers[] = {
    {"checkpoint", request_checkpoint, ABOUT_DIRECTORY},
    {"create", request_create, ABOUT_NAME},
    {"destroy", request_destroy, ABOUT_DIRECTORY},
    {"discard", request_discard, ABOUT_DIRECTORY},
    {"events", request_events, ABOUT_EITHER},
    {"export", request_export, ABOUT_DIRECTORY},
    {"get", request_get, ABOUT_DIRECTORY},
    {"locks", request_locks, ABOUT_DIRECTORY},
    {"pair", request_pair, ABOUT_DIRECTORY},
    {"promote", request_promote, ABOUT_DIRECTORY},
    {"reload", request_reload, ABOUT_EITHER},
    {"resync", request_resync, ABOUT_DIRECTORY},
    {"set", request_set, ABOUT_DIRECTORY},
    {"standby", request_standby, ABOUT_DIRECTORY},
    {"status", request_status, ABOUT_EITHER},
    {"switchover", request_switchover, ABOUT_DIRECTORY},
    {"unpair", request_unpair, ABOUT_DIRECTORY},
    {"verify", request_verify, ABOUT_DIRECTORY},
};

int session_say(struct session *session, const char *format, ...)
{
    char text[2 * PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    json_object_set_new(session->data, "message", json_text(text));
    return 0;
}

int session_notify(struct session *session, json_t *notice)
{
    int result = control_send(&session->line, json_pack("{so}", "notice", notice));
    if (result != 0)
        shutdown(session->line.fd, SHUT_RDWR); /* half a line may have gone out */
    return result;
}

bool session_abandoned(struct session *session)
{
    struct pollfd poller = {.fd = session->line.fd};
    return session->node->stopping || poll(&poller, 1, 0) > 0;
}

int session_progress(struct session *session)
{
    if (clock_now_ms() < session->progress_ms)
        return 0;
    if (session_abandoned(session))
        return -ECANCELED;
    session->progress_ms = clock_now_ms() + PROGRESS_MS;
    /* A client that has stopped reading misses some progress, and holds nothing up. */
    struct pollfd poller = {.fd = session->line.fd, .events = POLLOUT};
    if (poll(&poller, 1, 0) > 0)
        session_notify(session, json_pack("{sI sI}", "files", (json_int_t)session->totals.files,
                                          "bytes", (json_int_t)session->totals.bytes));
    return 0;
}

static int receive(struct session *session)
{
    struct ucred client;
    socklen_t size = sizeof(client);
    if (getsockopt(session->line.fd, SOL_SOCKET, SO_PEERCRED, &client, &size) != 0 ||
        (client.uid != 0 && client.uid != geteuid()))
        return error_set(&session->error, -EACCES, "only its owner, or root, may control replicad");

    uint64_t end_ms = clock_now_ms() + REQUEST_TIMEOUT_MS;
    int result;
    do
        result = control_receive(&session->line, SLICE_MS, &session->request);
    while (result == -ETIMEDOUT && !session->node->stopping && clock_now_ms() < end_ms);
    if (result == -ETIMEDOUT)
        return error_set(&session->error, result, "no request has come in time");
    if (result != 0)
        return error_set(&session->error, result, "expected a line of JSON of at most 64 KiB");
    if (json_number_at(session->request, "version") != CONTROL_VERSION)
        return error_set(
            &session->error, -EPROTONOSUPPORT,
            "replicad speaks control version %d; use the replicactl that came with it, "
            "or restart it after an upgrade",
            CONTROL_VERSION);
    return 0;
}

static int dispatch(struct session *session)
{
    const char *command = json_text_at(session->request, "command");
    const struct handler *handler = handlers;
    while (strcmp(handler->command, command) != 0)
        if (++handler == handlers + ARRAY_SIZE(handlers))
            return error_set(&session->error, -EOPNOTSUPP, "this replicad has no command '%.80s'",
                             command);
    session->name = json_text_at(session->request, "name");
    if (handler->subject == ABOUT_EITHER && *session->name == '\0')
        return handler->run(session);
    int result = directory_name_check(session->name, &session->error);
    if (result == 0 && handler->subject != ABOUT_NAME) {
        session->directory = node_find(session->node, session->name, &session->error);
        result = session->directory != NULL ? 0 : -ENOENT;
    }
    return result != 0 ? result : handler->run(session);
}

static void reply(struct session *session, int result)
{
    if (session->directory != NULL)
        node_release(session->node, session->directory);
    if (result != 0 && session->error.text[0] == '\0')
        error_system(&session->error, result, "the command has failed");
    control_send(&session->line,
                 json_pack("{si so so}", "result", result, "error",
                           json_text_or_null(result != 0 ? session->error.text : NULL), "data",
                           session->data));
    control_close(&session->line);
    json_decref(session->request);
    free(session);
}

static void serve(void *argument)
{
    struct session *session = argument;
    struct timeval patience = {.tv_sec = SEND_TIMEOUT_S};
    fcntl(session->line.fd, F_SETFL, 0);
    setsockopt(session->line.fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
    int result = receive(session);
    reply(session, result != 0 ? result : dispatch(session));
}

void session_start(struct node *node, int fd)
{
    struct session *session = xmalloc(sizeof(*session));
    *session = (struct session){
        .node = node, .line = {.fd = fd, .size_max = REQUEST_SIZE_MAX}, .data = json_object()};
    if (!node_spawn(node, serve, session))
        reply(session,
              error_set(&session->error, -EBUSY, "replicad is stopping, or has too many requests"));
}

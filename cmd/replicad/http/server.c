#include "cmd/replicad/http/server.h"

#include <fcntl.h>
#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/net.h"
#include "cmd/replicad/http/routes.h"

#define CONNECTIONS_MAX 128
#define CONNECTIONS_PER_CLIENT_MAX 32
#define CONNECTION_MEMORY_BYTES (32 * KIB) /* bounds the request's head */
#define CONNECTION_LIFE_MS 10000
#define SWEEP_MS 1000

struct http {
    struct loop *loop;
    struct MHD_Daemon *daemon;
    struct site site;
    struct timer sweep;
    pthread_mutex_t mutex;
    struct list visits;
};

/* The library's own timeout starts again with each byte, so a slow client would never meet it. */
struct http_visit {
    struct list link;
    int fd; /* a duplicate, so that it cannot be closed and reused under the sweep */
    uint64_t end_ms;
};

static void on_connection(void *context, struct MHD_Connection *connection, void **slot,
                          enum MHD_ConnectionNotificationCode code)
{
    struct http *http = context;
    struct http_visit *visit = *slot;
    pthread_mutex_lock(&http->mutex);
    if (code == MHD_CONNECTION_NOTIFY_STARTED) {
        int fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
        *slot = visit = xmalloc(sizeof(*visit));
        visit->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        visit->end_ms = clock_now_ms() + CONNECTION_LIFE_MS;
        list_append(&http->visits, &visit->link);
        if (visit->fd < 0)
            shutdown(fd, SHUT_RDWR);
    } else if (visit != NULL) {
        list_remove(&visit->link);
        if (visit->fd >= 0)
            close(visit->fd);
        free(visit);
    }
    pthread_mutex_unlock(&http->mutex);
}

static void on_sweep(struct timer *timer)
{
    struct http *http = container_of(timer, struct http, sweep);
    uint64_t now_ms = clock_now_ms();
    pthread_mutex_lock(&http->mutex);
    list_each (link, &http->visits) {
        struct http_visit *visit = container_of(link, struct http_visit, link);
        if (visit->end_ms <= now_ms && visit->fd >= 0)
            shutdown(visit->fd, SHUT_RDWR);
    }
    pthread_mutex_unlock(&http->mutex);
    loop_timer_start(http->loop, timer, SWEEP_MS);
}

/* Takes over `body`. */
static enum MHD_Result send_answer(struct MHD_Connection *connection, struct http_reply answer,
                                   char *body, size_t size)
{
    const char *const headers[][2] = {
        {"Content-Type", answer.type},
        {"Allow", "GET, HEAD"},
        {"Cache-Control", "no-store"},
        {"Connection", "close"},
        {"X-Content-Type-Options", "nosniff"},
        {"Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; "
                                    "connect-src 'self'; img-src data:; base-uri 'none'"},
    };
    struct MHD_Response *response =
        MHD_create_response_from_buffer(size, body, MHD_RESPMEM_MUST_COPY);
    free(body);
    if (response == NULL)
        return MHD_NO;
    for (size_t i = 0; i < ARRAY_SIZE(headers); i++)
        MHD_add_response_header(response, headers[i][0], headers[i][1]);
    enum MHD_Result result = MHD_queue_response(connection, answer.code, response);
    MHD_destroy_response(response);
    return result;
}

static enum MHD_Result on_parameter(void *context, enum MHD_ValueKind kind, const char *key,
                                    const char *value)
{
    (void)kind;
    struct http_query *query = context;
    if (strcmp(key, "for") == 0)
        query->goal = value != NULL ? value : "";
    else
        query->has_other_parameters = true;
    return MHD_YES;
}

/* It answers as soon as the head has come, so a body is never read. */
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection,
                                  const char *path, const char *method, const char *version,
                                  const char *upload, size_t *upload_size, void **slot)
{
    (void)version, (void)upload, (void)upload_size, (void)slot;
    struct http *http = context;
    struct http_query query = {.method = method, .path = path};
    MHD_get_connection_values(connection, MHD_GET_ARGUMENT_KIND, on_parameter, &query);
    char *body;
    size_t size;
    FILE *out = open_memstream(&body, &size);
    ASSERT(out != NULL);
    struct http_reply answer = site_answer(&http->site, &query, out);
    ASSERT(fclose(out) == 0);
    return send_answer(connection, answer, body, size);
}

int http_open(struct node *node, struct loop *loop, const char *address, struct http **opened,
              struct error *error)
{
    struct endpoint endpoint;
    char text[ADDRESS_TEXT_SIZE];
    int result = endpoint_parse(address, HTTP_PORT, &endpoint, error);
    if (result != 0)
        return result;
    endpoint_format(&endpoint, text, sizeof(text));
    int fd = net_listen(text, error);
    if (fd < 0)
        return fd;

    struct http *http = xmalloc(sizeof(*http));
    *http = (struct http){.loop = loop, .sweep.fire = on_sweep};
    pthread_mutex_init(&http->mutex, NULL);
    list_init(&http->visits);
    site_init(&http->site, node);
    struct MHD_OptionItem options[] = {
        {MHD_OPTION_LISTEN_SOCKET, fd, NULL},
        {MHD_OPTION_CONNECTION_LIMIT, CONNECTIONS_MAX, NULL},
        {MHD_OPTION_PER_IP_CONNECTION_LIMIT, CONNECTIONS_PER_CLIENT_MAX, NULL},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_MEMORY_BYTES, NULL},
        {MHD_OPTION_END, 0, NULL},
    };
    /* poll, because a busy node has descriptors beyond what select takes. */
    http->daemon =
        MHD_start_daemon(MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_THREAD_PER_CONNECTION | MHD_USE_ITC,
                         0, NULL, NULL, on_request, http, MHD_OPTION_NOTIFY_CONNECTION,
                         on_connection, http, MHD_OPTION_ARRAY, options, MHD_OPTION_END);
    if (http->daemon == NULL) {
        free(http); /* the library has closed `fd` */
        return error_set(error, -EIO, "cannot start the HTTP server on %s", text);
    }
    loop_timer_start(loop, &http->sweep, SWEEP_MS);
    log_info("the status page is at http://%s/", text);
    *opened = http;
    return 0;
}

void http_close(struct http *http)
{
    if (http == NULL)
        return;
    loop_timer_stop(http->loop, &http->sweep);
    MHD_stop_daemon(http->daemon);
    site_free(&http->site);
    free(http);
}

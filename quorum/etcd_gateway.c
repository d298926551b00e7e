#include "quorum/etcd_gateway.h"

#include <curl/curl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/epoll.h>

/* A member that takes longer is frozen, cut off, or has passed the call to a dead leader. */
#define TRANSACTION_TIMEOUT_MS 1500
#define RESPONSE_SIZE_MAX (64 * KIB)

struct etcd_gateway {
    struct loop *loop;
    struct etcd_address address;
    void (*done)(void *context, int code, json_t *response, const struct error *error);
    void *context;
    unsigned member;

    CURLM *multi;
    CURL *transfer;
    struct curl_slist *headers;
    struct timer timer;
    struct list sockets;
    struct buffer response;
    char curl_error[CURL_ERROR_SIZE];
};

struct curl_watch {
    struct watch watch;
    struct etcd_gateway *gateway;
    struct list link;
};

static int errno_of(CURLcode code)
{
    switch (code) {
    case CURLE_OPERATION_TIMEDOUT:
        return -ETIMEDOUT;
    case CURLE_COULDNT_CONNECT:
        return -ECONNREFUSED;
    case CURLE_COULDNT_RESOLVE_HOST:
        return -EHOSTUNREACH;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CERTPROBLEM:
    case CURLE_SSL_CACERT_BADFILE:
        return -EKEYREJECTED;
    default:
        return -ECONNRESET;
    }
}

static int read_response(struct etcd_gateway *gateway, CURLcode code, json_t **response,
                         struct error *error)
{
    if (code != CURLE_OK)
        return error_set(error, errno_of(code), "%s",
                         gateway->curl_error[0] != '\0' ? gateway->curl_error
                                                        : curl_easy_strerror(code));
    long status = 0;
    curl_easy_getinfo(gateway->transfer, CURLINFO_RESPONSE_CODE, &status);
    if (gateway->response.size > 0)
        *response =
            json_loadb((const char *)gateway->response.data, gateway->response.size, 0, NULL);
    if (status == 200 && json_is_object(json_object_get(*response, "header")))
        return 0;
    const char *message = json_string_value(json_object_get(*response, "message"));
    if (message != NULL)
        return error_set(error, -EREMOTEIO, "%s", message);
    return error_set(error, -EPROTO,
                     "HTTP status %ld: this is not etcd 3.4 or later with enable-grpc-gateway on",
                     status);
}

static void drive(struct etcd_gateway *gateway, curl_socket_t fd, int mask)
{
    int count;
    curl_multi_socket_action(gateway->multi, fd, mask, &count);
    const CURLMsg *message = curl_multi_info_read(gateway->multi, &count);
    if (message == NULL)
        return;
    json_t *response = NULL;
    struct error error;
    int result = read_response(gateway, message->data.result, &response, &error);
    curl_multi_remove_handle(gateway->multi, gateway->transfer);
    if (result < 0) {
        char member[NET_HOST_SIZE + 16];
        endpoint_format(&gateway->address.members[gateway->member], member, sizeof(member));
        error_wrap(&error, result, "etcd at %s", member);
        gateway->member = (gateway->member + 1) % gateway->address.member_count;
    }
    gateway->done(gateway->context, result, response, &error);
    json_decref(response);
}

static void on_ready(struct watch *watch, uint32_t events)
{
    drive(container_of(watch, struct curl_watch, watch)->gateway, watch->fd,
          (events & (EPOLLIN | EPOLLHUP) ? CURL_CSELECT_IN : 0) |
              (events & EPOLLOUT ? CURL_CSELECT_OUT : 0) |
              (events & EPOLLERR ? CURL_CSELECT_ERR : 0));
}

static void on_timer(struct timer *timer)
{
    drive(container_of(timer, struct etcd_gateway, timer), CURL_SOCKET_TIMEOUT, 0);
}

static void forget_socket(struct curl_watch *socket)
{
    loop_watch(socket->gateway->loop, &socket->watch, 0);
    list_remove(&socket->link);
    free(socket);
}

static int set_socket(CURL *transfer, curl_socket_t fd, int what, void *context, void *known)
{
    (void)transfer;
    struct etcd_gateway *gateway = context;
    struct curl_watch *socket = known;
    if (what == CURL_POLL_REMOVE) {
        if (socket != NULL)
            forget_socket(socket);
        return 0;
    }
    if (socket == NULL) {
        socket = xmalloc(sizeof(*socket));
        *socket = (struct curl_watch){.watch = {.fd = fd, .ready = on_ready}, .gateway = gateway};
        list_append(&gateway->sockets, &socket->link);
        curl_multi_assign(gateway->multi, fd, socket);
    }
    /* If this fails, the transaction times out. */
    loop_watch(gateway->loop, &socket->watch,
               (what & CURL_POLL_IN ? EPOLLIN : 0) | (what & CURL_POLL_OUT ? EPOLLOUT : 0));
    return 0;
}

static int set_timer(CURLM *multi, long delay_ms, void *context)
{
    (void)multi;
    struct etcd_gateway *gateway = context;
    if (delay_ms < 0)
        loop_timer_stop(gateway->loop, &gateway->timer);
    else
        loop_timer_start(gateway->loop, &gateway->timer, delay_ms);
    return 0;
}

static size_t take_data(char *data, size_t size, size_t count, void *context)
{
    struct buffer *response = context;
    if (response->size + size * count > RESPONSE_SIZE_MAX)
        return 0;
    put_raw(response, data, size * count);
    return size * count;
}

static void set_file(CURL *transfer, CURLoption option, const char *path)
{
    if (path[0] != '\0')
        curl_easy_setopt(transfer, option, path);
}

static void configure(struct etcd_gateway *gateway)
{
    CURL *transfer = gateway->transfer;
    /* A member without a leader then says so at once, instead of waiting for one. */
    gateway->headers = curl_slist_append(NULL, "Grpc-Metadata-hasleader: true");
    gateway->headers = curl_slist_append(gateway->headers, "Content-Type: application/json");
    gateway->headers = curl_slist_append(gateway->headers, "Expect:");
    curl_easy_setopt(transfer, CURLOPT_HTTPHEADER, gateway->headers);
    curl_easy_setopt(transfer, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(transfer, CURLOPT_PROXY, "");
    curl_easy_setopt(transfer, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(transfer, CURLOPT_TIMEOUT_MS, (long)TRANSACTION_TIMEOUT_MS);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    curl_easy_setopt(transfer, CURLOPT_QUICK_EXIT, 1L); /* never wait for a hung name lookup */
#endif
    curl_easy_setopt(transfer, CURLOPT_WRITEFUNCTION, take_data);
    curl_easy_setopt(transfer, CURLOPT_WRITEDATA, &gateway->response);
    curl_easy_setopt(transfer, CURLOPT_ERRORBUFFER, gateway->curl_error);
    curl_easy_setopt(transfer, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    set_file(transfer, CURLOPT_CAINFO, gateway->address.ca);
    set_file(transfer, CURLOPT_SSLCERT, gateway->address.cert);
    set_file(transfer, CURLOPT_SSLKEY, gateway->address.key);
    if (gateway->address.ca[0] != '\0')
        curl_easy_setopt(transfer, CURLOPT_CAPATH, NULL); /* trust that authority and no other */

    curl_multi_setopt(gateway->multi, CURLMOPT_SOCKETFUNCTION, set_socket);
    curl_multi_setopt(gateway->multi, CURLMOPT_SOCKETDATA, gateway);
    curl_multi_setopt(gateway->multi, CURLMOPT_TIMERFUNCTION, set_timer);
    curl_multi_setopt(gateway->multi, CURLMOPT_TIMERDATA, gateway);
}

static void start_curl(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
}

struct etcd_gateway *etcd_gateway_new(struct loop *loop, const struct etcd_address *address,
                                      void (*done)(void *context, int code, json_t *response,
                                                   const struct error *error),
                                      void *context)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_curl);
    struct etcd_gateway *gateway = xmalloc(sizeof(*gateway));
    *gateway = (struct etcd_gateway){
        .loop = loop,
        .address = *address,
        .done = done,
        .context = context,
        .multi = curl_multi_init(),
        .transfer = curl_easy_init(),
        .timer.fire = on_timer,
    };
    ASSERT(gateway->multi != NULL && gateway->transfer != NULL);
    list_init(&gateway->sockets);
    configure(gateway);
    return gateway;
}

void etcd_gateway_free(struct etcd_gateway *gateway)
{
    curl_multi_remove_handle(gateway->multi, gateway->transfer);
    curl_easy_cleanup(gateway->transfer);
    curl_multi_cleanup(gateway->multi);
    curl_slist_free_all(gateway->headers);
    list_each (link, &gateway->sockets)
        forget_socket(container_of(link, struct curl_watch, link));
    loop_timer_stop(gateway->loop, &gateway->timer);
    buffer_free(&gateway->response);
    free(gateway);
}

void etcd_gateway_run(struct etcd_gateway *gateway, json_t *transaction)
{
    char member[NET_HOST_SIZE + 16], url[sizeof(member) + 32];
    endpoint_format(&gateway->address.members[gateway->member], member, sizeof(member));
    snprintf(url, sizeof(url), "%s://%s/v3/kv/txn", gateway->address.tls ? "https" : "http",
             member);
    char *body = json_dumps(transaction, JSON_COMPACT);
    ASSERT(body != NULL);
    curl_easy_setopt(gateway->transfer, CURLOPT_URL, url);
    curl_easy_setopt(gateway->transfer, CURLOPT_COPYPOSTFIELDS, body);
    free(body);
    json_decref(transaction);
    gateway->response.size = 0;
    CURLMcode code = curl_multi_add_handle(gateway->multi, gateway->transfer);
    ASSERT(code == CURLM_OK);
}

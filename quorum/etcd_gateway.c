#include "quorum/etcd_gateway.h"

#include <arpa/inet.h>
#include <curl/curl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/epoll.h>

#include "base/resolver.h"
#include "quorum/etcd_tls.h"

/* A member that takes longer is frozen, cut off, or has passed the call to a dead leader. */
#define TRANSACTION_TIMEOUT_MS 1500
#define RESPONSE_SIZE_MAX (64 * KIB)
#define HTTP_UNAVAILABLE 503

struct etcd_gateway {
    struct loop *loop;
    struct etcd_address address;
    void (*done)(void *context, int code, json_t *response, const struct error *error);
    void *context;
    unsigned member;

    char *body;            /* of the transaction that is under way */
    struct lookup *lookup; /* of the member, for a new session */

    /* A session with one member, at the addresses and with the TLS files that it began with. It
     * ends at the first failure, and with it all that libcurl caches: the connection, addresses,
     * authorities and TLS tickets. */
    CURLM *multi; /* NULL if there is no session */
    CURL *transfer;
    struct curl_slist *headers, *addresses;
    uint64_t tls_stamp;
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
    if (message != NULL && gateway->address.cert[0] != '\0' && status == HTTP_UNAVAILABLE &&
        etcd_tls_gateway_is_barred(gateway->transfer, message))
        return error_set(error, -EREMOTEIO,
                         "its certificate lacks the extended key usage clientAuth, which etcd's "
                         "gateway needs under --client-cert-auth; issue it with serverAuth and "
                         "clientAuth (etcd says: %s)",
                         message);
    if (message != NULL)
        return error_set(error, -EREMOTEIO, "%s", message);
    return error_set(error, -EPROTO,
                     "HTTP status %ld: this is not etcd 3.4 or later with enable-grpc-gateway on",
                     status);
}

static void forget_socket(struct curl_watch *socket)
{
    loop_watch(socket->gateway->loop, &socket->watch, 0);
    list_remove(&socket->link);
    free(socket);
}

static void end_session(struct etcd_gateway *gateway)
{
    if (gateway->multi == NULL)
        return;
    curl_multi_remove_handle(gateway->multi, gateway->transfer);
    curl_easy_cleanup(gateway->transfer);
    curl_multi_cleanup(gateway->multi);
    gateway->multi = NULL;
    curl_slist_free_all(gateway->headers);
    curl_slist_free_all(gateway->addresses);
    list_each (link, &gateway->sockets)
        forget_socket(container_of(link, struct curl_watch, link));
    loop_timer_stop(gateway->loop, &gateway->timer);
}

static void finish(struct etcd_gateway *gateway, int result, json_t *response, struct error *error)
{
    if (result < 0) {
        char member[NET_HOST_SIZE + 16];
        endpoint_format(&gateway->address.members[gateway->member], member, sizeof(member));
        error_wrap(error, result, "etcd at %s", member);
        end_session(gateway);
        gateway->member = (gateway->member + 1) % gateway->address.member_count;
    }
    gateway->done(gateway->context, result, response, error);
    json_decref(response);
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
    finish(gateway, result, response, &error);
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
    curl_easy_setopt(transfer, CURLOPT_WRITEFUNCTION, take_data);
    curl_easy_setopt(transfer, CURLOPT_WRITEDATA, &gateway->response);
    curl_easy_setopt(transfer, CURLOPT_ERRORBUFFER, gateway->curl_error);
    curl_easy_setopt(transfer, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    curl_easy_setopt(transfer, CURLOPT_CERTINFO, 1L);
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

/* libcurl gets the addresses from us, so that it never asks a name server itself. */
static void aim(struct etcd_gateway *gateway, const struct resolution *resolution)
{
    const struct endpoint *endpoint = &gateway->address.members[gateway->member];
    char member[NET_HOST_SIZE + 16], url[sizeof(member) + 32];
    endpoint_format(endpoint, member, sizeof(member));
    snprintf(url, sizeof(url), "%s://%s/v3/kv/txn", gateway->address.tls ? "https" : "http",
             member);
    curl_easy_setopt(gateway->transfer, CURLOPT_URL, url);
    gateway->addresses = NULL;
    if (member[0] == '[')
        return; /* numeric, and not a form that CURLOPT_RESOLVE takes */

    struct buffer entry = {0};
    put_raw(&entry, member, strlen(member));
    for (int i = 0; i < resolution->count; i++) {
        const union address *address = &resolution->addresses[i];
        char host[INET6_ADDRSTRLEN];
        inet_ntop(address->any.sa_family, address_bytes(address).data, host, sizeof(host));
        put_u8(&entry, i == 0 ? ':' : ',');
        put_raw(&entry, host, strlen(host));
    }
    put_u8(&entry, 0);
    gateway->addresses = curl_slist_append(NULL, (const char *)entry.data);
    buffer_free(&entry);
    curl_easy_setopt(gateway->transfer, CURLOPT_RESOLVE, gateway->addresses);
}

static void send_body(struct etcd_gateway *gateway)
{
    curl_easy_setopt(gateway->transfer, CURLOPT_COPYPOSTFIELDS, gateway->body);
    gateway->response.size = 0;
    CURLMcode code = curl_multi_add_handle(gateway->multi, gateway->transfer);
    ASSERT(code == CURLM_OK);
}

static void begin_session(void *context, const struct resolution *resolution)
{
    struct etcd_gateway *gateway = context;
    gateway->lookup = NULL;
    if (resolution->count < 0) {
        struct error error = resolution->error;
        finish(gateway, resolution->count, NULL, &error);
        return;
    }
    gateway->multi = curl_multi_init();
    gateway->transfer = curl_easy_init();
    ASSERT(gateway->multi != NULL && gateway->transfer != NULL);
    configure(gateway);
    aim(gateway, resolution);
    send_body(gateway);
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
        .timer.fire = on_timer,
    };
    list_init(&gateway->sockets);
    return gateway;
}

void etcd_gateway_free(struct etcd_gateway *gateway)
{
    lookup_cancel(gateway->lookup);
    end_session(gateway);
    buffer_free(&gateway->response);
    free(gateway->body);
    free(gateway);
}

void etcd_gateway_run(struct etcd_gateway *gateway, json_t *transaction)
{
    const struct etcd_address *address = &gateway->address;
    free(gateway->body);
    gateway->body = json_dumps(transaction, JSON_COMPACT);
    ASSERT(gateway->body != NULL);
    json_decref(transaction);

    uint64_t tls_stamp = etcd_tls_stamp(address);
    if (tls_stamp != gateway->tls_stamp)
        end_session(gateway);
    gateway->tls_stamp = tls_stamp;
    if (gateway->multi != NULL)
        send_body(gateway);
    else
        gateway->lookup = lookup_start(gateway->loop, &address->members[gateway->member],
                                       TRANSACTION_TIMEOUT_MS, begin_session, gateway);
    /* The other members are first needed when something has failed. */
    for (unsigned i = 0; i < address->member_count; i++)
        resolver_prefetch(&address->members[i]);
}

/* The route to an etcd cluster, which holds PREFIX/identity and PREFIX/registers/DIRECTORY. A
 * request reads both, and a swap then writes on the condition that neither has changed. Every
 * transaction ends by reading both, so a reply shows only what etcd has committed. */
#include <sodium.h>
#include <stdlib.h>

#include "quorum/etcd_gateway.h"
#include "quorum/witness_route.h"

#define VALUE_VERSION 1
#define VALUE_SIZE_MAX 512
/* Read, make the identity and swap; the rest is for races with other nodes. */
#define STEPS_MAX 6

struct etcd_route {
    struct witness_route route;
    struct witness_client_config config;
    struct etcd_address address;
    struct etcd_gateway *gateway;
    struct request_queue queue;
    bool busy;
    struct witness_request request;
    unsigned steps, members_failed;
    bool probing;
    uint64_t
        probe_due_ms; /* zero until the first reply, which a restarted primary needs to serve */
};

/* What a key holds. */
struct etcd_entry {
    bool exists;
    uint8_t value[VALUE_SIZE_MAX];
    size_t size;
};

enum key_kind {
    KEY_IDENTITY,
    KEY_REGISTER,
};

static json_t *base64(struct bytes bytes)
{
    char text[sodium_base64_ENCODED_LEN(VALUE_SIZE_MAX, sodium_base64_VARIANT_ORIGINAL)];
    return json_string(sodium_bin2base64(text, sizeof(text), bytes.data, bytes.size,
                                         sodium_base64_VARIANT_ORIGINAL));
}

static json_t *key_name(const struct etcd_route *self, enum key_kind kind)
{
    char name[VALUE_SIZE_MAX], hex[2 * sizeof(struct id) + 1];
    sodium_bin2hex(hex, sizeof(hex), self->request.directory.bytes, sizeof(struct id));
    int size = kind == KEY_IDENTITY
                   ? snprintf(name, sizeof(name), "%s/identity", self->address.prefix)
                   : snprintf(name, sizeof(name), "%s/registers/%s", self->address.prefix, hex);
    return base64((struct bytes){(const uint8_t *)name, size});
}

/* Values never repeat: an identity is random, and a register holds it and a rising generation. */
static json_t *unchanged(const struct etcd_route *self, enum key_kind kind,
                         const struct etcd_entry *entry)
{
    if (!entry->exists)
        return json_pack("{s:o, s:s, s:s, s:s}", "key", key_name(self, kind), "result", "EQUAL",
                         "target", "CREATE", "create_revision", "0");
    return json_pack("{s:o, s:s, s:s, s:o}", "key", key_name(self, kind), "result", "EQUAL",
                     "target", "VALUE", "value", base64((struct bytes){entry->value, entry->size}));
}

static json_t *read_both(const struct etcd_route *self)
{
    return json_pack("[{s:{s:o}}, {s:{s:o}}]", "request_range", "key", key_name(self, KEY_IDENTITY),
                     "request_range", "key", key_name(self, KEY_REGISTER));
}

static json_t *put(const struct etcd_route *self, enum key_kind kind, struct bytes value)
{
    return json_pack("{s:{s:o, s:o}}", "request_put", "key", key_name(self, kind), "value",
                     base64(value));
}

static uint64_t now_ms(const struct etcd_route *self)
{
    return host_now_ms(loop_host(self->config.loop));
}

/* With nothing to compare, the "failure" branch never runs. But a write in it makes etcd log the
 * transaction, and refuse it as it would a swap: past its quota, say. */
static void start_read(struct etcd_route *self)
{
    static const uint8_t filler[VALUE_SIZE_MAX];
    json_t *transaction = json_pack("{s:o}", "success", read_both(self));
    self->probing = self->probe_due_ms != 0 && now_ms(self) >= self->probe_due_ms;
    if (self->probing)
        json_object_set_new(
            transaction, "failure",
            json_pack("[o]", put(self, KEY_REGISTER, (struct bytes){filler, sizeof(filler)})));
    self->steps = 0;
    etcd_gateway_run(self->gateway, transaction);
}

/* Frees `value`. */
static void start_write(struct etcd_route *self, const struct etcd_entry seen[2],
                        enum key_kind kind, struct buffer *value)
{
    json_t *success = read_both(self);
    json_array_insert_new(success, 0, put(self, kind, buffer_bytes(value)));
    buffer_free(value);
    etcd_gateway_run(self->gateway, json_pack("{s:[o, o], s:o, s:o}", "compare",
                                              unchanged(self, KEY_IDENTITY, &seen[KEY_IDENTITY]),
                                              unchanged(self, KEY_REGISTER, &seen[KEY_REGISTER]),
                                              "success", success, "failure", read_both(self)));
}

static int read_entries(json_t *response, struct etcd_entry entries[2], struct error *error)
{
    json_t *results = json_object_get(response, "responses");
    for (size_t i = 0; i < 2; i++) {
        struct etcd_entry *entry = &entries[i];
        json_t *range = json_object_get(json_array_get(results, json_array_size(results) - 2 + i),
                                        "response_range");
        if (!json_is_object(range))
            return error_set(error, -EPROTO, "etcd did not return the keys that were asked for");
        json_t *pair = json_array_get(json_object_get(range, "kvs"), 0);
        const char *text = json_string_value(json_object_get(pair, "value"));
        *entry = (struct etcd_entry){.exists = pair != NULL};
        if (entry->exists &&
            (text == NULL ||
             sodium_base642bin(entry->value, sizeof(entry->value), text, strlen(text), NULL,
                               &entry->size, NULL, sodium_base64_VARIANT_ORIGINAL) != 0))
            entry->size = 0;
    }
    return 0;
}

static int decode_entry(const struct etcd_route *self, const struct etcd_entry *entry,
                        struct ticket *ticket, struct members *members, struct error *error)
{
    struct reader reader = reader_of((struct bytes){entry->value, entry->size});
    uint32_t version = get_u32(&reader);
    *ticket = get_ticket(&reader);
    if (members != NULL)
        *members = get_members(&reader);
    if (version > VALUE_VERSION && version <= UINT16_MAX)
        return error_set(error, -EPROTONOSUPPORT,
                         "the keys under %s/ in etcd have a newer format; upgrade replicafs",
                         self->address.prefix);
    if (entry->exists && (version != VALUE_VERSION || !reader_done(&reader)))
        return error_set(error, -EBADMSG, "a key under %s/ in etcd was not written by replicafs",
                         self->address.prefix);
    return 0;
}

/* Returns 0 with the reply, 1 if it has started another transaction, or a negative errno. */
static int advance(struct etcd_route *self, json_t *response, struct witness_reply *reply,
                   struct error *error)
{
    struct etcd_entry seen[2] = {{0}};
    struct ticket unwritten, ticket;
    struct members members;
    int result = read_entries(response, seen, error);
    if (result == 0)
        result = decode_entry(self, &seen[KEY_IDENTITY], &unwritten, NULL, error);
    if (result == 0)
        result = decode_entry(self, &seen[KEY_REGISTER], &ticket, &members, error);
    if (result < 0)
        return result;
    if (++self->steps == STEPS_MAX)
        return error_set(error, -EAGAIN, "the keys under %s/ in etcd keep changing",
                         self->address.prefix);
    /* A register that has outlived its identity counts for nothing. */
    if (!id_equal(ticket.witness, unwritten.witness)) {
        ticket = unwritten;
        members = (struct members){0};
    }
    /* After our own swap the expected ticket is out of date, so this only fills the reply. */
    bool identified = seen[KEY_IDENTITY].exists;
    if (identified && !witness_execute(&ticket, &members, &self->request, reply))
        return 0;

    struct buffer value = {0};
    put_u32(&value, VALUE_VERSION);
    if (identified) {
        put_ticket(&value, ticket);
        put_members(&value, &members);
    } else {
        put_ticket(&value, (struct ticket){host_new_id(loop_host(self->config.loop)), 0});
    }
    start_write(self, seen, identified ? KEY_REGISTER : KEY_IDENTITY, &value);
    return 1;
}

static void start_next(struct etcd_route *self)
{
    self->busy = self->queue.count > 0;
    if (!self->busy)
        return;
    self->request = request_queue_shift(&self->queue);
    self->members_failed = 0;
    start_read(self);
}

static void on_response(void *context, int code, json_t *response, const struct error *cause)
{
    struct etcd_route *self = context;
    if (code < 0 && ++self->members_failed < self->address.member_count) {
        start_read(self);
        return;
    }
    if (code == 0 && (self->probing || self->probe_due_ms == 0))
        self->probe_due_ms = now_ms(self) + WITNESS_PROBE_INTERVAL_MS;
    struct witness_reply reply;
    struct error error;
    int result = code < 0 ? error_set(&error, code, "%s", cause->text)
                          : advance(self, response, &reply, &error);
    if (result > 0)
        return;
    if (code < 0)
        self->queue.count = 0;
    start_next(self);
    if (result < 0)
        self->config.failed(self->config.context, result, &error);
    else
        self->config.replied(self->config.context, &reply);
}

static void ask(struct witness_route *route, const struct witness_request *request)
{
    struct etcd_route *self = container_of(route, struct etcd_route, route);
    request_queue_push(&self->queue, request);
    if (!self->busy)
        start_next(self);
}

static void route_free(struct witness_route *route)
{
    struct etcd_route *self = container_of(route, struct etcd_route, route);
    etcd_gateway_free(self->gateway);
    free(self);
}

struct witness_route *witness_etcd_route(const struct witness_client_config *config)
{
    struct etcd_route *self = xzalloc(sizeof(*self));
    self->route = (struct witness_route){ask, route_free};
    self->config = *config;
    int result = etcd_address_parse(config->address, &self->address, NULL);
    ASSERT(result == 0);
    self->gateway = etcd_gateway_new(config->loop, &self->address, on_response, self);
    return &self->route;
}

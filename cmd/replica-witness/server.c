#include "cmd/replica-witness/server.h"

#include <stdlib.h>

#include "base/log.h"

/* Of one connection. Requests past these are dropped, which their senders allow for. */
#define CALLS_MAX 64
#define BACKLOG_MAX (64 * KIB)

struct witness_server {
    struct witness_state *state;
    struct listener *listener;
    struct list clients;
    unsigned client_count;
    bool full;
};

/* Lives until its connection and all its calls have ended. */
struct witness_connection {
    struct witness_server *server;
    struct channel *channel; /* NULL once closed */
    unsigned calls;
    struct list link;
};

struct client_call {
    struct witness_call call;
    struct witness_connection *client;
};

static void disconnect(struct witness_connection *client)
{
    channel_close(client->channel);
    client->channel = NULL;
    list_remove(&client->link);
    client->server->client_count--;
    if (client->calls == 0)
        free(client);
}

static void on_done(struct witness_call *call, int result)
{
    struct client_call *own = container_of(call, struct client_call, call);
    struct witness_connection *client = own->client;
    if (client->channel != NULL && result == 0) {
        struct buffer reply = {0};
        witness_reply_encode(&reply, &call->reply);
        channel_send(client->channel, buffer_bytes(&reply), (struct bytes){0});
        buffer_free(&reply);
    }
    free(own);
    if (--client->calls == 0 && client->channel == NULL)
        free(client);
}

static void on_message(void *context, struct channel *channel, struct bytes message)
{
    struct witness_connection *client = context;
    struct witness_request request;
    if (!witness_request_decode(message, &request)) {
        char text[NET_TEXT_SIZE];
        log_warn("closed the connection from %s: it sent something that is not a request",
                 address_format(channel_peer_address(channel), text));
        disconnect(client);
        return;
    }
    if (client->calls == CALLS_MAX || channel_backlog(channel) > BACKLOG_MAX)
        return;
    struct client_call *own = xmalloc(sizeof(*own));
    *own = (struct client_call){{.request = request, .done = on_done}, client};
    client->calls++;
    witness_state_call(client->server->state, &own->call);
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    char text[NET_TEXT_SIZE];
    if (code == -EBADMSG)
        log_warn("closed the connection from %s: %s",
                 address_format(channel_peer_address(channel), text), error->text);
    disconnect(context);
}

static void on_accepted(void *context, struct channel *channel)
{
    struct witness_server *server = context;
    bool was_full = server->full;
    server->full = server->client_count == WITNESS_CLIENTS_MAX;
    if (server->full) {
        if (!was_full)
            log_warn("refusing connections: a witness takes at most %d", WITNESS_CLIENTS_MAX);
        channel_close(channel);
        return;
    }
    struct witness_connection *client = xmalloc(sizeof(*client));
    *client = (struct witness_connection){.server = server, .channel = channel};
    list_append(&server->clients, &client->link);
    server->client_count++;
    channel_set_handler(channel, &(struct channel_handler){client, NULL, on_message, on_closed});
}

int witness_server_start(struct loop *loop, struct keyring *keyring, struct witness_state *state,
                         const char *address, struct witness_server **server, struct error *error)
{
    struct witness_server *self = xzalloc(sizeof(*self));
    self->state = state;
    list_init(&self->clients);
    int result = listener_open(loop, keyring, SERVICE_WITNESS, address, on_accepted, self,
                               &self->listener, error);
    if (result < 0)
        free(self);
    else
        *server = self;
    return result;
}

void witness_server_stop(struct witness_server *server)
{
    if (server == NULL)
        return;
    listener_close(server->listener);
    list_each (link, &server->clients)
        disconnect(container_of(link, struct witness_connection, link));
    free(server);
}

const union address *witness_server_address(const struct witness_server *server)
{
    return listener_address(server->listener);
}

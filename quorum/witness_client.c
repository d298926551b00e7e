#include "quorum/witness_client.h"

#include <stdlib.h>

#include "quorum/witness_address.h"
#include "quorum/witness_route.h"

struct witness_client {
    struct witness_client_config config;
    struct witness_route *route;
    struct error problem;
};

static void on_reply(void *context, const struct witness_reply *reply)
{
    struct witness_client *client = context;
    client->problem.text[0] = '\0';
    client->config.replied(client->config.context, reply);
}

static void on_failure(void *context, int code, const struct error *error)
{
    struct witness_client *client = context;
    client->problem = *error;
    if (client->config.failed != NULL)
        client->config.failed(client->config.context, code, error);
}

int witness_client_new(const struct witness_client_config *config, struct witness_client **client,
                       struct error *error)
{
    int result = witness_address_check(config->address, error);
    if (result < 0)
        return result;
    struct witness_client *self = xzalloc(sizeof(*self));
    self->config = *config;
    struct witness_client_config inner = *config;
    inner.context = self;
    inner.replied = on_reply;
    inner.failed = on_failure;
    self->route = witness_address_is_url(config->address) ? witness_etcd_route(&inner)
                                                          : witness_channel_route(&inner);
    *client = self;
    return 0;
}

void witness_client_free(struct witness_client *client)
{
    if (client == NULL)
        return;
    client->route->free(client->route);
    free(client);
}

void witness_client_ask(struct witness_client *client, const struct witness_request *request)
{
    client->route->ask(client->route, request);
}

const char *witness_client_problem(const struct witness_client *client)
{
    return client->problem.text[0] != '\0' ? client->problem.text : NULL;
}

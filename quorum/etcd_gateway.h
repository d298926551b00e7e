/* Runs transactions on etcd's JSON gateway, one at a time. It belongs to its loop's thread. */
#pragma once

#include <jansson.h>

#include "quorum/etcd_address.h"

struct etcd_gateway;

/* `done` ends each transaction, never from within a function here, with a borrowed response or a
 * negative errno. It may start the next, or free the gateway. After a failure, which leaves the
 * outcome unknown, the next transaction goes to the next member. */
struct etcd_gateway *etcd_gateway_new(struct loop *loop, const struct etcd_address *address,
                                      void (*done)(void *context, int code, json_t *response,
                                                   const struct error *error),
                                      void *context);
void etcd_gateway_free(struct etcd_gateway *gateway);
/* Takes over `transaction`. */
void etcd_gateway_run(struct etcd_gateway *gateway, json_t *transaction);

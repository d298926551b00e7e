/* The read-only HTTP server of --http-listen. Each connection has a thread, carries one request,
 * and has a fixed time to live, so no client can hold up another or the node. For the main thread.
 */
#pragma once

#include "cmd/replicad/node.h"

#define HTTP_PORT 7402

struct http;

int http_open(struct node *node, struct loop *loop, const char *address, struct http **opened,
              struct error *error);
/* Ends all connections and waits for their threads. `http` may be NULL. */
void http_close(struct http *http);

/* A way to reach one kind of witness. Private to quorum/witness_client.c and the routes. */
#pragma once

#include "quorum/witness_client.h"

/* Requests that wait for a connection or their turn. Past this the oldest is dropped. */
#define WITNESS_QUEUE_MAX 64

/* A route reports through its config as a client does, except that `failed` is always set. */
struct witness_route {
    void (*ask)(struct witness_route *route, const struct witness_request *request);
    void (*free)(struct witness_route *route);
};

struct request_queue {
    struct witness_request requests[WITNESS_QUEUE_MAX];
    unsigned first, count;
};

static inline struct witness_request request_queue_shift(struct request_queue *queue)
{
    unsigned index = queue->first;
    queue->first = (index + 1) % WITNESS_QUEUE_MAX;
    queue->count--;
    return queue->requests[index];
}

static inline void request_queue_push(struct request_queue *queue,
                                      const struct witness_request *request)
{
    if (queue->count == WITNESS_QUEUE_MAX)
        request_queue_shift(queue);
    queue->requests[(queue->first + queue->count++) % WITNESS_QUEUE_MAX] = *request;
}

/* The address has been checked. */
struct witness_route *witness_channel_route(const struct witness_client_config *config);
struct witness_route *witness_etcd_route(const struct witness_client_config *config);

/* What the HTTP server answers. Any thread. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "cmd/replicad/node.h"

struct site {
    struct node *node;
    pthread_mutex_t mutex; /* for these two */
    json_t *status;        /* shared by the requests of one moment; NULL at first */
    uint64_t status_expiry_ms;
};

struct http_query {
    const char *method, *path;
    const char *goal; /* the parameter "for", or NULL */
    bool has_other_parameters;
};

struct http_reply {
    unsigned code;
    const char *type;
};

void site_init(struct site *site, struct node *node);
void site_free(struct site *site);
/* Writes the body to `out`. It blocks as status_json does. */
struct http_reply site_answer(struct site *site, const struct http_query *query, FILE *out);

/* The status in Prometheus's text format. Any thread. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#define METRICS_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* `status` comes from status_json. */
void metrics_write(FILE *out, const json_t *status);

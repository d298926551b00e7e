/* What `load` and `limit` show, as plain values that any thread may hold. */
#pragma once

#include <jansson.h>

#include "fs/request.h"

#define LOAD_SECONDS 5
/* How many VMs, and how many clients, the status has. This bounds the series of the metrics. */
#define LOAD_BUSIEST 10

/* A VM's ceiling, for each second. Zero: none. */
struct limit {
    uint64_t iops, rate_bytes;
};

/* Sums over some time. An operation is a read or a change, and the times are those of operations.
 */
struct usage_sums {
    uint64_t reads, changes, queries; /* queries are the rest: lookups, listings and attributes */
    uint64_t read_bytes, written_bytes;
    uint64_t total_us, held_us, longest_us;
};

struct load_row {
    char name[FS_NAME_MAX + 1]; /* a VM's, or a client's address */
    struct usage_sums sums;
    struct limit limit;
};

/* The rows are borrowed, and the busiest come first. */
struct load_report {
    uint64_t span_us;
    const struct load_row *vms, *clients;
    size_t vm_count, client_count;
};

/* The head of a report. */
struct load_summary {
    uint64_t span_us; /* zero if the node does not serve */
    struct load_row vms[LOAD_BUSIEST], clients[LOAD_BUSIEST];
    size_t vm_count, client_count;
};

json_t *load_json(const struct load_report *report);
/* Adds "iops" and "rate_bytes" to the object, and returns it. */
json_t *limit_json(json_t *object, struct limit limit);

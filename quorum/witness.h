/* The witness's register and its messages. A witness has no clock and no file data: for each
 * directory it holds one value, which changes only by compare-and-swap. Any thread. */
#pragma once

#include "base/id.h"

/* A witness that can be read but not written would let a pair rely on a swap that cannot happen. So
 * writing is tried this often, and a witness that fails the trial counts as lost. */
#define WITNESS_PROBE_INTERVAL_MS 10000

/* Orders the primaries of a directory. A forced promotion outranks any number of epochs. */
struct rank {
    uint64_t forced; /* forced promotions so far */
    uint64_t epoch;
};

int rank_compare(struct rank left, struct rank right);
void put_rank(struct buffer *buffer, struct rank rank);
struct rank get_rank(struct reader *reader);

/* Names one value of one register. A witness that lost its state has a new identity. */
struct ticket {
    struct id witness;
    uint64_t generation; /* zero while the register was never written; each swap adds one */
};

bool ticket_equal(struct ticket left, struct ticket right);
void put_ticket(struct buffer *buffer, struct ticket ticket);
struct ticket get_ticket(struct reader *reader);

/* The copies that are current. */
struct members {
    struct rank rank;
    struct id primary, secondary; /* the second is unset while the primary is alone */
};

void put_members(struct buffer *buffer, const struct members *members);
struct members get_members(struct reader *reader);

struct witness_request {
    uint64_t serial; /* comes back in the reply */
    struct id directory;
    bool swap; /* otherwise it only reads */
    struct ticket expected;
    struct members members;
};

/* The register after the request, whether or not it swapped. */
struct witness_reply {
    uint64_t serial;
    struct ticket ticket;
    struct members members;
};

/* Runs a request on a register. True if the register changed: it must then be durable before any
 * reply shows it. */
bool witness_execute(struct ticket *ticket, struct members *members,
                     const struct witness_request *request, struct witness_reply *reply);

void witness_request_encode(struct buffer *buffer, const struct witness_request *request);
bool witness_request_decode(struct bytes bytes, struct witness_request *request);
void witness_reply_encode(struct buffer *buffer, const struct witness_reply *reply);
bool witness_reply_decode(struct bytes bytes, struct witness_reply *reply);

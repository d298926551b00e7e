/* What every kind of witness must do, seen through a witness_client. */
#pragma once

#include "quorum/witness_client.h"
#include "tests/unit/loop_helpers.h"

struct asker {
    struct loop *loop;
    struct witness_client *client;
    uint64_t serial;
    bool waiting;
    int code; /* of the last request */
    struct witness_reply reply;
};

void asker_open(struct asker *asker, struct loop *loop, struct keyring *keyring,
                const char *address);
/* Only reads if `expected` is NULL. Otherwise the new members have this epoch. */
void asker_send(struct asker *asker, uint8_t directory, const struct ticket *expected,
                uint64_t epoch);
/* One read. Returns 0 or why it failed. */
int asker_try(struct asker *asker);
/* Asks until there is a reply, and returns its ticket. */
struct ticket asker_insist(struct asker *asker, uint8_t directory, const struct ticket *expected,
                           uint64_t epoch);

/* Reads, swaps, stale tickets, separate directories, and races among several nodes. `disturb` may
 * be NULL, and otherwise runs while one of the races is under way. */
void check_witness(struct loop *loop, struct keyring *keyring, const char *address,
                   void (*disturb)(void));

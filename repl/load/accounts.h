/* What each VM, or each client, has used in the last seconds. A table keeps a bounded number of
 * accounts: one that has no request under way gives way to a new one. The directory's thread only.
 */
#pragma once

#include "repl/load/load.h"

#define ACCOUNTS_MAX 1024
#define ACCOUNT_BUCKETS 512

struct account {
    struct account *next; /* in its bucket */
    struct list idle;     /* a link, while it has no users */
    unsigned users;
    uint64_t second; /* the latest that was counted */
    struct usage_sums seconds[LOAD_SECONDS + 1];
    size_t key_size;
    uint8_t key[FS_NAME_MAX + 1]; /* terminated */
};

struct accounts {
    size_t account_size; /* of a struct that starts with the account */
    size_t count;
    struct list idle; /* the longest idle first */
    struct account *buckets[ACCOUNT_BUCKETS];
};

void accounts_init(struct accounts *accounts, size_t account_size);
/* Frees them all, also those with users. The table stays usable. */
void accounts_clear(struct accounts *accounts);
/* Finds the account, or makes one whose further members are zero. It is valid until the next call,
 * or else while it has users. NULL if all have users. The key has at most FS_NAME_MAX bytes. */
struct account *accounts_get(struct accounts *accounts, struct bytes key);
/* Starts with NULL, and ends with it. */
struct account *accounts_next(const struct accounts *accounts, const struct account *account);

void account_hold(struct account *account);
void account_release(struct accounts *accounts, struct account *account);
void account_add(struct account *account, uint64_t now_us, const struct usage_sums *usage);
/* Over LOAD_SECONDS whole seconds, and the one that has begun. */
struct usage_sums account_sums(const struct account *account, uint64_t now_us);
/* When that time began. */
uint64_t account_sums_since_us(uint64_t now_us);

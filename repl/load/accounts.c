#include "repl/load/accounts.h"

#include <stdlib.h>

#include "base/hash.h"

#define SECOND_US 1000000
#define SLOTS (LOAD_SECONDS + 1)

static struct bytes key_of(const struct account *account)
{
    return (struct bytes){account->key, account->key_size};
}

static size_t bucket_of(struct bytes key)
{
    return hash_bytes(key.data, key.size) % ACCOUNT_BUCKETS;
}

void accounts_init(struct accounts *accounts, size_t account_size)
{
    *accounts = (struct accounts){.account_size = account_size};
    list_init(&accounts->idle);
}

void accounts_clear(struct accounts *accounts)
{
    for (size_t i = 0; i < ACCOUNT_BUCKETS; i++) {
        for (struct account *account = accounts->buckets[i], *next; account != NULL;
             account = next) {
            next = account->next;
            free(account);
        }
    }
    accounts_init(accounts, accounts->account_size);
}

/* The pointer to the account, or the NULL that ends its bucket. */
static struct account **find(struct accounts *accounts, struct bytes key)
{
    struct account **at = &accounts->buckets[bucket_of(key)];
    while (*at != NULL && bytes_compare(key_of(*at), key) != 0)
        at = &(*at)->next;
    return at;
}

static void evict(struct accounts *accounts)
{
    struct account *oldest = container_of(list_shift(&accounts->idle), struct account, idle);
    *find(accounts, key_of(oldest)) = oldest->next;
    accounts->count--;
    free(oldest);
}

struct account *accounts_get(struct accounts *accounts, struct bytes key)
{
    ASSERT(key.size <= FS_NAME_MAX);
    struct account *account = *find(accounts, key);
    if (account != NULL)
        return account;
    if (accounts->count == ACCOUNTS_MAX && list_empty(&accounts->idle))
        return NULL;
    if (accounts->count == ACCOUNTS_MAX)
        evict(accounts);
    account = xzalloc(accounts->account_size);
    account->key_size = key.size;
    if (key.size > 0)
        memcpy(account->key, key.data, key.size);
    *find(accounts, key) = account;
    list_append(&accounts->idle, &account->idle);
    accounts->count++;
    return account;
}

struct account *accounts_next(const struct accounts *accounts, const struct account *account)
{
    if (account != NULL && account->next != NULL)
        return account->next;
    for (size_t i = account != NULL ? bucket_of(key_of(account)) + 1 : 0; i < ACCOUNT_BUCKETS; i++)
        if (accounts->buckets[i] != NULL)
            return accounts->buckets[i];
    return NULL;
}

void account_hold(struct account *account)
{
    if (account->users++ == 0)
        list_remove(&account->idle);
}

void account_release(struct accounts *accounts, struct account *account)
{
    ASSERT(account->users > 0);
    if (--account->users == 0)
        list_append(&accounts->idle, &account->idle);
}

static void add(struct usage_sums *sums, const struct usage_sums *more)
{
    sums->reads += more->reads;
    sums->changes += more->changes;
    sums->queries += more->queries;
    sums->read_bytes += more->read_bytes;
    sums->written_bytes += more->written_bytes;
    sums->total_us += more->total_us;
    sums->held_us += more->held_us;
    sums->longest_us = MAX(sums->longest_us, more->longest_us);
}

void account_add(struct account *account, uint64_t now_us, const struct usage_sums *usage)
{
    uint64_t second = now_us / SECOND_US;
    for (uint64_t age = 0; age < MIN(second - account->second, SLOTS); age++)
        account->seconds[(second - age) % SLOTS] = (struct usage_sums){0};
    account->second = second;
    add(&account->seconds[second % SLOTS], usage);
}

uint64_t account_sums_since_us(uint64_t now_us)
{
    uint64_t second = now_us / SECOND_US;
    return (second - MIN(second, LOAD_SECONDS)) * SECOND_US;
}

struct usage_sums account_sums(const struct account *account, uint64_t now_us)
{
    struct usage_sums sums = {0};
    for (uint64_t second = account_sums_since_us(now_us) / SECOND_US; second <= account->second;
         second++)
        add(&sums, &account->seconds[second % SLOTS]);
    return sums;
}

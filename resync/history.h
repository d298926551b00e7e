/* Which epoch each OSN belongs to. Two copies hold the same operation at an OSN exactly if their
 * histories put it in the same epoch. */
#pragma once

#include "base/codec.h"

/* Others are forgotten. A copy that ends in a forgotten epoch seems to have diverged. */
#define HISTORY_EPOCHS_MAX 64

struct epoch {
    uint64_t number;
    uint64_t nonce; /* tells apart two epochs that a forced promotion gave one number */
    uint64_t first_osn;
};

struct history {
    uint32_t count;
    struct epoch epochs[HISTORY_EPOCHS_MAX]; /* by rising first_osn */
};

/* Replaces the epochs that start at or after the new one: no operation of theirs is left. While an
 * outage goes on, no epoch from before it is forgotten, since the peer ends in one of those. */
void history_begin(struct history *history, struct epoch epoch, bool outage_goes_on);
/* The highest OSN up to `limit` at which both histories are known to agree, or zero. */
uint64_t history_fork(const struct history *left, const struct history *right, uint64_t limit);

/* Of the epoch that holds `osn`; zero if that is forgotten. */
uint64_t history_nonce_at(const struct history *history, uint64_t osn);

void put_history(struct buffer *buffer, const struct history *history);
void get_history(struct reader *reader, struct history *history);

/* The locks that are held, by file, and the arithmetic on their ranges. */
#pragma once

#include "fs/lock.h"

#define RANGE_BUCKETS 1024

struct range {
    struct lock lock;
    uint64_t serial; /* names the note of a remote lock */
    struct list link;
};

struct ranges {
    struct list buckets[RANGE_BUCKETS];
    size_t count;
};

/* A planned change: the ranges that go, and those that come. */
struct edit {
    struct buffer removed; /* pointers to ranges */
    struct range added[3];
    unsigned added_count;
};

void ranges_init(struct ranges *ranges);
void ranges_clear(struct ranges *ranges);
void ranges_add(struct ranges *ranges, const struct range *range);
/* Another owner's lock that stands in the way, or NULL. */
const struct lock *ranges_conflict(struct ranges *ranges, const struct lock *wanted);
/* Fills an empty edit so that the owner holds `wanted`. -ENOLCK past a limit. */
int ranges_plan(struct ranges *ranges, const struct lock *wanted, struct edit *edit);
void ranges_apply(struct ranges *ranges, const struct edit *edit);

void edit_remove(struct edit *edit, struct range *range);
size_t edit_removed_count(const struct edit *edit);
struct range *edit_removed(const struct edit *edit, size_t index);
void edit_clear(struct edit *edit);

/* The locks that are held, by file, and the arithmetic on their ranges. */
#pragma once

#include "fs/lock.h"

#define RANGE_BUCKETS 1024

struct range {
    struct lock lock;
    uint64_t serial; /* names the note of a remote lock, and an offer */
    /* Release 0.1.0 aborts on overlapping ranges of what it takes for one owner. If not zero, this
     * makes the owner look like another there. */
    uint32_t alias;
    bool offered;
    bool reported; /* of an offer: a reply has said that it is held, so a refusal does not count */
    struct list link;
};

struct ranges {
    struct list buckets[RANGE_BUCKETS];
    size_t count;
    uint64_t last_serial;
};

/* A planned change: the ranges that go, and those that come. */
struct edit {
    struct buffer removed; /* pointers to ranges */
    struct buffer added;   /* ranges */
};

bool locks_overlap(const struct lock *left, const struct lock *right);
/* In file, range, type and owner. */
bool locks_equal(const struct lock *left, const struct lock *right);

void ranges_init(struct ranges *ranges);
void ranges_clear(struct ranges *ranges);
/* Adds a copy. It is a lock, not an unlock, and is not checked against the others. */
struct range *ranges_add(struct ranges *ranges, const struct range *range);
/* Another owner's lock that stands in the way, or NULL. */
const struct lock *ranges_conflict(struct ranges *ranges, const struct lock *wanted);
/* Whether the owner holds all of `wanted`, with that type, in one range that is no offer. */
bool ranges_hold(struct ranges *ranges, const struct lock *wanted);
bool ranges_have_owner(struct ranges *ranges, file_id file, const struct lock_owner *owner);
/* An offer to the owner that overlaps the lock, or with `exact` is equal to it; or NULL. */
struct range *ranges_offer_at(struct ranges *ranges, const struct lock *lock, bool exact);
struct range *ranges_offer(struct ranges *ranges, file_id file, uint64_t serial);

/* Each of these fills an empty edit. -ENOLCK past a limit. */
int ranges_plan(struct ranges *ranges, const struct lock *wanted, struct edit *edit);
int ranges_plan_offer(struct ranges *ranges, const struct lock *wanted, struct edit *edit);
/* The offer has been counted, so this may pass a limit by the two ends of a range that it cuts. */
void ranges_plan_accept(struct ranges *ranges, struct range *offer, struct edit *edit);
/* Gives the added ranges their serials and aliases. */
void ranges_number(struct ranges *ranges, struct edit *edit);
/* The ranges must not have changed since the edit was planned. */
void ranges_apply(struct ranges *ranges, const struct edit *edit);

void edit_remove(struct edit *edit, struct range *range);
size_t edit_removed_count(const struct edit *edit);
struct range *edit_removed(const struct edit *edit, size_t index);
size_t edit_added_count(const struct edit *edit);
struct range *edit_added(const struct edit *edit, size_t index);
void edit_clear(struct edit *edit);
void edit_free(struct edit *edit);

#include "fs/lock/ranges.h"

#include <stdlib.h>

bool lock_same_owner(const struct lock_owner *left, const struct lock_owner *right)
{
    return left->id == right->id && left->flock == right->flock &&
           strcmp(left->address, right->address) == 0 && strcmp(left->client, right->client) == 0;
}

static struct list *bucket_of(struct ranges *ranges, file_id file)
{
    return &ranges->buckets[file % RANGE_BUCKETS];
}

void ranges_init(struct ranges *ranges)
{
    for (size_t i = 0; i < RANGE_BUCKETS; i++)
        list_init(&ranges->buckets[i]);
    ranges->count = 0;
}

void ranges_clear(struct ranges *ranges)
{
    for (size_t i = 0; i < RANGE_BUCKETS; i++) {
        list_each (link, &ranges->buckets[i])
            free(container_of(link, struct range, link));
    }
    ranges_init(ranges);
}

void ranges_add(struct ranges *ranges, const struct range *range)
{
    struct range *copy = xmalloc(sizeof(*copy));
    *copy = *range;
    list_append(bucket_of(ranges, range->lock.file), &copy->link);
    ranges->count++;
}

static bool overlap(const struct lock *left, const struct lock *right)
{
    return left->first <= right->last && right->first <= left->last;
}

static bool precedes(const struct lock *left, const struct lock *right)
{
    return left->last != LOCK_TO_END && left->last + 1 == right->first;
}

static bool conflict(const struct lock *held, const struct lock *wanted)
{
    if (held->file != wanted->file || !overlap(held, wanted))
        return false;
    if (held->type != LOCK_TYPE_EXCLUSIVE && wanted->type != LOCK_TYPE_EXCLUSIVE)
        return false;
    if (held->owner.flock != wanted->owner.flock)
        return lock_is_remote(held) || lock_is_remote(wanted);
    return !lock_same_owner(&held->owner, &wanted->owner);
}

const struct lock *ranges_conflict(struct ranges *ranges, const struct lock *wanted)
{
    if (wanted->type == LOCK_TYPE_NONE)
        return NULL;
    list_each (link, bucket_of(ranges, wanted->file)) {
        const struct lock *held = &container_of(link, struct range, link)->lock;
        if (conflict(held, wanted))
            return held;
    }
    return NULL;
}

static void edit_add(struct edit *edit, const struct lock *lock, uint64_t first, uint64_t last)
{
    ASSERT(edit->added_count < ARRAY_SIZE(edit->added));
    struct lock *added = &edit->added[edit->added_count++].lock;
    *added = *lock;
    added->first = first;
    added->last = last;
}

int ranges_plan(struct ranges *ranges, const struct lock *wanted, struct edit *edit)
{
    uint64_t first = wanted->first, last = wanted->last;
    size_t on_file = 0;
    list_each (link, bucket_of(ranges, wanted->file)) {
        struct range *range = container_of(link, struct range, link);
        const struct lock *held = &range->lock;
        if (held->file != wanted->file)
            continue;
        on_file++;
        if (!lock_same_owner(&held->owner, &wanted->owner))
            continue;
        if (held->type == wanted->type) {
            if (held->first <= wanted->first && held->last >= wanted->last &&
                held->owner.boot == wanted->owner.boot) {
                edit_clear(edit);
                return 0;
            }
            if (!overlap(held, wanted) && !precedes(held, wanted) && !precedes(wanted, held))
                continue;
            first = MIN(first, held->first);
            last = MAX(last, held->last);
            edit_remove(edit, range);
        } else if (overlap(held, wanted)) {
            if (held->first < wanted->first)
                edit_add(edit, held, held->first, wanted->first - 1);
            if (held->last > wanted->last)
                edit_add(edit, held, wanted->last + 1, held->last);
            edit_remove(edit, range);
        }
    }
    if (wanted->type != LOCK_TYPE_NONE)
        edit_add(edit, wanted, first, last);

    if (edit->added_count <= edit_removed_count(edit))
        return 0;
    size_t growth = edit->added_count - edit_removed_count(edit);
    return on_file + growth > LOCKS_PER_FILE_MAX || ranges->count + growth > LOCKS_MAX ? -ENOLCK
                                                                                       : 0;
}

void ranges_apply(struct ranges *ranges, const struct edit *edit)
{
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        struct range *range = edit_removed(edit, i);
        list_remove(&range->link);
        free(range);
        ranges->count--;
    }
    for (unsigned i = 0; i < edit->added_count; i++)
        ranges_add(ranges, &edit->added[i]);
}

void edit_remove(struct edit *edit, struct range *range)
{
    put_raw(&edit->removed, &range, sizeof(void *));
}

size_t edit_removed_count(const struct edit *edit)
{
    return edit->removed.size / sizeof(void *);
}

struct range *edit_removed(const struct edit *edit, size_t index)
{
    return ((struct range **)edit->removed.data)[index];
}

void edit_clear(struct edit *edit)
{
    edit->removed.size = 0;
    edit->added_count = 0;
}

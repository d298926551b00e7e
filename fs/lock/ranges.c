#include "fs/lock/ranges.h"

#include <stdlib.h>

static bool same_but_for_server(const struct lock_owner *left, const struct lock_owner *right)
{
    return left->id == right->id && left->flock == right->flock &&
           strcmp(left->address, right->address) == 0 && strcmp(left->client, right->client) == 0;
}

/* An NFS 4 owner has a stateid for each open through which it locks. */
static const char *without_stateid(const char *server)
{
    bool nfs4 = strncmp(server, LOCK_NFS4_PREFIX, strlen(LOCK_NFS4_PREFIX)) == 0;
    const char *hash = nfs4 ? strchr(server + strlen(LOCK_NFS4_PREFIX), ':') : NULL;
    return hash != NULL ? hash : server;
}

bool lock_same_owner(const struct lock_owner *left, const struct lock_owner *right)
{
    return same_but_for_server(left, right) &&
           (left->server[0] == '\0' || right->server[0] == '\0' ||
            strcmp(without_stateid(left->server), without_stateid(right->server)) == 0);
}

/* A range belongs to the stateid through which it was last locked. */
static bool is_held_through(const struct lock *held, const struct lock_owner *owner)
{
    return lock_same_owner(&held->owner, owner) &&
           (!lock_is_nfs4(held) || strcmp(held->owner.server, owner->server) == 0);
}

bool locks_overlap(const struct lock *left, const struct lock *right)
{
    return left->file == right->file && left->first <= right->last && right->first <= left->last;
}

bool locks_equal(const struct lock *left, const struct lock *right)
{
    return left->file == right->file && left->first == right->first && left->last == right->last &&
           left->type == right->type && lock_same_owner(&left->owner, &right->owner);
}

static struct range *range_of(struct list *link)
{
    return container_of(link, struct range, link);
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
            free(range_of(link));
    }
    ranges_init(ranges);
}

struct range *ranges_add(struct ranges *ranges, const struct range *range)
{
    ASSERT(range->lock.type != LOCK_TYPE_NONE && range->lock.first <= range->lock.last);
    struct range *copy = xmalloc(sizeof(*copy));
    *copy = *range;
    list_append(bucket_of(ranges, range->lock.file), &copy->link);
    ranges->count++;
    return copy;
}

static bool precedes(const struct lock *left, const struct lock *right)
{
    return left->last != LOCK_TO_END && left->last + 1 == right->first;
}

static bool conflict(const struct lock *held, const struct lock *wanted)
{
    if (!locks_overlap(held, wanted))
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
        const struct lock *held = &range_of(link)->lock;
        if (conflict(held, wanted))
            return held;
    }
    return NULL;
}

static bool covers(const struct lock *held, const struct lock *wanted)
{
    return held->file == wanted->file && held->type == wanted->type &&
           held->first <= wanted->first && held->last >= wanted->last &&
           held->owner.boot == wanted->owner.boot && is_held_through(held, &wanted->owner);
}

bool ranges_hold(struct ranges *ranges, const struct lock *wanted)
{
    list_each (link, bucket_of(ranges, wanted->file)) {
        if (!range_of(link)->offered && covers(&range_of(link)->lock, wanted))
            return true;
    }
    return false;
}

bool ranges_have_owner(struct ranges *ranges, file_id file, const struct lock_owner *owner)
{
    list_each (link, bucket_of(ranges, file)) {
        const struct lock *held = &range_of(link)->lock;
        if (held->file == file && is_held_through(held, owner))
            return true;
    }
    return false;
}

struct range *ranges_offer_at(struct ranges *ranges, const struct lock *lock, bool exact)
{
    list_each (link, bucket_of(ranges, lock->file)) {
        const struct lock *held = &range_of(link)->lock;
        if (range_of(link)->offered && lock_same_owner(&held->owner, &lock->owner) &&
            (exact ? locks_equal(held, lock) : locks_overlap(held, lock)))
            return range_of(link);
    }
    return NULL;
}

struct range *ranges_offer(struct ranges *ranges, file_id file, uint64_t serial)
{
    list_each (link, bucket_of(ranges, file)) {
        if (range_of(link)->offered && range_of(link)->serial == serial)
            return range_of(link);
    }
    return NULL;
}

static bool edit_is_empty(const struct edit *edit)
{
    return edit->removed.size == 0 && edit->added.size == 0;
}

static struct range *edit_add(struct edit *edit, const struct lock *lock, uint64_t first,
                              uint64_t last)
{
    struct range *added = (struct range *)buffer_extend(&edit->added, sizeof(*added));
    *added = (struct range){.lock = *lock};
    added->lock.first = first;
    added->lock.last = last;
    return added;
}

/* A range from an earlier boot, or of an unknown server address, may be another program's. */
static bool merges(const struct lock *held, const struct lock *wanted)
{
    return held->type == wanted->type && held->owner.boot == wanted->owner.boot &&
           strcmp(held->owner.server, wanted->owner.server) == 0 &&
           (locks_overlap(held, wanted) || precedes(held, wanted) || precedes(wanted, held));
}

static void plan_replacing(struct ranges *ranges, const struct lock *wanted, struct edit *edit)
{
    ASSERT(edit_is_empty(edit));
    uint64_t first = wanted->first, last = wanted->last;
    if (ranges_hold(ranges, wanted))
        return;
    list_each (link, bucket_of(ranges, wanted->file)) {
        struct range *range = range_of(link);
        const struct lock *held = &range->lock;
        if (held->file != wanted->file || range->offered ||
            !lock_same_owner(&held->owner, &wanted->owner))
            continue;
        if (merges(held, wanted)) {
            first = MIN(first, held->first);
            last = MAX(last, held->last);
            edit_remove(edit, range);
        } else if (locks_overlap(held, wanted)) {
            if (held->first < wanted->first)
                edit_add(edit, held, held->first, wanted->first - 1);
            if (held->last > wanted->last)
                edit_add(edit, held, wanted->last + 1, held->last);
            edit_remove(edit, range);
        }
    }
    if (wanted->type != LOCK_TYPE_NONE)
        edit_add(edit, wanted, first, last);
}

static int check_limits(struct ranges *ranges, file_id file, const struct edit *edit)
{
    if (edit_added_count(edit) <= edit_removed_count(edit))
        return 0;
    size_t growth = edit_added_count(edit) - edit_removed_count(edit), on_file = 0;
    list_each (link, bucket_of(ranges, file))
        on_file += range_of(link)->lock.file == file;
    return on_file + growth > LOCKS_PER_FILE_MAX || ranges->count + growth > LOCKS_MAX ? -ENOLCK
                                                                                       : 0;
}

int ranges_plan(struct ranges *ranges, const struct lock *wanted, struct edit *edit)
{
    plan_replacing(ranges, wanted, edit);
    return check_limits(ranges, wanted->file, edit);
}

int ranges_plan_offer(struct ranges *ranges, const struct lock *wanted, struct edit *edit)
{
    ASSERT(edit_is_empty(edit) && lock_is_remote(wanted));
    edit_add(edit, wanted, wanted->first, wanted->last)->offered = true;
    return check_limits(ranges, wanted->file, edit);
}

void ranges_plan_accept(struct ranges *ranges, struct range *offer, struct edit *edit)
{
    ASSERT(offer->offered);
    plan_replacing(ranges, &offer->lock, edit);
    edit_remove(edit, offer);
}

static bool edit_removes(const struct edit *edit, const struct range *range)
{
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        if (edit_removed(edit, i) == range)
            return true;
    }
    return false;
}

static bool clashes(const struct range *other, const struct range *added)
{
    return other->alias == 0 && locks_overlap(&other->lock, &added->lock) &&
           same_but_for_server(&other->lock.owner, &added->lock.owner);
}

static bool needs_alias(struct ranges *ranges, const struct edit *edit, size_t index)
{
    const struct range *added = edit_added(edit, index);
    for (size_t i = 0; i < index; i++) {
        if (clashes(edit_added(edit, i), added))
            return true;
    }
    list_each (link, bucket_of(ranges, added->lock.file)) {
        if (clashes(range_of(link), added) && !edit_removes(edit, range_of(link)))
            return true;
    }
    return false;
}

void ranges_number(struct ranges *ranges, struct edit *edit)
{
    for (size_t i = 0; i < edit_added_count(edit); i++) {
        struct range *added = edit_added(edit, i);
        added->serial = ++ranges->last_serial;
        if (lock_is_remote(&added->lock) && needs_alias(ranges, edit, i))
            added->alias = (uint32_t)(added->serial % UINT32_MAX) + 1;
    }
}

void ranges_apply(struct ranges *ranges, const struct edit *edit)
{
    ASSERT(edit_removed_count(edit) <= ranges->count);
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        struct range *range = edit_removed(edit, i);
        list_remove(&range->link);
        free(range);
        ranges->count--;
    }
    for (size_t i = 0; i < edit_added_count(edit); i++)
        ranges_add(ranges, edit_added(edit, i));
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
    ASSERT(index < edit_removed_count(edit));
    return ((struct range **)edit->removed.data)[index];
}

size_t edit_added_count(const struct edit *edit)
{
    return edit->added.size / sizeof(struct range);
}

struct range *edit_added(const struct edit *edit, size_t index)
{
    ASSERT(index < edit_added_count(edit));
    return (struct range *)edit->added.data + index;
}

void edit_clear(struct edit *edit)
{
    edit->removed.size = 0;
    edit->added.size = 0;
}

void edit_free(struct edit *edit)
{
    buffer_free(&edit->removed);
    buffer_free(&edit->added);
}

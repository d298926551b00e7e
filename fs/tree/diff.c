/* One walk goes through both trees, and merges each pair of listings by cookie. An entry that is in
 * both is compared at once. The others are strays, which are matched up when the walk has ended. */
#include "fs/tree/diff.h"

#include <stdlib.h>
#include <string.h>

#include "fs/sharing.h"
#include "fs/tree/find.h"
#include "fs/tree/walk.h"

#define LISTING_MAX 64
#define STRAY_BYTES_MAX (512 * MIB)

enum {
    OLD,
    NEW,
    SIDES
};

struct diff_entry {
    char name[FS_NAME_MAX + 1];
    struct fs_attr attr;
    uint64_t cookie;
};

struct diff_listing {
    struct fs_request request;
    struct diff_entry entries[LISTING_MAX];
    size_t count, next;
    bool at_end;
};

/* A folder on the way down. It may be missing from one tree. */
struct diff_folder {
    file_id id[SIDES];
    uint64_t cookie[SIDES];
    size_t path_size;
};

struct stray {
    char *path;
    struct fs_attr attr;
    const struct stray *older; /* for one of the new tree: what it was */
    bool matched;
};

struct diff {
    const struct tree_access *access;
    const struct tree_comparison *comparison;
    struct error *error;
    struct buffer path, folders, strays[SIDES];
    size_t stray_bytes;
    struct diff_listing listings[SIDES]; /* of the deepest folder */
    struct tree_range ranges[TREE_RANGES_MAX];
    uint8_t answer[TREE_RANGES_MAX * sizeof(struct tree_range)];
};

static int ask(struct diff *diff, struct fs_request *request, const char *path)
{
    int result = diff->access->call(diff->access->context, request);
    return result == 0 ? 0 : error_system(diff->error, result, "cannot read '/%.300s'", path);
}

static int report(struct diff *diff, struct tree_change *change)
{
    int result = diff->comparison->report(diff->comparison->context, change);
    change->continued = true;
    change->range_count = 0;
    return result;
}

static int add_range(struct diff *diff, struct tree_change *change, uint64_t offset,
                     uint64_t length)
{
    if (offset >= change->size)
        return 0;
    length = MIN(length, change->size - offset);
    size_t count = change->range_count;
    if (count > 0 && diff->ranges[count - 1].offset + diff->ranges[count - 1].length == offset) {
        diff->ranges[count - 1].length += length;
        return 0;
    }
    int result = count == TREE_RANGES_MAX ? report(diff, change) : 0;
    diff->ranges[change->range_count++] = (struct tree_range){offset, length};
    return result;
}

static int find_ranges(struct diff *diff, struct tree_change *change, file_id old, file_id new)
{
    for (uint64_t offset = 0; offset < change->size;) {
        struct fs_request request = walk_request(FS_DIFF, new);
        request.source = old;
        request.offset = offset;
        request.out = diff->answer;
        request.out_size = sizeof(diff->answer);
        int result = ask(diff, &request, change->path);
        for (size_t at = 0; result == 0 && at < request.done_size; at += sizeof(struct tree_range))
            result = add_range(diff, change, load_be64(diff->answer + at),
                               load_be64(diff->answer + at + sizeof(uint64_t)));
        if (result != 0 || request.at_end)
            return result;
        offset = request.offset;
    }
    return 0;
}

/* A folder's times are left out: they only repeat that its entries have changed. */
static bool attributes_differ(const struct fs_attr *old, const struct fs_attr *new)
{
    if (old->mode != new->mode || old->uid != new->uid || old->gid != new->gid)
        return true;
    return !S_ISDIR(new->mode) &&
           (file_own_id(old->id) != file_own_id(new->id) || old->size != new->size ||
            old->ctime.tv_sec != new->ctime.tv_sec || old->ctime.tv_nsec != new->ctime.tv_nsec);
}

static uint64_t size_of(const struct fs_attr *attr)
{
    return attr == NULL || S_ISDIR(attr->mode) ? 0 : attr->size;
}

/* `old` may be NULL. */
static int compare(struct diff *diff, const struct stray *old, const struct stray *new)
{
    struct tree_change change = {
        .kind = TREE_ADDED,
        .path = new->path,
        .old_path = old != NULL ? old->path : new->path,
        .mode = new->attr.mode,
        .size = size_of(&new->attr),
        .old_size = size_of(old != NULL ? &old->attr : NULL),
        .ranges = diff->ranges,
    };
    if (old != NULL)
        change.kind = strcmp(old->path, new->path) == 0 ? TREE_CHANGED : TREE_RENAMED;
    int result = S_ISREG(change.mode)
                     ? find_ranges(diff, &change, old != NULL ? old->attr.id : 0, new->attr.id)
                     : 0;
    bool same = old != NULL && change.kind == TREE_CHANGED && change.range_count == 0 &&
                !attributes_differ(&old->attr, &new->attr);
    return result != 0 || same ? result : report(diff, &change);
}

static int add_stray(struct diff *diff, int side, const struct fs_attr *attr)
{
    diff->stray_bytes += sizeof(struct stray) + diff->path.size;
    if (diff->stray_bytes > STRAY_BYTES_MAX)
        return error_set(
            diff->error, -E2BIG,
            "too many files were added, removed or renamed; compare one path at a time");
    struct stray stray = {.path = xstrdup((char *)diff->path.data), .attr = *attr};
    put_raw(&diff->strays[side], &stray, sizeof(stray));
    return 0;
}

static void forget_listings(struct diff *diff)
{
    for (int side = OLD; side < SIDES; side++) {
        diff->listings[side].count = diff->listings[side].next = 0;
        diff->listings[side].at_end = false;
    }
}

/* Takes what the two trees have at `diff->path`. An id of zero stands for nothing. */
static int visit(struct diff *diff, const struct fs_attr attrs[SIDES])
{
    struct diff_folder folder = {.path_size = diff->path.size - 1};
    bool same = file_own_id(attrs[OLD].id) == file_own_id(attrs[NEW].id) &&
                (attrs[OLD].mode & S_IFMT) == (attrs[NEW].mode & S_IFMT);
    int result = 0;
    for (int side = OLD; side < SIDES && result == 0; side++) {
        folder.id[side] = S_ISDIR(attrs[side].mode) ? attrs[side].id : 0;
        if (!same && attrs[side].id != 0)
            result = add_stray(diff, side, &attrs[side]);
    }
    char *path = (char *)diff->path.data;
    if (same)
        result = compare(diff, &(struct stray){.path = path, .attr = attrs[OLD]},
                         &(struct stray){.path = path, .attr = attrs[NEW]});
    if (folder.id[OLD] != 0 || folder.id[NEW] != 0) {
        put_raw(&diff->folders, &folder, sizeof(folder));
        forget_listings(diff);
    }
    return result;
}

static bool collect(struct fs_request *request, const struct fs_entry *entry)
{
    struct diff_listing *listing = container_of(request, struct diff_listing, request);
    if (strcmp(entry->name, ".") == 0 || strcmp(entry->name, "..") == 0)
        return true;
    size_t count = listing->count;
    if (count == LISTING_MAX || (count > 0 && S_ISDIR(listing->entries[count - 1].attr.mode)))
        return false;
    listing->entries[count] = (struct diff_entry){.attr = entry->attr, .cookie = entry->cookie};
    text_copy(listing->entries[listing->count++].name, FS_NAME_MAX + 1, entry->name);
    return true;
}

/* Sets `entry` to the folder's next one on that side, or to NULL. */
static int peek(struct diff *diff, const struct diff_folder *folder, int side,
                const struct diff_entry **entry)
{
    struct diff_listing *listing = &diff->listings[side];
    int result = 0;
    if (folder->id[side] != 0 && listing->next == listing->count && !listing->at_end) {
        listing->count = listing->next = 0;
        listing->request = walk_request(FS_READDIR, folder->id[side]);
        listing->request.offset = folder->cookie[side];
        listing->request.with_attrs = true;
        listing->request.entry = collect;
        result = ask(diff, &listing->request, (char *)diff->path.data);
        listing->at_end = listing->request.at_end;
    }
    *entry = listing->next < listing->count ? &listing->entries[listing->next] : NULL;
    if (result == 0 && *entry != NULL && (*entry)->attr.nlink == 0)
        return error_set(diff->error, -EIO, "the attributes of '%s' in '/%.200s' are damaged",
                         (*entry)->name, (char *)diff->path.data);
    return result;
}

static void set_path(struct diff *diff, const struct diff_folder *folder, const char *name)
{
    diff->path.size = folder->path_size;
    if (diff->path.size > 0 && *name != '\0')
        put_u8(&diff->path, '/');
    put_raw(&diff->path, name, strlen(name) + 1);
}

static int step(struct diff *diff)
{
    struct diff_folder *folder =
        (struct diff_folder *)(diff->folders.data + diff->folders.size) - 1;
    const struct diff_entry *next[SIDES] = {0};
    set_path(diff, folder, "");
    int result = peek(diff, folder, OLD, &next[OLD]);
    if (result == 0)
        result = peek(diff, folder, NEW, &next[NEW]);
    if (result != 0)
        return result;
    if (next[OLD] == NULL && next[NEW] == NULL) {
        diff->folders.size -= sizeof(*folder);
        forget_listings(diff);
        return 0;
    }
    if (next[OLD] != NULL && next[NEW] != NULL && strcmp(next[OLD]->name, next[NEW]->name) != 0)
        next[next[OLD]->cookie <= next[NEW]->cookie ? NEW : OLD] = NULL;
    struct fs_attr attrs[SIDES] = {0};
    for (int side = OLD; side < SIDES; side++) {
        if (next[side] == NULL)
            continue;
        attrs[side] = next[side]->attr;
        folder->cookie[side] = next[side]->cookie;
        diff->listings[side].next++;
        set_path(diff, folder, next[side]->name);
    }
    return visit(diff, attrs);
}

static int by_file(const void *left, const void *right)
{
    file_id a = file_own_id((*(const struct stray *const *)left)->attr.id);
    file_id b = file_own_id((*(const struct stray *const *)right)->attr.id);
    return (a > b) - (a < b);
}

static int by_path(const void *left, const void *right)
{
    return strcmp((*(const struct stray *const *)left)->path,
                  (*(const struct stray *const *)right)->path);
}

static int by_both(const void *left, const void *right)
{
    int order = by_file(left, right);
    return order != 0 ? order : by_path(left, right);
}

struct stray_list {
    struct stray **all;
    size_t count;
};

static void sort(struct stray_list *list, int (*order)(const void *, const void *))
{
    qsort(list->all, list->count, sizeof(void *), order);
}

/* Pairs up the unmatched strays of one type that `order` finds equal. */
static void match(struct stray_list lists[SIDES], int (*order)(const void *, const void *))
{
    sort(&lists[OLD], order);
    sort(&lists[NEW], order);
    for (size_t i = 0, j = 0; i < lists[OLD].count && j < lists[NEW].count;) {
        struct stray *old = lists[OLD].all[i], *new = lists[NEW].all[j];
        int lead = old->matched ? -1 : new->matched ? 1 : order(&old, &new);
        if (lead == 0 && (old->attr.mode & S_IFMT) == (new->attr.mode &S_IFMT)) {
            old->matched = new->matched = true;
            new->older = old;
        }
        i += lead <= 0;
        j += lead >= 0;
    }
}

static int report_strays(struct diff *diff, struct stray_list lists[SIDES])
{
    match(lists, by_both);
    match(lists, by_file);
    match(lists, by_path);
    int result = 0;
    for (size_t i = lists[OLD].count; i-- > 0 && result == 0;) {
        const struct stray *old = lists[OLD].all[i];
        if (!old->matched)
            result = report(diff, &(struct tree_change){.kind = TREE_REMOVED,
                                                        .path = old->path,
                                                        .old_path = old->path,
                                                        .mode = old->attr.mode,
                                                        .old_size = size_of(&old->attr)});
    }
    for (size_t i = 0; i < lists[NEW].count && result == 0; i++)
        result = compare(diff, lists[NEW].all[i]->older, lists[NEW].all[i]);
    return result;
}

static int walk_both(struct diff *diff)
{
    const struct tree_comparison *comparison = diff->comparison;
    const file_id roots[SIDES] = {comparison->old_root, comparison->new_root};
    struct fs_attr attrs[SIDES];
    for (int side = OLD; side < SIDES; side++) {
        int result = tree_find(diff->access, roots[side], comparison->path, &attrs[side]);
        if (result == -ENOENT || result == -ENOTDIR)
            attrs[side] = (struct fs_attr){0};
        else if (result != 0)
            return error_system(diff->error, result, "cannot find '%.300s'", comparison->path);
    }
    if (attrs[OLD].id == 0 && attrs[NEW].id == 0)
        return error_set(diff->error, -ENOENT, "neither snapshot has '%.300s'", comparison->path);
    put_raw(&diff->path, comparison->path, strlen(comparison->path) + 1);
    int result = visit(diff, attrs);
    while (result == 0 && diff->folders.size > 0)
        result = step(diff);
    return result;
}

int tree_diff(const struct tree_access *access, const struct tree_comparison *comparison,
              struct error *error)
{
    struct diff *diff = xzalloc(sizeof(*diff));
    diff->access = access;
    diff->comparison = comparison;
    diff->error = error;
    int result = walk_both(diff);
    struct stray_list lists[SIDES];
    for (int side = OLD; side < SIDES; side++) {
        lists[side].count = diff->strays[side].size / sizeof(struct stray);
        lists[side].all = xmalloc((lists[side].count + 1) * sizeof(void *));
        for (size_t i = 0; i < lists[side].count; i++)
            lists[side].all[i] = (struct stray *)diff->strays[side].data + i;
    }
    if (result == 0)
        result = report_strays(diff, lists);
    for (int side = OLD; side < SIDES; side++) {
        for (size_t i = 0; i < lists[side].count; i++)
            free(lists[side].all[i]->path);
        free(lists[side].all);
        buffer_free(&diff->strays[side]);
    }
    buffer_free(&diff->path);
    buffer_free(&diff->folders);
    free(diff);
    return result;
}

/* Random changes, snapshots, clones, restores and tidying. Each snapshot must go on showing what
 * the directory listed when it was taken, and no change may touch another file. SHARING_SEEDS runs
 * more. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/posix/sharing/resolve.h"
#include "tests/unit/sharing_rig.h"
#include "tests/unit/store_bed.h"

#define BLOCK ((uint64_t)FS_BLOCK_SIZE)
#define FILE_BLOCKS (CHUNK_BLOCKS + 16)
#define SIZE_LIMIT (2 * FILE_BLOCKS * BLOCK)
#define SNAPSHOTS 6
#define FILES_WANTED 16
#define PATH_WANTED 16
#define IDS_MAX 8192
#define ACTIONS 700

struct kept {
    char name[FS_NAME_MAX + 1], path[96];
    struct listing listing; /* of the whole directory */
};

static struct sharing_rig rig;
static struct random dice;
static struct listing live, seen;
static struct kept snapshots[SNAPSHOTS];
static uint64_t hashes[IDS_MAX];
static uint8_t bytes[SIZE_LIMIT + BLOCK], other[SIZE_LIMIT + BLOCK];
static unsigned serial, copies_made;

static struct {
    struct sharing_job *job;
    char source[96], target[128];
    struct listing listing; /* that has the source */
} copying;

static struct {
    bool taken;
    struct listing listing;
} pinned;

static bool chance(unsigned percent)
{
    return random_percent(&dice, percent);
}

static struct store *store(void)
{
    return rig.space.copy.store;
}

/* Comparing */

static bool is_within(const char *path, const char *top)
{
    size_t length = strlen(top);
    return strncmp(path, top, length) == 0 && (path[length] == '\0' || path[length] == '/');
}

static void list_live(void)
{
    sharing_rig_list(&rig, FS_ROOT, false, &live);
    for (struct listed *file = live.files; file < live.files + live.count; file++)
        file->content = hashes[file->attr.id];
}

static const struct listed *find(const struct listing *listing, const char *top, const char *rest)
{
    for (const struct listed *file = listing->files; file < listing->files + listing->count; file++)
        if (strncmp(file->path, top, strlen(top)) == 0 &&
            strcmp(file->path + strlen(top), rest) == 0)
            return file;
    return NULL;
}

/* The tree at `file` must be what `expected` has at `top`. It is left in `seen`. */
static void require_tree(file_id file, const struct listing *expected, const char *top,
                         bool is_copy)
{
    size_t count = 0;
    require(file != 0);
    sharing_rig_list(&rig, file, true, &seen);
    for (size_t i = 0; i < expected->count; i++)
        count += is_within(expected->files[i].path, top);
    require(seen.count == count);
    for (const struct listed *got = seen.files; got < seen.files + seen.count; got++) {
        const struct listed *wanted = find(expected, top, got->path);
        require(wanted != NULL && got->content == wanted->content);
        require(got->attr.mode == wanted->attr.mode && got->attr.size == wanted->attr.size);
        /* A restore of the root replaces only its entries. */
        if (got->attr.id == FS_ROOT)
            continue;
        require(got->xattrs == wanted->xattrs);
        require(memcmp(&got->attr.mtime, &wanted->attr.mtime, sizeof(struct timespec)) == 0);
        require(is_copy || (file_own_id(got->attr.id) == wanted->attr.id &&
                            got->attr.nlink == wanted->attr.nlink));
    }
}

static file_id in_snapshot(const struct kept *kept, const char *path)
{
    char whole[512];
    (void)snprintf(whole, sizeof(whole), ".snapshot/%s%s", kept->name, path);
    return sharing_rig_find(&rig, whole);
}

static void require_all(void)
{
    require_tree(FS_ROOT, &live, "", false);
    for (struct kept *kept = snapshots; kept < snapshots + SNAPSHOTS; kept++)
        if (kept->name[0] != '\0')
            require_tree(in_snapshot(kept, kept->path), &kept->listing, kept->path, false);
}

/* Choosing */

static const struct listed *pick(const struct listing *listing, uint32_t type)
{
    size_t start = random_below(&dice, listing->count);
    for (size_t i = 0; i < listing->count; i++) {
        const struct listed *file = &listing->files[(start + i) % listing->count];
        if (type == 0 || (file->attr.mode & S_IFMT) == type)
            return file;
    }
    return NULL;
}

static const char *pick_name(void)
{
    static const char *const names[] = {"a", "aa", "b", "c"};
    return names[random_below(&dice, ARRAY_SIZE(names))];
}

static struct kept *pick_snapshot(void)
{
    struct kept *kept = &snapshots[random_below(&dice, SNAPSHOTS)];
    return kept->name[0] != '\0' ? kept : NULL;
}

static uint64_t pick_offset(bool aligned)
{
    uint64_t block = random_below(&dice, 24) + (chance(25) ? FILE_BLOCKS - 28 : 0);
    return block * BLOCK + (aligned ? 0 : random_below(&dice, BLOCK));
}

static size_t read_file(file_id file, uint8_t *data)
{
    size_t size = 0;
    do
        require(RUN(&rig, .op = FS_READ, .file = file, .offset = size, .out = data + size,
                    .out_size = MIN(FS_IO_MAX, SIZE_LIMIT - size)) == 0);
    while ((size += rig.last.done_size) < rig.last.attr.size);
    memset(data + size, 0, SIZE_LIMIT - size);
    return size;
}

/* Changing data. `bytes` has the file, and each of these returns its new size. */

static uint64_t clone_into(file_id file, uint64_t size)
{
    const struct kept *kept = chance(30) ? pick_snapshot() : NULL;
    const struct listed *listed = pick(kept != NULL ? &kept->listing : &live, S_IFREG);
    file_id source = listed == NULL ? 0
                     : kept != NULL ? in_snapshot(kept, listed->path)
                                    : listed->attr.id;
    if (source == 0)
        return size;
    bool whole = chance(30);
    uint64_t from = whole ? 0 : pick_offset(true),
             to = whole || chance(40) ? from : pick_offset(true);
    uint64_t source_size = read_file(source, other),
             length = whole ? SIZE_LIMIT : 1 + pick_offset(chance(70));
    length = MIN(MIN(length, SIZE_LIMIT - to), source_size - MIN(from, source_size));
    int result = RUN(&rig, .op = FS_CLONE, .file = file, .offset = to, .source = source,
                     .source_offset = from, .length = length);
    require(result == (source == file && from < to + length && to < from + length ? -EINVAL : 0));
    if (result != 0 || length == 0)
        return size;
    require(rig.last.done_size == length);
    memcpy(bytes + to, other + from, length);
    return MAX(size, to + length);
}

static uint64_t change_bytes(file_id file, uint64_t size)
{
    uint64_t offset = pick_offset(chance(60)), length = 1 + random_below(&dice, 6 * BLOCK);
    unsigned kind = random_below(&dice, 100);
    length = chance(60) ? roundup(length, BLOCK) : length;
    if (kind < 55) {
        random_fill(&dice, bytes + offset, length);
        memset(bytes + offset, 0, chance(15) ? random_below(&dice, length + 1) : 0);
        require(RUN(&rig, .op = FS_WRITE, .file = file, .offset = offset,
                    .data = {bytes + offset, length}) == 0);
        return MAX(size, offset + length);
    }
    if (kind < 62) {
        require(RUN(&rig, .op = FS_SETATTR, .file = file, .set = FS_SET_SIZE,
                    .values.size = offset) == 0);
        memset(bytes + offset, 0, SIZE_LIMIT - offset);
        return offset;
    }
    if (kind >= 75)
        return clone_into(file, size);
    require(RUN(&rig, .op = FS_FALLOCATE, .file = file, .offset = offset, .length = length,
                .flags = FALLOC_FL_KEEP_SIZE |
                         (chance(70) ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE)) == 0);
    memset(bytes + offset, 0, length);
    return size;
}

static void change_data(void)
{
    const struct listed *listed = pick(&live, S_IFREG);
    if (listed == NULL)
        return;
    file_id file = listed->attr.id;
    uint64_t size = read_file(file, bytes);
    require(content_hash(bytes, 0, size) == hashes[file]);
    size = change_bytes(file, size);
    require(read_file(file, other) == size && memcmp(bytes, other, size) == 0);
    hashes[file] = content_hash(bytes, 0, size);
}

static size_t count_within(const struct listing *listing, const char *top)
{
    size_t count = 0;
    for (size_t i = 0; i < listing->count; i++)
        count += is_within(listing->files[i].path, top)
                     ? 1 + (strlen(listing->files[i].path) > PATH_WANTED) * LISTED_MAX
                     : 0;
    return count;
}

static void change_names(void)
{
    const struct listed *dir = pick(&live, S_IFDIR), *from = pick(&live, S_IFDIR),
                        *file = pick(&live, 0);
    bool crowded = count_within(&live, "") > FILES_WANTED;
    unsigned kind = random_below(&dice, 100);
    int result;
    if (kind < (crowded ? 0 : 55)) {
        uint32_t type = chance(65) ? S_IFREG : chance(80) ? S_IFDIR : S_IFLNK;
        result =
            RUN(&rig, .op = FS_CREATE, .dir = dir->attr.id, .name = pick_name(),
                .values.mode = type | 0755, .data = bytes_of(type == S_IFLNK ? pick_name() : ""));
        if (result == 0 && type == S_IFLNK) {
            sharing_rig_list(&rig, rig.last.attr.id, true, &seen);
            hashes[seen.files[0].attr.id] = seen.files[0].content;
        }
    } else if (kind < 65) {
        result = RUN(&rig, .op = chance(60) ? FS_UNLINK : FS_RMDIR, .dir = dir->attr.id,
                     .name = pick_name());
    } else if (kind < 82) {
        result = RUN(&rig, .op = FS_RENAME, .dir = from->attr.id, .name = pick_name(),
                     .new_dir = crowded ? FS_ROOT : dir->attr.id, .new_name = pick_name(),
                     .flags = chance(20) ? RENAME_EXCHANGE : 0);
    } else if (kind < 88) {
        result = RUN(&rig, .op = FS_LINK, .file = file->attr.id, .dir = dir->attr.id,
                     .name = pick_name());
    } else {
        result = RUN(&rig, .op = chance(70) ? FS_SETXATTR : FS_REMOVEXATTR, .file = file->attr.id,
                     .name = chance(50) ? "user.x" : "user.xy", .data = bytes_of(pick_name()));
    }
    require(result != -EIO && result != -ESTALE);
}

/* Snapshots and copies */

static void delete_snapshot(struct kept *kept)
{
    require(sharing_rig_job(&rig, WORK_DELETE, kept->name, "") == 0);
    require(in_snapshot(kept, "") == 0);
    kept->name[0] = '\0';
}

static void note_snapshot(struct kept *kept, const char *name, const char *path)
{
    text_copy(kept->name, sizeof(kept->name), name);
    text_copy(kept->path, sizeof(kept->path), path);
    kept->listing = live;
}

static void take_or_delete(void)
{
    struct kept *kept = &snapshots[random_below(&dice, SNAPSHOTS)];
    char name[16];
    if (kept->name[0] != '\0') {
        delete_snapshot(kept);
        return;
    }
    const char *path = chance(50) ? "" : pick(&live, 0)->path;
    (void)snprintf(name, sizeof(name), "s%u", ++serial);
    require(sharing_rig_job(&rig, WORK_CREATE, name, path) == 0);
    note_snapshot(kept, name, path);
}

static void place_copy(void)
{
    const char *name = sharing_job_kept(copying.job);
    struct kept *kept = &snapshots[random_below(&dice, SNAPSHOTS)];
    for (const struct listed *file = live.files; file < live.files + live.count; file++)
        require(is_within(file->path, copying.target) ||
                sharing_rig_find(&rig, file->path) == file->attr.id);
    if (name[0] != '\0') {
        if (kept->name[0] != '\0')
            delete_snapshot(kept);
        note_snapshot(kept, name, copying.target);
        require_tree(in_snapshot(kept, kept->path), &kept->listing, kept->path, false);
    }
    require_tree(sharing_rig_find(&rig, copying.target), &copying.listing, copying.source, true);
    for (const struct listed *file = seen.files; file < seen.files + seen.count; file++)
        hashes[file->attr.id] = file->content;
    copies_made++;
}

static void continue_copy(void)
{
    int result = sharing_rig_step(&rig, copying.job);
    if (result > 0)
        return;
    require(result == 0 || (error_is_set(&rig.error) &&
                            (result == -EEXIST || result == -ENOENT || result == -ENOTDIR ||
                             result == -EBUSY || result == -ESTALE)));
    if (result == 0)
        place_copy();
    sharing_job_free(copying.job);
    copying.job = NULL;
    rig.rules.copying = false;
}

static void start_copy(void)
{
    const struct kept *kept = chance(60) ? pick_snapshot() : NULL;
    bool restores = kept != NULL && chance(60);
    char source[512];
    copying.listing = kept != NULL ? kept->listing : live;
    text_copy(copying.source, sizeof(copying.source), pick(&copying.listing, 0)->path);
    (void)snprintf(copying.target, sizeof(copying.target), "%s/%s", pick(&live, S_IFDIR)->path,
                   pick_name());
    if (restores)
        text_copy(copying.target, sizeof(copying.target), copying.source);
    if ((kept != NULL && !is_within(copying.source, kept->path)) ||
        count_within(&live, "") + count_within(&copying.listing, copying.source) >
            (size_t)4 * FILES_WANTED)
        return;
    (void)snprintf(source, sizeof(source), "%s%s%s", kept != NULL ? ".snapshot/" : "",
                   kept != NULL ? kept->name : "", copying.source);
    copying.job = restores ? sharing_job_new(WORK_RESTORE, kept->name, copying.source, 0)
                           : sharing_job_new(WORK_CLONE, source, copying.target, 0);
    rig.rules.copying = true;
    continue_copy();
}

/* What FS_DIFF leaves out is the same in both. */
static void require_diff(void)
{
    const struct kept *kept = pick_snapshot();
    const struct listed *newer = pick(&live, S_IFREG);
    file_id older = kept != NULL && newer != NULL ? in_snapshot(kept, newer->path) : 0;
    if (older == 0 || !S_ISREG(rig.last.attr.mode))
        return;
    uint64_t size = read_file(newer->attr.id, bytes);
    read_file(older, other);
    uint8_t range[16];
    for (rig.last = (struct fs_request){0}; !rig.last.at_end;) {
        require(RUN(&rig, .op = FS_DIFF, .file = newer->attr.id, .source = older,
                    .offset = rig.last.offset, .out = range, .out_size = sizeof(range)) == 0);
        if (rig.last.done_size > 0)
            memcpy(other + load_be64(range), bytes + load_be64(range), load_be64(range + 8));
    }
    require(memcmp(bytes, other, size) == 0);
}

/* The store's own snapshots hold on to blocks that merges move. */
static void use_pinned(void)
{
    if (pinned.taken) {
        rig.view = snapshot_view(store(), SNAPSHOT_EXPORT);
        require_tree(FS_ROOT, &pinned.listing, "", false);
        rig.view = NULL;
        snapshot_drop(store(), SNAPSHOT_EXPORT);
    } else {
        snapshot_take(store(), SNAPSHOT_EXPORT, 0);
        for (size_t i = 0; i < rig.staged_count; i++)
            require(snapshot_write(store(), SNAPSHOT_EXPORT, buffer_bytes(&rig.staged[i])) == 0);
        pinned.listing = live;
    }
    pinned.taken = !pinned.taken;
}

/* Space */

/* The blocks that a live file or a kept inode shows. */
static uint64_t count_shown(void)
{
    static bool marks[IDS_MAX][2 * FILE_BLOCKS];
    struct pass pass = {.view = store_staged(store())};
    uint64_t count = 0, end;
    require(counter_get(pass.view, COUNTER_FILE_ID, &end) == 0 && end <= IDS_MAX);
    memset(marks, 0, end * sizeof(marks[0]));
    for (file_id layer = FS_ROOT; layer < end; layer++) {
        struct inode inode;
        if (!layer_is_top(&pass, layer) &&
            (inode_get(pass.view, layer, &inode) != 0 || inode.layer != 0))
            continue;
        for (uint64_t block = 0; block < SIZE_LIMIT / BLOCK; block++) {
            struct origin origin = resolve_run(&pass, (struct origin){layer, block, 1}, 0);
            count += origin.layer != 0 && !marks[origin.layer][origin.block];
            marks[origin.layer][origin.block] = true;
        }
    }
    return count;
}

/* No block is stored for nothing, and deleting a snapshot frees what was said of it. */
static void require_space(void)
{
    sharing_rig_tidy(&rig);
    sharing_rig_check(&rig);
    uint64_t stored = sharing_rig_stored_blocks(&rig);
    require(stored == count_shown());

    struct kept *kept = pick_snapshot();
    if (kept == NULL)
        return;
    struct census *census = census_new();
    struct snapshot_summary summary = {0};
    uint64_t number = UINT64_MAX;
    while (!census_step(census, store_committed(store())))
        continue;
    while (strcmp(summary.name, kept->name) != 0)
        require(sharing_list_before(store_committed(store()), &number, &summary));
    delete_snapshot(kept);
    sharing_rig_tidy(&rig);
    require((stored - sharing_rig_stored_blocks(&rig)) * BLOCK == census_bytes_of(census, number));
    census_free(census);
}

static void require_emptying(void)
{
    rig.rules.may_move = true;
    for (struct kept *kept = snapshots; kept < snapshots + SNAPSHOTS; kept++)
        if (kept->name[0] != '\0')
            delete_snapshot(kept);
    sharing_rig_tidy(&rig);
    require_all();
    for (struct listed *file = live.files + live.count - 1; file > live.files; file--) {
        char *name = strrchr(file->path, '/');
        *name++ = '\0';
        require(RUN(&rig, .op = S_ISDIR(file->attr.mode) ? FS_RMDIR : FS_UNLINK,
                    .dir = sharing_rig_find(&rig, file->path), .name = name) == 0);
    }
    sharing_rig_tidy(&rig);
    sharing_rig_check(&rig);
    require(sharing_rig_stored_blocks(&rig) == 0);
    for (unsigned table = TABLE_SNAPSHOT; table <= TABLE_COPIED; table++)
        require(scratch_rows(&rig.space, table) == 0);
}

static void act(void)
{
    unsigned kind = random_below(&dice, 100);
    if (kind < 40)
        change_data();
    else if (kind < 58)
        change_names();
    else if (kind < 68)
        take_or_delete();
    else if (kind < 80)
        copying.job != NULL ? continue_copy() : start_copy();
    else if (kind < 91)
        sharing_rig_tidy_step(&rig);
    else if (kind < 93)
        require_diff();
    else if (kind < 95)
        use_pinned();
    else if (kind < 98)
        require_all();
    else if (copying.job == NULL)
        require_space();
    if (chance(2)) {
        rig.lag = random_below(&dice, STAGED_MAX);
        rig.rules.may_move = chance(75);
    }
    list_live();
}

static void run_seed(uint64_t seed)
{
    dice = (struct random){bed_seed = seed};
    pinned.taken = false;
    memset(hashes, 0, sizeof(hashes));
    sharing_rig_init(&rig);
    list_live();
    for (unsigned count = 0; count < ACTIONS || copying.job != NULL; count++)
        act();
    if (pinned.taken)
        use_pinned();
    require_emptying();
    sharing_rig_destroy(&rig);
}

START_TEST(snapshots_and_copies_keep_what_was_listed)
{
    uint64_t first = unit_setting("SHARING_FIRST_SEED", 1);
    for (uint64_t seed = first; seed < first + unit_setting("SHARING_SEEDS", 6); seed++)
        run_seed(seed);
    ck_assert_uint_gt(copies_made, 0);
}

UNIT_MAIN("sharing_model", snapshots_and_copies_keep_what_was_listed)

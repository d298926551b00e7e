#include "tests/unit/sharing_rig.h"

#include <stdio.h>
#include <unistd.h>

#include "base/hash.h"
#include "fs/posix/layout.h"
#include "tests/unit/store_bed.h"

#define DESTAGE_INTERVAL 200
#define TIDY_STEPS_MAX 100000

static struct store *store_of(struct sharing_rig *rig)
{
    return rig->space.copy.store;
}

static struct tidying_rules rules_of(void *rig)
{
    return ((struct sharing_rig *)rig)->rules;
}

void sharing_rig_init(struct sharing_rig *rig)
{
    *rig = (struct sharing_rig){.rules.may_move = true};
    scratch_init(&rig->space);
    rig->tidying = tidying_new(rules_of, rig);
}

void sharing_rig_destroy(struct sharing_rig *rig)
{
    sharing_rig_apply(rig, 0);
    tidying_free(rig->tidying);
    posix_forget(&rig->memo);
    scratch_destroy(&rig->space);
}

void sharing_rig_apply(struct sharing_rig *rig, size_t left)
{
    struct store *store = store_of(rig);
    while (rig->staged_count > left) {
        require(store_apply(store, store_applied_osn(store) + 1) == 0);
        buffer_free(&rig->staged[0]);
        memmove(rig->staged, rig->staged + 1, --rig->staged_count * sizeof(rig->staged[0]));
        if (store_applied_osn(store) % DESTAGE_INTERVAL == 0)
            copy_destage(&rig->space.copy);
    }
}

int sharing_rig_run(struct sharing_rig *rig, struct fs_request request)
{
    struct posix_context context = {.view =
                                        rig->view != NULL ? rig->view : store_staged(store_of(rig)),
                                    .read_mode = READ_BLOCKING,
                                    .now_ns = rig->space.now_ns += 1000,
                                    .first_free_id = rig->space.first_free_id,
                                    .observers = &rig->space.observers,
                                    .may_share = true,
                                    .memo = rig->view != NULL ? NULL : &rig->memo};
    rig->last = request;
    if (!fs_op_changes(request.op))
        return posix_query(&context, &rig->last);
    struct buffer change = {0};
    int result = posix_plan(&context, &rig->last, &change);
    rig->space.change_size = change.size;
    if (change.size == 0) {
        buffer_free(&change);
        return result;
    }
    require(change.size <= CHANGE_SIZE_MAX);
    require(store_stage(store_of(rig), buffer_bytes(&change), STAGE_CHECKED) == 0);
    rig->staged[rig->staged_count++] = change;
    sharing_rig_apply(rig, rig->lag);
    return result;
}

file_id sharing_rig_find(struct sharing_rig *rig, const char *path)
{
    file_id file = FS_ROOT;
    char name[FS_NAME_MAX + 1];
    for (; *(path += strspn(path, "/")) != '\0'; path += strlen(name)) {
        text_copy(name, MIN(strcspn(path, "/") + 1, sizeof(name)), path);
        int result = RUN(rig, .op = FS_LOOKUP, .dir = file, .name = name);
        require(result == 0 || result == -ENOENT || result == -ENOTDIR);
        if (result != 0)
            return 0;
        file = rig->last.attr.id;
    }
    return file;
}

int sharing_rig_step(struct sharing_rig *rig, struct sharing_job *job)
{
    struct fs_request request;
    sharing_job_prepare(job, &request);
    int result = sharing_rig_run(rig, request);
    rig->error = *sharing_job_error(job);
    return result != 0 ? result : !sharing_job_advance(job);
}

int sharing_rig_job(struct sharing_rig *rig, enum sharing_work work, const char *first,
                    const char *second)
{
    struct sharing_job *job = sharing_job_new(work, first, second, 0);
    int result;
    while ((result = sharing_rig_step(rig, job)) > 0)
        continue;
    sharing_job_free(job);
    return result;
}

void sharing_rig_tidy_step(struct sharing_rig *rig)
{
    struct fs_request request;
    tidying_prepare(rig->tidying, &request);
    require(sharing_rig_run(rig, request) == 0);
    tidying_advance(rig->tidying);
}

unsigned sharing_rig_tidy(struct sharing_rig *rig)
{
    unsigned steps = 0;
    for (; tidying_is_due(store_staged(store_of(rig)), &rig->rules); steps++) {
        require(steps < TIDY_STEPS_MAX);
        sharing_rig_tidy_step(rig);
    }
    return steps;
}

uint64_t sharing_rig_stored_blocks(struct sharing_rig *rig)
{
    struct view *view = store_staged(store_of(rig));
    uint64_t end, count = 0;
    require(counter_get(view, COUNTER_FILE_ID, &end) == 0);
    for (file_id layer = FS_ROOT; layer < end; layer++) {
        for (uint64_t block = 0, hole;
             view_find(view, layer, block, FILE_BLOCKS_MAX, true, &block) == 0 &&
             block < FILE_BLOCKS_MAX;
             block = hole) {
            require(view_find(view, layer, block, FILE_BLOCKS_MAX, false, &hole) == 0);
            count += hole - block;
        }
    }
    return count;
}

static void report(void *context, file_id file, const char *text)
{
    (void)context;
    ck_abort_msg("seed %llu, file %llu: %s", bed_seed, (unsigned long long)file, text);
}

static void pass_over(void *context, file_id file)
{
    (void)context, (void)file;
}

void sharing_rig_check(struct sharing_rig *rig)
{
    sharing_rig_apply(rig, 0);
    require(posix_check(store_committed(store_of(rig)),
                        &(struct posix_checker){NULL, report, pass_over}) == 0);
    require_sound(store_of(rig));
}

/* Listing */

uint64_t content_hash(const uint8_t *data, uint64_t offset, uint64_t size)
{
    static const uint8_t zeros[FS_BLOCK_SIZE];
    uint64_t hash = 0;
    for (uint64_t at = 0; at < size; at += FS_BLOCK_SIZE)
        if (memcmp(data + at, zeros, sizeof(zeros)) != 0)
            hash += hash_seeded(data + at, FS_BLOCK_SIZE, offset + at);
    return hash;
}

/* It reads only what FS_SEEK calls data. */
static uint64_t hash_content(struct sharing_rig *rig, const struct fs_attr *attr)
{
    static uint8_t data[FS_IO_MAX + FS_BLOCK_SIZE];
    uint64_t hash = 0;
    if (S_ISLNK(attr->mode)) {
        require(RUN(rig, .op = FS_READLINK, .file = attr->id, .out = data, .out_size = FS_IO_MAX) ==
                0);
        return hash_bytes(data, rig->last.done_size);
    }
    for (uint64_t at = 0; S_ISREG(attr->mode) && RUN(rig, .op = FS_SEEK, .file = attr->id,
                                                          .offset = at, .flags = SEEK_DATA) == 0;) {
        at = rig->last.offset;
        require(RUN(rig, .op = FS_SEEK, .file = attr->id, .offset = at, .flags = SEEK_HOLE) == 0);
        size_t size = MIN(rig->last.offset - at, FS_IO_MAX);
        require(RUN(rig, .op = FS_READ, .file = attr->id, .offset = at, .out = data,
                    .out_size = size) == 0);
        require(size > 0 && rig->last.done_size == size);
        memset(data + size, 0, FS_BLOCK_SIZE);
        hash += content_hash(data, at, size);
        at += size;
    }
    return hash;
}

static uint64_t hash_xattrs(struct sharing_rig *rig, file_id file)
{
    static uint8_t names[4 * KIB], value[64 * KIB];
    uint64_t hash = 0;
    require(RUN(rig, .op = FS_LISTXATTR, .file = file, .out = names, .out_size = sizeof(names)) ==
            0);
    for (const char *name = (char *)names, *end = name + rig->last.done_size; name < end;
         name += strlen(name) + 1) {
        require(RUN(rig, .op = FS_GETXATTR, .file = file, .name = name, .out = value,
                    .out_size = sizeof(value)) == 0);
        hash += hash_seeded(value, rig->last.done_size, hash_bytes(name, strlen(name)));
    }
    return hash;
}

static struct listing *filling;
static const char *folder_path;

static bool take_entry(struct fs_request *request, const struct fs_entry *entry)
{
    (void)request;
    if (strcmp(entry->name, ".") == 0 || strcmp(entry->name, "..") == 0)
        return true;
    require(filling->count < LISTED_MAX);
    struct listed *file = &filling->files[filling->count++];
    char path[sizeof(file->path)];
    require(snprintf(path, sizeof(path), "%s/%s", folder_path, entry->name) < (int)sizeof(path));
    text_copy(file->path, sizeof(file->path), path);
    file->attr = entry->attr;
    return true;
}

void sharing_rig_list(struct sharing_rig *rig, file_id top, bool contents, struct listing *listing)
{
    filling = listing;
    listing->count = 1;
    listing->files[0] = (struct listed){.attr.id = top};
    for (struct listed *file = listing->files; file < listing->files + listing->count; file++) {
        require(RUN(rig, .op = FS_GETATTR, .file = file->attr.id) == 0);
        file->attr = rig->last.attr;
        file->content = contents ? hash_content(rig, &file->attr) : 0;
        file->xattrs = hash_xattrs(rig, file->attr.id);
        folder_path = file->path;
        size_t first = listing->count;
        if (S_ISDIR(file->attr.mode))
            require(RUN(rig, .op = FS_READDIR, .file = file->attr.id, .entry = take_entry) == 0);
        for (size_t i = first; i < listing->count; i++)
            require(RUN(rig, .op = FS_LOOKUP, .dir = file->attr.id,
                        .name = strrchr(listing->files[i].path, '/') + 1) == 0 &&
                    rig->last.attr.id == listing->files[i].attr.id);
    }
}

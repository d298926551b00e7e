#include "tests/sim/tree.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"
#include "fs/posix/sharing/browse.h"
#include "fs/posix/sharing/resolve.h"

const char *action_name(enum action_kind kind)
{
    static const char *const names[] = {"lookup", "read",     "write",  "append", "truncate",
                                        "punch",  "create",   "unlink", "rename", "note",
                                        "clone",  "snapshot", "forget", "restore"};
    return names[kind];
}

const char *tree_name(unsigned name)
{
    static const char *const names[TREE_NAMES] = {"f0", "f1", "f2", "f3", "f4", "f5"};
    return names[name];
}

const char *tree_snapshot_name(unsigned snapshot)
{
    static const char *const names[TREE_SNAPSHOTS] = {"s0", "s1"};
    return names[snapshot];
}

void action_data(const struct tree_action *action, uint8_t *data)
{
    struct random random = {action->serial};
    if (action->fill != 0 || random_percent(&random, 4))
        memset(data, action->fill, action->size);
    else
        random_fill(&random, data, action->size);
}

static uint64_t mix(uint64_t first, uint64_t second, uint64_t third)
{
    uint64_t values[] = {first, second, third};
    return hash_bytes(values, sizeof(values));
}

uint64_t lookup_details(uint32_t owner, file_id id, uint64_t size)
{
    return mix(owner, id, size);
}

uint64_t read_details(const void *data, size_t size, uint64_t file_size)
{
    return hash_seeded(data, size, file_size);
}

static void file_clear(struct tree_file *file)
{
    memory_file_release(file->content);
    *file = (struct tree_file){0};
}

static void files_clear(struct tree_file *files)
{
    for (unsigned name = 0; name < TREE_NAMES; name++)
        file_clear(&files[name]);
}

static void files_hold(const struct tree_file *files)
{
    for (unsigned name = 0; name < TREE_NAMES; name++)
        if (files[name].owner != 0)
            files[name].content->references++;
}

static uint64_t files_digest(const struct tree_file *files, uint64_t digest)
{
    for (const struct tree_file *file = files; file < files + TREE_NAMES; file++)
        digest = mix(digest + file->owner, file->digest, file->owner ? file->content->size : 0);
    return digest;
}

void tree_free(struct tree *tree)
{
    files_clear(tree->files);
    for (unsigned at = 0; at < TREE_SNAPSHOTS; at++)
        files_clear(tree->snapshots[at].files);
    *tree = (struct tree){0};
}

struct tree tree_copy(const struct tree *tree)
{
    files_hold(tree->files);
    for (unsigned at = 0; at < TREE_SNAPSHOTS; at++)
        files_hold(tree->snapshots[at].files);
    return *tree;
}

uint64_t tree_digest(const struct tree *tree)
{
    uint64_t digest = files_digest(tree->files, hash_bytes(tree->notes, sizeof(tree->notes)));
    for (unsigned at = 0; at < TREE_SNAPSHOTS; at++)
        if (tree->snapshots[at].taken)
            digest = files_digest(tree->snapshots[at].files, digest + at);
    return digest;
}

/* The name of the file, or TREE_NAMES. */
static unsigned find_file(const struct tree *tree, file_id id)
{
    unsigned name = 0;
    while (name < TREE_NAMES && (tree->files[name].owner == 0 || tree->files[name].id != id))
        name++;
    return name;
}

static uint64_t expected_read(const struct memory_file *content, const struct tree_action *action)
{
    size_t size = MIN(action->size, content->size - MIN(action->offset, content->size));
    uint8_t *data = xmalloc(size);
    memory_file_read(content, data, size, action->offset);
    uint64_t details = read_details(data, size, content->size);
    free(data);
    return details;
}

struct tree_answer tree_answer(const struct tree *tree, const struct tree_action *action)
{
    if (action->kind == ACTION_NOTE)
        return (struct tree_answer){0};
    const struct tree_snapshot *snapshot = &tree->snapshots[action->snapshot];
    if (action->kind == ACTION_SNAPSHOT)
        return (struct tree_answer){.result = snapshot->taken ? -EEXIST : 0};
    if (action->kind == ACTION_FORGET)
        return (struct tree_answer){.result = snapshot->taken ? 0 : -ENOENT};
    if (action->kind == ACTION_RESTORE)
        return (struct tree_answer){.result =
                                        snapshot->files[action->name].owner != 0 ? 0 : -ENOENT};
    const struct tree_file *named = &tree->files[action->name];
    if (action->kind == ACTION_CREATE)
        return (struct tree_answer){.result = named->owner != 0 ? -EEXIST : 0};
    if (action->file == 0 && named->owner == 0)
        return (struct tree_answer){.result = -ENOENT};
    if (action->kind == ACTION_LOOKUP)
        return (struct tree_answer){0,
                                    lookup_details(named->owner, named->id, named->content->size)};
    if (action->file == 0)
        return (struct tree_answer){0};
    unsigned name = find_file(tree, action->file);
    if (name == TREE_NAMES ||
        (action->source != 0 && find_file(tree, action->source) == TREE_NAMES))
        return (struct tree_answer){.result = -ESTALE};
    if (action->kind == ACTION_READ)
        return (struct tree_answer){0, expected_read(tree->files[name].content, action)};
    return (struct tree_answer){0};
}

static uint64_t block_digest(uint64_t block, uint64_t sum)
{
    return block_sums_agree(sum, SUM_HOLE) ? 0 : mix(block, sum, 0);
}

static uint64_t range_digest(const struct memory_file *content, uint64_t from, uint64_t to)
{
    uint64_t digest = 0;
    for (uint64_t block = memory_file_next_page(content, from / FS_BLOCK_SIZE);
         block <= to / FS_BLOCK_SIZE; block = memory_file_next_page(content, block + 1)) {
        uint8_t data[FS_BLOCK_SIZE];
        memory_file_read(content, data, sizeof(data), block * FS_BLOCK_SIZE);
        digest += block_digest(block, block_sum(data));
    }
    return digest;
}

static void copy_range(struct memory_file *content, const struct memory_file *source,
                       const struct tree_action *action)
{
    size_t size = MIN(action->size, source->size - MIN(source->size, action->source_offset));
    if (size == 0)
        return;
    uint8_t *data = xmalloc(size);
    memory_file_read(source, data, size, action->source_offset);
    memory_file_write(content, data, size, action->offset);
    free(data);
}

static void change_content(struct tree *tree, const struct tree_action *action)
{
    struct tree_file *file = &tree->files[find_file(tree, action->file)];
    struct memory_file *content = file->content;
    if (content->references > 1) {
        content = memory_file_copy(content);
        memory_file_release(file->content);
        file->content = content;
    }
    uint64_t from = action->kind == ACTION_APPEND ? content->size : action->offset;
    uint64_t to = action->kind == ACTION_TRUNCATE ? FILE_SIZE_MAX : from + action->size;
    file->digest -= range_digest(content, from, to);
    if (action->kind == ACTION_TRUNCATE) {
        memory_file_resize(content, from);
    } else if (action->kind == ACTION_PUNCH) {
        memory_file_punch(content, from, action->size);
    } else if (action->kind == ACTION_CLONE) {
        copy_range(content, tree->files[find_file(tree, action->source)].content, action);
    } else {
        uint8_t *data = xmalloc(action->size);
        action_data(action, data);
        memory_file_write(content, data, action->size, from);
        free(data);
    }
    file->digest += range_digest(content, from, to);
}

static uint64_t note_digest(const struct tree_action *action)
{
    uint8_t *data = xmalloc(action->size);
    action_data(action, data);
    uint64_t digest = action->size > 0 ? hash_bytes(data, action->size) : 0;
    free(data);
    return digest;
}

void tree_apply(struct tree *tree, const struct tree_action *action)
{
    struct tree_file *files = tree->files;
    struct tree_snapshot *snapshot = &tree->snapshots[action->snapshot];
    switch (action->kind) {
    case ACTION_CREATE:
        files[action->name] =
            (struct tree_file){.owner = action->serial, .content = memory_file_new()};
        break;
    case ACTION_UNLINK:
        file_clear(&files[action->name]);
        break;
    case ACTION_RENAME:
        file_clear(&files[action->new_name]);
        files[action->new_name] = files[action->name];
        files[action->name] = (struct tree_file){0};
        break;
    case ACTION_NOTE:
        tree->notes[action->name] = note_digest(action);
        break;
    case ACTION_SNAPSHOT:
        files_hold(files);
        memcpy(snapshot->files, files, sizeof(snapshot->files));
        snapshot->taken = true;
        break;
    case ACTION_FORGET:
        files_clear(snapshot->files);
        snapshot->taken = false;
        break;
    case ACTION_RESTORE:
        file_clear(&files[action->name]);
        files[action->name] = snapshot->files[action->name];
        files[action->name].content->references++;
        files[action->name].id = 0;
        break;
    default:
        change_content(tree, action);
    }
}

static void files_print(const struct tree_file *files, const char *folder)
{
    for (unsigned name = 0; name < TREE_NAMES; name++) {
        const struct tree_file *file = &files[name];
        if (file->owner != 0)
            printf(
                "  %s/%s: made by #%u, id %" PRIx64 ", size %" PRIu64 ", digest %016" PRIx64 "\n",
                folder, tree_name(name), file->owner, file->id, file->content->size, file->digest);
    }
}

void tree_print(const struct tree *tree, const char *title)
{
    printf("%s: notes %016" PRIx64 "\n", title, hash_bytes(tree->notes, sizeof(tree->notes)));
    files_print(tree->files, "");
    for (unsigned at = 0; at < TREE_SNAPSHOTS; at++)
        files_print(tree->snapshots[at].files, tree_snapshot_name(at));
}

static int observe_content(struct tree_file *file, struct view *view, unsigned *damaged)
{
    struct inode inode;
    int result = browse_open_file(view, &(struct fs_caller){0}, file->id, &inode);
    for (uint64_t block = 0; result == 0; block++) {
        result = layers_find_block(view, inode_layer(&inode), block, FILE_BLOCKS_MAX, true, &block);
        if (result < 0 || block == FILE_BLOCKS_MAX)
            break;
        struct origin origin = resolve_run(&(struct pass){.view = view},
                                           (struct origin){inode_layer(&inode), block, 1}, 0);
        uint8_t data[FS_BLOCK_SIZE];
        struct miss miss;
        uint64_t sum = SUM_HOLE;
        result = view_read(view, origin.layer, origin.block, 1, data, READ_BLOCKING, &miss);
        if (result == 0) {
            sum = block_sum(data);
            memory_file_write(file->content, data, sizeof(data), block * FS_BLOCK_SIZE);
        } else if (result == -EBADMSG) {
            ++*damaged;
            result = view_block_sum(view, origin.layer, origin.block, &sum);
        }
        file->digest += block_digest(block, sum);
    }
    return result;
}

struct note_listing {
    struct fs_request request;
    struct tree *tree;
};

static bool observe_note(struct fs_request *request, struct bytes key, struct bytes value)
{
    struct tree *tree = container_of(request, struct note_listing, request)->tree;
    ASSERT(key.size == 2 && key.data[1] < TREE_NOTES);
    tree->notes[key.data[1]] = hash_bytes(value.data, value.size);
    return true;
}

static int look_up(struct view *view, file_id dir, const char *name, struct fs_attr *attr)
{
    struct fs_request request = {
        .op = FS_LOOKUP, .caller.permitted = true, .dir = dir, .name = name};
    int result = posix_query(&(struct posix_context){.view = view}, &request);
    *attr = request.attr;
    return result;
}

static int observe_files(struct tree_file *files, struct view *view, file_id dir, unsigned *damaged)
{
    for (unsigned name = 0; name < TREE_NAMES; name++) {
        struct fs_attr attr;
        int result = look_up(view, dir, tree_name(name), &attr);
        if (result == -ENOENT)
            continue;
        if (result < 0)
            return result;
        files[name] = (struct tree_file){attr.uid, attr.id, 0, memory_file_new()};
        result = observe_content(&files[name], view, damaged);
        if (result < 0)
            return result;
        memory_file_resize(files[name].content, attr.size);
    }
    return 0;
}

int tree_observe(struct tree *tree, struct view *view, unsigned *damaged)
{
    int result = observe_files(tree->files, view, FS_ROOT, damaged);
    for (unsigned at = 0; at < TREE_SNAPSHOTS && result == 0; at++) {
        struct fs_attr root;
        result = look_up(view, FILE_IN_SNAPSHOT, tree_snapshot_name(at), &root);
        tree->snapshots[at].taken = result == 0;
        result = result == 0 ? observe_files(tree->snapshots[at].files, view, root.id, damaged)
                 : result == -ENOENT ? 0
                                     : result;
    }
    static const uint8_t prefix = NOTE_PREFIX;
    struct note_listing listing = {
        {.op = FS_NOTES, .caller.permitted = true, .data = {&prefix, 1}, .note = observe_note},
        tree};
    return result != 0 ? result
                       : posix_query(&(struct posix_context){.view = view}, &listing.request);
}

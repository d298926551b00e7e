#include "fs/store/staged.h"

#include <stdlib.h>

#include "fs/store/state.h"

#define ROW_OVERHEAD_BYTES 32

/* The staged items that touch one row or one chunk, or that punch one file or move blocks from or
 * to it. */
struct stack {
    struct treap node;
    struct treap **index;
    struct list versions; /* oldest first */
    uint8_t key[];
};

struct version {
    struct list link;
    struct stack *stack;
    const struct staged_item *staged;
    uint64_t sequence;
};

static struct staged *staged_of(struct view *view)
{
    return container_of(view, struct staged, view);
}

static struct view *committed(struct staged *staged)
{
    return &staged->view.store->committed.view;
}

static struct stack *stack_of(struct treap *node)
{
    return node != NULL ? container_of(node, struct stack, node) : NULL;
}

static const struct version *version_of(const struct list *link)
{
    return container_of(link, struct version, link);
}

static const struct item *newest_item(struct treap *node)
{
    return &version_of(stack_of(node)->versions.prev)->staged->item;
}

static struct stack *punches_of(struct staged *staged, file_id file)
{
    if (staged->punches == NULL)
        return NULL;
    return stack_of(treap_find(staged->punches, FILE_KEY(0, file)));
}

static int staged_get(struct view *view, struct bytes key, struct bytes *value)
{
    struct staged *staged = staged_of(view);
    if (view->store->failure < 0)
        return -EIO;
    if (key.data[0] < TABLE_NAMESPACE)
        return -ENOENT;
    struct treap *node = treap_find(staged->rows, key);
    if (node == NULL)
        return table_get(view->store, key, value);
    if (newest_item(node)->kind == ITEM_DELETE)
        return -ENOENT;
    *value = newest_item(node)->value;
    return 0;
}

static int staged_seek(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    struct long_key room;
    struct bytes first = TABLE_KEY(TABLE_NAMESPACE);
    if (bytes_compare(from, first) < 0)
        from = first;
    for (;;) {
        int result = table_seek(view->store, from, to, row);
        if (result < 0 && result != -ENOENT)
            return result;
        struct treap *node = treap_seek(staged_of(view)->rows, from);
        if (node == NULL || bytes_compare(node->key, to) >= 0 ||
            (result == 0 && bytes_compare(node->key, row->key) > 0))
            return result;
        const struct item *item = newest_item(node);
        if (item->kind == ITEM_PUT) {
            *row = (struct row){item->key, item->value};
            return 0;
        }
        from = key_after(&room, node->key);
    }
}

const uint8_t *staged_block(const struct staged_item *staged, uint64_t block)
{
    const struct item *item = &staged->item;
    uint64_t index = block - item->block;
    ASSERT(item->kind == ITEM_WRITE && index < item->count);
    bool tail = staged->tail != NULL && index == item->count - 1;
    return tail ? staged->tail : item->data.data + index * FS_BLOCK_SIZE;
}

static struct block_ref ref_of(const struct staged_item *staged, uint64_t block)
{
    const struct item *item = &staged->item;
    if (item->kind != ITEM_WRITE)
        return (struct block_ref){item->sum, PLACE_NOWHERE, NULL};
    uint64_t sum = staged->sums[block - item->block];
    return (struct block_ref){sum, sum != SUM_HOLE ? PLACE_MEMORY : PLACE_NOWHERE,
                              staged_block(staged, block)};
}

static int locate_before(struct staged *staged, uint64_t before, file_id file, uint64_t block,
                         uint64_t count, struct block_ref *refs);

static bool moves_to(const struct stack *stack, const struct item *item)
{
    return item->kind == ITEM_MOVE && item->target == key_file(stack->node.key);
}

/* Lays the versions before a sequence number over `refs`, wherever they are newer than what
 * `sequences` says is there. */
// NOLINTNEXTLINE(misc-no-recursion): once for each staged move that feeds another
static int lay_over(struct staged *staged, const struct stack *stack, uint64_t before,
                    uint64_t block, uint64_t count, struct block_ref *refs, uint64_t *sequences)
{
    if (stack == NULL)
        return 0;
    uint64_t covered = 0;
    for (const struct list *link = stack->versions.prev;
         link != &stack->versions && covered < count; link = link->prev) {
        const struct version *version = version_of(link);
        const struct item *item = &version->staged->item;
        uint64_t first = MAX(block, item->block);
        uint64_t end =
            version->sequence < before ? MIN(block + count, item->block + item->count) : 0;
        struct block_ref moved[CHUNK_BLOCKS];
        bool brings = first < end && moves_to(stack, item);
        int result =
            brings ? locate_before(staged, version->sequence, item->file, block, count, moved) : 0;
        if (result < 0)
            return result;
        for (uint64_t at = first; at < end; at++) {
            if (sequences[at - block] > version->sequence ||
                (brings && moved[at - block].sum == SUM_HOLE))
                continue;
            sequences[at - block] = version->sequence;
            refs[at - block] = brings ? moved[at - block] : ref_of(version->staged, at);
            covered++;
        }
    }
    return 0;
}

// NOLINTNEXTLINE(misc-no-recursion)
static int locate_before(struct staged *staged, uint64_t before, file_id file, uint64_t block,
                         uint64_t count, struct block_ref *refs)
{
    int result = sums_locate(committed(staged), file, block, count, refs);
    if (result < 0)
        return result;
    uint64_t sequences[CHUNK_BLOCKS];
    memset(sequences, 0, count * sizeof(sequences[0]));
    struct treap *writes = treap_find(staged->chunks, PART_KEY(0, file, block / CHUNK_BLOCKS));
    lay_over(staged, stack_of(writes), before, block, count, refs, sequences);
    return lay_over(staged, punches_of(staged, file), before, block, count, refs, sequences);
}

static int staged_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                         struct block_ref *refs)
{
    return locate_before(staged_of(view), UINT64_MAX, file, block, count, refs);
}

uint64_t staged_count_fills(struct staged *staged, const struct staged_change *change,
                            const struct staged_item *write)
{
    const struct item *item = &write->item;
    uint64_t fills = 0, end = item->block + item->count;
    struct block_ref refs[CHUNK_BLOCKS];
    for (uint64_t at = item->block; at < end; at += chunk_share(at, end)) {
        if (locate_before(staged, change->versions[0].sequence, item->file, at,
                          chunk_share(at, end), refs) < 0)
            break;
        for (uint64_t i = 0; i < chunk_share(at, end); i++)
            fills +=
                refs[i].place == PLACE_NOWHERE && write->sums[at + i - item->block] != SUM_HOLE;
    }
    return fills;
}

/* The first chunk from `chunk` on that no single staged punch wipes out together with it. */
static uint64_t skip_punched(const struct stack *punches, uint64_t chunk)
{
    if (punches == NULL)
        return chunk;
    list_each (link, &punches->versions) {
        const struct item *item = &version_of(link)->staged->item;
        if (item->block <= chunk * CHUNK_BLOCKS && !moves_to(punches, item))
            chunk = MAX(chunk, (item->block + item->count) / CHUNK_BLOCKS);
    }
    return chunk;
}

/* Lowers `end` to the first chunk, from `chunk` on, to which a staged change may bring a block. */
// NOLINTNEXTLINE(misc-no-recursion)
static int first_brought(struct staged *staged, uint64_t before, file_id file, uint64_t chunk,
                         uint64_t *end)
{
    struct treap *node = treap_seek(staged->chunks, PART_KEY(0, file, chunk));
    if (node != NULL && key_file(node->key) == file)
        *end = MIN(*end, key_part(node->key));
    const struct stack *stack = punches_of(staged, file);
    if (stack == NULL)
        return 0;
    list_each (link, &stack->versions) {
        const struct version *version = version_of(link);
        const struct item *move = &version->staged->item;
        uint64_t first = MAX(chunk, move->block / CHUNK_BLOCKS);
        uint64_t limit = MIN(*end, howmany(move->block + move->count, CHUNK_BLOCKS)), found;
        if (!moves_to(stack, move) || version->sequence >= before || first >= limit)
            continue;
        int result = sums_next_chunk(committed(staged), move->file, first, limit, &found);
        if (result == 0)
            result = first_brought(staged, version->sequence, move->file, first, &found);
        if (result < 0)
            return result;
        *end = found < limit ? found : *end;
    }
    return 0;
}

static int staged_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end,
                             uint64_t *found)
{
    struct staged *staged = staged_of(view);
    int trouble = first_brought(staged, UINT64_MAX, file, chunk, &end);
    if (trouble < 0)
        return trouble;
    for (;;) {
        int result = sums_next_chunk(committed(staged), file, chunk, end, found);
        if (result < 0 || *found == end)
            return result;
        chunk = skip_punched(punches_of(staged, file), *found);
        if (chunk == *found)
            return 0;
    }
}

bool staged_is_punched(struct staged *staged, file_id file, uint64_t block, uint64_t count)
{
    const struct stack *punches = punches_of(staged, file);
    if (punches == NULL)
        return false;
    list_each (link, &punches->versions) {
        const struct item *item = &version_of(link)->staged->item;
        if (item->block < block + count && block < item->block + item->count)
            return true;
    }
    return false;
}

static bool staged_is_full(struct view *view, file_id file, uint64_t region)
{
    /* A staged write of zeros makes a hole too. */
    struct treap *write =
        treap_seek(staged_of(view)->chunks, PART_KEY(0, file, region * REGION_CHUNKS));
    if (write != NULL && key_file(write->key) == file &&
        key_part(write->key) / REGION_CHUNKS == region)
        return false;
    return !staged_is_punched(staged_of(view), file, region * REGION_BLOCKS, REGION_BLOCKS) &&
           sums_is_full(committed(staged_of(view)), file, region);
}

static uint64_t staged_used_bytes(struct view *view, file_id file)
{
    return view_used_bytes(committed(staged_of(view)), file);
}

void staged_init(struct staged *staged, struct store *store)
{
    static const struct view_ops ops = {
        .get = staged_get,
        .seek = staged_seek,
        .locate = staged_locate,
        .next_chunk = staged_next_chunk,
        .is_full = staged_is_full,
        .used_bytes = staged_used_bytes,
    };
    *staged = (struct staged){.view = {.ops = &ops, .store = store}};
    list_init(&staged->changes);
}

static bool is_zeros(const uint8_t *block)
{
    return block[0] == 0 && memcmp(block, block + 1, FS_BLOCK_SIZE - 1) == 0;
}

static void sum_blocks(struct staged_item *staged)
{
    const struct item *item = &staged->item;
    size_t whole = item->data.size / FS_BLOCK_SIZE;
    if (whole < item->count) {
        staged->tail = xzalloc(FS_BLOCK_SIZE);
        memcpy(staged->tail, item->data.data + whole * FS_BLOCK_SIZE,
               item->data.size % FS_BLOCK_SIZE);
    }
    for (size_t i = 0; i < item->count; i++) {
        const uint8_t *block = staged_block(staged, item->block + i);
        staged->sums[i] = is_zeros(block) ? SUM_HOLE : block_sum(block);
        staged->data_blocks += staged->sums[i] != SUM_HOLE;
    }
}

struct staged_change *staged_change_new(struct bytes bytes)
{
    size_t items = 0, versions = 0, blocks = 0;
    struct reader reader = reader_of(bytes);
    for (struct item item; change_next(&reader, &item); items++) {
        uint64_t written = item.kind == ITEM_WRITE ? item.count : 0;
        blocks += written;
        versions += 1 + (item.kind == ITEM_MOVE) + howmany(written, CHUNK_BLOCKS);
    }
    if (!reader_done(&reader))
        return NULL;
    struct staged_change *change =
        xmalloc(sizeof(*change) + items * sizeof(struct staged_item) +
                versions * sizeof(struct version) + blocks * sizeof(uint64_t));
    *change =
        (struct staged_change){.bytes = bytes, .items = (void *)(change + 1), .item_count = items};
    list_init(&change->unwritten);
    change->versions = (void *)(change->items + items);
    uint64_t *sums = (void *)(change->versions + versions);

    unsigned kinds = 0;
    reader = reader_of(bytes);
    for (size_t i = 0; i < items; i++) {
        struct staged_item *staged = &change->items[i];
        *staged = (struct staged_item){.sums = sums};
        change_next(&reader, &staged->item);
        kinds |= 1U << staged->item.kind;
        if (staged->item.kind == ITEM_WRITE) {
            sum_blocks(staged);
            sums += staged->item.count;
            change->data_blocks += staged->data_blocks;
        }
    }
    /* A write to a file that shares blocks may delete rows on its way. */
    change->deletes = (kinds & (1U << ITEM_PUNCH | 1U << ITEM_MOVE)) != 0 ||
                      (kinds & (1U << ITEM_DELETE | 1U << ITEM_WRITE)) == 1U << ITEM_DELETE;
    return change;
}

void staged_change_free(struct staged_change *change)
{
    for (size_t i = 0; i < change->item_count; i++)
        free(change->items[i].tail);
    free(change->places);
    buffer_free(&change->record);
    free(change);
}

static void add_version(struct staged *staged, struct staged_change *change,
                        const struct staged_item *item, struct treap **index, struct bytes key)
{
    struct stack *stack = stack_of(treap_find(*index, key));
    if (stack == NULL) {
        stack = xmalloc(sizeof(*stack) + key.size);
        stack->index = index;
        list_init(&stack->versions);
        memcpy(stack->key, key.data, key.size);
        treap_insert(index, &stack->node, (struct bytes){stack->key, key.size});
    }
    struct version *version = &change->versions[change->version_count++];
    *version = (struct version){.stack = stack, .staged = item, .sequence = ++staged->sequence};
    list_append(&stack->versions, &version->link);
}

static int check_row(struct staged *staged, struct staged_change *change, const struct item *item)
{
    struct bytes old = NO_BYTES;
    int result = staged_get(&staged->view, item->key, &old);
    if (result < 0 && result != -ENOENT)
        return result;
    if (item->expect != EXPECT_ANYTHING &&
        item->expect != (result == 0 ? row_fingerprint(old) : EXPECT_ABSENT))
        return -EUCLEAN;
    uint64_t size = ROW_OVERHEAD_BYTES + item->key.size + item->value.size;
    change->row_bytes += size;
    if (item->kind == ITEM_PUT && (result < 0 || item->value.size > old.size))
        change->row_growth_bytes += size;
    return 0;
}

static int index_item(struct staged *staged, struct staged_change *change,
                      const struct staged_item *added, bool check)
{
    const struct item *item = &added->item;
    int result = 0;
    if (item->kind == ITEM_PUT || item->kind == ITEM_DELETE) {
        result = check ? check_row(staged, change, item) : 0;
        add_version(staged, change, added, &staged->rows, item->key);
    } else if (item->kind == ITEM_PUNCH || item->kind == ITEM_MOVE) {
        /* The target comes first, so that it finds the blocks where they were. */
        if (item->kind == ITEM_MOVE)
            add_version(staged, change, added, &staged->punches, FILE_KEY(0, item->target));
        add_version(staged, change, added, &staged->punches, FILE_KEY(0, item->file));
    } else if (item->kind == ITEM_WRITE || item->kind == ITEM_LOST) {
        if (item->kind == ITEM_LOST) {
            uint64_t sum;
            result = view_block_sum(&staged->view, item->file, item->block, &sum);
            if (sum == item->sum)
                return result;
        }
        uint64_t end = item->block + item->count;
        for (uint64_t at = item->block; at < end; at += chunk_share(at, end))
            add_version(staged, change, added, &staged->chunks,
                        PART_KEY(0, item->file, at / CHUNK_BLOCKS));
    }
    return result;
}

int staged_add(struct staged *staged, struct bytes bytes, bool check, struct staged_change **added)
{
    struct staged_change *change = staged_change_new(bytes);
    if (change == NULL)
        return -EINVAL;
    list_append(&staged->changes, &change->link);
    for (size_t i = 0; i < change->item_count; i++) {
        int result = index_item(staged, change, &change->items[i], check);
        if (result < 0) {
            staged_remove(staged, change);
            return result;
        }
    }
    *added = change;
    return 0;
}

void staged_remove(struct staged *staged, struct staged_change *change)
{
    ASSERT(change->link.prev == &staged->changes || change->link.next == &staged->changes);
    for (size_t i = 0; i < change->version_count; i++) {
        struct stack *stack = change->versions[i].stack;
        list_remove(&change->versions[i].link);
        if (list_empty(&stack->versions)) {
            treap_remove(stack->index, &stack->node);
            free(stack);
        }
    }
    list_remove(&change->link);
    staged_change_free(change);
    /* The indexes borrow the bytes of changes, which their owners now free. */
    ASSERT(!list_empty(&staged->changes) ||
           (staged->rows == NULL && staged->chunks == NULL && staged->punches == NULL));
}

#include "tests/unit/store_model.h"

#include "base/hash.h"

#define REGION ((uint64_t)CHUNK_BLOCKS * REGION_CHUNKS)
#define GROUP_KEYS 8

struct bytes model_key(unsigned number)
{
    static const uint8_t groups[] = {TABLE_NAMESPACE, TABLE_NAMESPACE + 1, 0xff};
    static uint8_t key[ROW_KEY_MAX];
    unsigned member = number % GROUP_KEYS;
    memset(key, member == GROUP_KEYS - 1 ? 0xff : 0, sizeof(key));
    key[0] = groups[number / GROUP_KEYS];
    if (member == GROUP_KEYS - 1)
        return (struct bytes){key, sizeof(key)};
    /* Some keys are prefixes of the next. */
    key[1] = (uint8_t)(member / 3);
    return (struct bytes){key, 2 + member % 3};
}

uint64_t model_block(unsigned spot)
{
    static const uint64_t windows[] = {0, CHUNK_BLOCKS - 4, REGION - 4, 3 * REGION - 4,
                                       FILE_BLOCKS_MAX - MODEL_WINDOW};
    return windows[spot / MODEL_WINDOW] + spot % MODEL_WINDOW;
}

bool model_item_covers(const struct item *item, unsigned file, unsigned spot)
{
    return (item->kind == ITEM_WRITE || item->kind == ITEM_PUNCH || item->kind == ITEM_LOST) &&
           item->file == file + 1 && model_block(spot) - item->block < item->count;
}

static void invent_row(struct model *model, struct random *random, struct buffer *change)
{
    unsigned number = random_below(random, MODEL_KEYS);
    uint8_t value[300];
    struct item item = {
        .kind = random_percent(random, 60) ? ITEM_PUT : ITEM_DELETE,
        .key = model_key(number),
        .value = {value, random_below(random, sizeof(value))},
        .expect = model->rows[number] != 0 ? model->rows[number] : EXPECT_ABSENT,
    };
    random_fill(random, value, item.value.size);
    model->rows[number] = item.kind == ITEM_PUT ? row_fingerprint(item.value) : 0;
    change_add(change, &item);
}

static void invent_write(struct model *model, struct random *random, struct buffer *change,
                         unsigned file, unsigned spot)
{
    uint8_t data[MODEL_WINDOW * FS_BLOCK_SIZE] = {0};
    unsigned count = random_between(random, 1, MODEL_WINDOW - spot % MODEL_WINDOW);
    size_t size = count * FS_BLOCK_SIZE;
    if (random_percent(random, 20))
        size -= random_below(random, FS_BLOCK_SIZE);
    if (random_percent(random, 90))
        random_fill(random, data, size);
    for (unsigned i = 0; i < count; i++) {
        uint64_t sum = block_sum(data + i * FS_BLOCK_SIZE);
        model->sums[file][spot + i] = block_sums_agree(sum, SUM_HOLE) ? SUM_HOLE : sum;
        model->lost[file][spot + i] = false;
    }
    memcpy(change_add_write(change, file + 1, model_block(spot), size), data, size);
}

static void invent_item(struct model *model, struct random *random, struct buffer *change)
{
    unsigned file = random_below(random, MODEL_FILES), spot = random_below(random, MODEL_SPOTS);
    unsigned choice = random_below(random, 100);
    struct item item = {.file = file + 1, .block = model_block(spot), .count = 1};
    if (choice < 35) {
        invent_row(model, random, change);
        return;
    }
    if (choice < 80) {
        invent_write(model, random, change, file, spot);
        return;
    }
    if (choice < 92) {
        item.kind = ITEM_PUNCH;
        item.count += model_block(random_between(random, spot, MODEL_SPOTS - 1)) - item.block;
        if (choice < 84)
            item = (struct item){.kind = ITEM_PUNCH, .file = file + 1, .count = FILE_BLOCKS_MAX};
        for (unsigned at = 0; at < MODEL_SPOTS; at++) {
            if (model_item_covers(&item, file, at)) {
                model->sums[file][at] = SUM_HOLE;
                model->lost[file][at] = false;
            }
        }
    } else if (choice < 95) {
        item.kind = ITEM_LOST;
        if (model->sums[file][spot] == SUM_HOLE || random_percent(random, 50)) {
            model->sums[file][spot] = random_next(random) | 1;
            model->lost[file][spot] = true;
        }
        item.sum = model->sums[file][spot];
    } else {
        item.kind = choice < 98 ? ITEM_ALLOCATE : ITEM_MARKER;
        item.marker = MARKER_VERIFY;
    }
    change_add(change, &item);
}

void model_invent(struct model *model, struct random *random, struct buffer *change)
{
    for (unsigned items = random_between(random, 1, 4); items > 0; items--)
        invent_item(model, random, change);
}

static void check_rows(const struct model *model, struct view *view)
{
    for (unsigned number = 0; number < MODEL_KEYS; number++) {
        struct bytes value;
        int result = view_get(view, model_key(number), &value);
        require(model->rows[number] == 0
                    ? result == -ENOENT
                    : result == 0 && row_fingerprint(value) == model->rows[number]);
        for (unsigned variant = 0; variant < 4; variant++) {
            unsigned strict = variant % 2, prefix = variant / 2, next = number + strict;
            unsigned end = prefix ? (number / GROUP_KEYS + 1) * GROUP_KEYS : MODEL_KEYS;
            while (next < end && model->rows[next] == 0)
                next++;
            struct row row;
            result = (strict ? view_next : view_seek)(view, model_key(number), prefix, &row);
            require(next == end ? result == -ENOENT
                                : result == 0 && bytes_compare(row.key, model_key(next)) == 0 &&
                                      row_fingerprint(row.value) == model->rows[next]);
        }
    }
}

static void check_blocks(const struct model *model, struct view *view, unsigned file)
{
    uint64_t next_written = FILE_BLOCKS_MAX, next_hole = FILE_BLOCKS_MAX, found;
    for (unsigned spot = MODEL_SPOTS; spot-- > 0;) {
        uint64_t block = model_block(spot), sum;
        require(view_block_sum(view, file + 1, block, &sum) == 0 && sum == model->sums[file][spot]);
        if (spot % MODEL_WINDOW == MODEL_WINDOW - 1)
            next_hole = block + 1;
        *(sum != SUM_HOLE ? &next_written : &next_hole) = block;
        require(view_find(view, file + 1, block, FILE_BLOCKS_MAX, true, &found) == 0);
        require(found == next_written);
        require(view_find(view, file + 1, block, FILE_BLOCKS_MAX, false, &found) == 0);
        require(found == next_hole);
    }
}

static void check_data(const struct model *model, struct view *view, unsigned file)
{
    uint8_t data[MODEL_WINDOW * FS_BLOCK_SIZE];
    for (unsigned spot = 0; spot < MODEL_SPOTS;) {
        unsigned count = MODEL_WINDOW - spot % MODEL_WINDOW, good = 0;
        while (good < count && !model->lost[file][spot + good])
            good++;
        struct miss miss;
        int result =
            view_read(view, file + 1, model_block(spot), count, data, READ_BLOCKING, &miss);
        require(good == count ? result == 0
                              : result == -EBADMSG && miss.block == model_block(spot + good));
        for (unsigned i = 0; i < good; i++)
            require(
                block_sums_agree(block_sum(data + i * FS_BLOCK_SIZE), model->sums[file][spot + i]));
        spot += MIN(good + 1, count);
    }
}

/* As docs/internals/store-format.md: the row for `file`'s blocks that share `block / span`. */
static bool expected_digest(const struct model *model, unsigned file, uint64_t block, uint64_t span,
                            uint64_t *digest)
{
    bool written = false;
    *digest = 0;
    for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
        uint8_t both[16];
        if (model_block(spot) / span != block / span)
            continue;
        store_be64(both, model_block(spot));
        store_be64(both + 8, model->sums[file][spot]);
        written |= model->sums[file][spot] != SUM_HOLE;
        if (!block_sums_agree(model->sums[file][spot], SUM_HOLE))
            *digest += hash_bytes(both, sizeof(both));
    }
    return written;
}

/* Walks a whole table, so that rows which should be gone are found too. */
static void check_table(const struct model *model, struct view *view, uint8_t table, uint64_t span)
{
    struct row row;
    int result = view_seek(view, (struct bytes){&table, 1}, 1, &row);
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
            uint64_t block = model_block(spot), digest;
            if ((spot > 0 && model_block(spot - 1) / span == block / span) ||
                !expected_digest(model, file, block, span, &digest))
                continue;
            require(result == 0 && load_be64(row.key.data + 1) == file + 1);
            require(table == TABLE_FILE_DIGEST || load_be64(row.key.data + 9) == block / span);
            require(table == TABLE_BLOCK_SUMS ||
                    (row.value.size == 8 && load_be64(row.value.data) == digest));
            result = view_next(view, row.key, 1, &row);
        }
    }
    require(result == -ENOENT);
}

void model_check(const struct model *model, struct view *view, unsigned checks)
{
    check_rows(model, view);
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        check_blocks(model, view, file);
        if (checks & CHECK_DATA)
            check_data(model, view, file);
    }
    if (checks & CHECK_DIGESTS) {
        check_table(model, view, TABLE_FILE_DIGEST, UINT64_MAX);
        check_table(model, view, TABLE_REGION_DIGEST, REGION);
        check_table(model, view, TABLE_BLOCK_SUMS, CHUNK_BLOCKS);
    }
}

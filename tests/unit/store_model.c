#include "tests/unit/store_model.h"

#include "base/hash.h"

#define REGION ((uint64_t)CHUNK_BLOCKS * REGION_CHUNKS)
#define GROUP_KEYS 8
#define BULK_FIRST (2 * REGION + CHUNK_BLOCKS - 1)
#define BULK_BLOCKS (CHUNK_BLOCKS + 2)
#define BULK_GAP 2 /* the window before it */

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
    random_fill(random, data, size);
    unsigned zero_percent = random_percent(random, 25) ? 60 : 0;
    for (unsigned i = 0; i < count; i++)
        if (random_percent(random, zero_percent))
            memset(data + i * FS_BLOCK_SIZE, 0, FS_BLOCK_SIZE);
    for (unsigned i = 0; i < count; i++) {
        uint64_t sum = block_sum(data + i * FS_BLOCK_SIZE);
        model->sums[file][spot + i] = block_sums_agree(sum, SUM_HOLE) ? SUM_HOLE : sum;
        model->lost[file][spot + i] = false;
    }
    memcpy(change_add_write(change, file + 1, model_block(spot), size), data, size);
}

static void invent_bulk(struct model *model, struct random *random, struct buffer *change)
{
    unsigned file = random_below(random, MODEL_FILES);
    model->bulk[file] = random_percent(random, 90) ? random_between(random, 1, UINT8_MAX) : 0;
    add_filled(change, file + 1, BULK_FIRST, BULK_BLOCKS, model->bulk[file]);
}

static uint64_t gap_first(unsigned window)
{
    return model_block(window * MODEL_WINDOW) + MODEL_WINDOW;
}

/* Items start and end within windows, so a gap is covered as a whole or not at all. */
static void set_promised(struct model *model, const struct item *item, bool promised)
{
    unsigned file = item->file - 1;
    for (unsigned spot = 0; spot < MODEL_SPOTS; spot++)
        if (model_block(spot) - item->block < item->count)
            model->promised[file].spots[spot] = promised;
    for (unsigned window = 0; window < MODEL_WINDOWS; window++)
        if (gap_first(window) - item->block < item->count)
            model->promised[file].gaps[window] = promised;
    model->promised[file].unknown &= item->count != FILE_BLOCKS_MAX;
}

static void punch(struct model *model, const struct item *item)
{
    unsigned file = item->file - 1;
    for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
        if (model_item_covers(item, file, spot)) {
            model->sums[file][spot] = SUM_HOLE;
            model->lost[file][spot] = false;
        }
    }
    if (BULK_FIRST - item->block < item->count)
        model->bulk[file] = 0;
    set_promised(model, item, false);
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
        punch(model, &item);
    } else if (choice < 94) {
        item.kind = ITEM_LOST;
        if (model->sums[file][spot] == SUM_HOLE || random_percent(random, 50)) {
            model->sums[file][spot] = random_next(random) | 1;
            model->lost[file][spot] = true;
        }
        item.sum = model->sums[file][spot];
    } else if (choice < 99) {
        /* The gap before the last window is larger than any disk. */
        unsigned last_window = MODEL_SPOTS - MODEL_WINDOW;
        unsigned end = spot < last_window ? last_window : MODEL_SPOTS;
        item.kind = ITEM_ALLOCATE;
        item.count +=
            model_block(random_between(random, spot, MIN(spot + 12, end - 1))) - item.block;
        set_promised(model, &item, true);
    } else {
        item.kind = ITEM_MARKER;
        item.marker = MARKER_VERIFY;
    }
    change_add(change, &item);
}

void model_invent(struct model *model, struct random *random, struct buffer *change)
{
    bool has_bulk = false;
    for (unsigned items = random_between(random, 1, 4); items > 0; items--) {
        if (!has_bulk && (has_bulk = random_percent(random, 5)))
            invent_bulk(model, random, change);
        else
            invent_item(model, random, change);
    }
}

struct written {
    size_t count;
    struct {
        uint64_t block, sum;
    } blocks[MODEL_SPOTS + BULK_BLOCKS];
};

/* In order. */
static void list_written(const struct model *model, unsigned file, struct written *written)
{
    uint8_t data[FS_BLOCK_SIZE];
    uint64_t bulk_sum = block_sum(memset(data, model->bulk[file], sizeof(data)));
    written->count = 0;
    for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
        bool after_bulk = spot == (BULK_GAP + 1) * MODEL_WINDOW && model->bulk[file] != 0;
        for (uint64_t i = 0; after_bulk && i < BULK_BLOCKS; i++) {
            written->blocks[written->count].block = BULK_FIRST + i;
            written->blocks[written->count++].sum = bulk_sum;
        }
        if (model->sums[file][spot] != SUM_HOLE) {
            written->blocks[written->count].block = model_block(spot);
            written->blocks[written->count++].sum = model->sums[file][spot];
        }
    }
}

static uint64_t count_written(const struct model *model, unsigned file)
{
    struct written written;
    list_written(model, file, &written);
    return written.count;
}

static uint64_t count_promised_holes(const struct model *model, unsigned file)
{
    uint64_t holes = 0;
    for (unsigned spot = 0; spot < MODEL_SPOTS; spot++)
        holes += model->promised[file].spots[spot] && model->sums[file][spot] == SUM_HOLE;
    for (unsigned window = 0; window + 1 < MODEL_WINDOWS; window++)
        if (model->promised[file].gaps[window])
            holes += model_block((window + 1) * MODEL_WINDOW) - gap_first(window) -
                     (window == BULK_GAP && model->bulk[file] != 0 ? BULK_BLOCKS : 0);
    return holes;
}

void model_keep_promises(struct model *restored, const struct model *before)
{
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        restored->promised[file] = before->promised[file];
        restored->promised[file].unknown |= count_written(restored, file) == 0;
    }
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
        if (spot == (BULK_GAP + 1) * MODEL_WINDOW - 1 && model->bulk[file] != 0)
            next_written = BULK_FIRST;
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
    static uint8_t bulk[BULK_BLOCKS * FS_BLOCK_SIZE];
    require(view_read(view, file + 1, BULK_FIRST, BULK_BLOCKS, bulk, READ_BLOCKING, NULL) == 0);
    require(bulk[0] == model->bulk[file] && memcmp(bulk, bulk + 1, sizeof(bulk) - 1) == 0);
}

/* As docs/internals/store-format.md: of the blocks from `at` on that share `block / span`. */
static uint64_t take_digest(const struct written *written, size_t *at, uint64_t span)
{
    uint64_t digest = 0, part = written->blocks[*at].block / span;
    for (; *at < written->count && written->blocks[*at].block / span == part; ++*at) {
        uint8_t both[16];
        store_be64(both, written->blocks[*at].block);
        store_be64(both + 8, written->blocks[*at].sum);
        digest += hash_bytes(both, sizeof(both));
    }
    return digest;
}

/* Walks a whole table, so that rows which should be gone are found too. */
static void check_table(const struct model *model, struct view *view, uint8_t table, uint64_t span)
{
    struct row row;
    int result = view_seek(view, (struct bytes){&table, 1}, 1, &row);
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        struct written written;
        list_written(model, file, &written);
        for (size_t at = 0; at < written.count;) {
            uint64_t part = written.blocks[at].block / span;
            uint64_t digest = take_digest(&written, &at, span);
            require(result == 0 && key_file(row.key) == file + 1);
            require(table == TABLE_FILE_DIGEST || key_part(row.key) == part);
            if (table == TABLE_BLOCK_SUMS)
                require(row.value.size == (written.blocks[at - 1].block % span + 1) * 8);
            else
                require(row.value.size == 8 && load_be64(row.value.data) == digest);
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
        if ((checks & CHECK_PROMISES) && !model->promised[file].unknown)
            require(view_used_bytes(view, file + 1) / FS_BLOCK_SIZE ==
                    count_written(model, file) + count_promised_holes(model, file));
    }
    if (checks & CHECK_DIGESTS) {
        check_table(model, view, TABLE_FILE_DIGEST, UINT64_MAX);
        check_table(model, view, TABLE_REGION_DIGEST, REGION);
        check_table(model, view, TABLE_BLOCK_SUMS, CHUNK_BLOCKS);
    }
}

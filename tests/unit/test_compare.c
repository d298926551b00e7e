/* Two real stores, and what compare says of them. */
#include "resync/compare.h"
#include "tests/unit/copy.h"
#include "tests/unit/unit.h"

#define FILES 4
#define PLACES 600

static struct world world;
static struct copy ours, theirs;

static struct {
    struct buffer rows;   /* the keys, each with its length */
    struct buffer ranges; /* of struct miss */
    size_t row_count, steps, bytes;
} found;

static void set_up(uint64_t seed)
{
    world_init(&world, seed);
    copy_init(&ours, &world);
    copy_init(&theirs, &world);
}

static void forget_found(void)
{
    buffer_free(&found.rows);
    buffer_free(&found.ranges);
    found.row_count = found.steps = found.bytes = 0;
}

static void tear_down(void)
{
    forget_found();
    copy_destroy(&ours);
    copy_destroy(&theirs);
    world_destroy(&world);
}

static void note_row(void *context, struct bytes key)
{
    (void)context;
    put_bytes(&found.rows, key);
    found.row_count++;
}

static void note_blocks(void *context, file_id file, uint64_t block, uint64_t count)
{
    (void)context;
    put_raw(&found.ranges, &(struct miss){file, block, count}, sizeof(struct miss));
}

static size_t range_count(void)
{
    return found.ranges.size / sizeof(struct miss);
}

static struct miss range_at(size_t index)
{
    ck_assert_uint_lt(index, range_count());
    return ((struct miss *)found.ranges.data)[index];
}

static bool was_reported(file_id file, uint64_t block)
{
    const struct miss *ranges = (struct miss *)found.ranges.data;
    for (size_t i = 0; i < range_count(); i++)
        if (ranges[i].file == file && block - ranges[i].block < ranges[i].count)
            return true;
    return false;
}

static void compare_copies(bool exact, void (*between_steps)(void))
{
    forget_found();
    struct compare_report report = {NULL, note_row, note_blocks, exact};
    struct compare *compare = compare_new(store_committed(ours.store), &report);
    struct buffer query = {0}, answer = {0};
    int result;
    while ((result = compare_step(compare, buffer_bytes(&answer), &query)) == 1) {
        answer.size = 0;
        ck_assert_int_eq(
            compare_answer(store_committed(theirs.store), buffer_bytes(&query), &answer), 0);
        ck_assert_uint_lt(MAX(query.size, answer.size), MIB);
        found.steps++;
        found.bytes += query.size + answer.size;
        query.size = 0;
        if (between_steps != NULL)
            between_steps();
    }
    ck_assert_int_eq(result, 0);
    compare_free(compare);
    buffer_free(&query);
    buffer_free(&answer);
}

static void put_numbered_row(struct copy *copy, uint32_t number, size_t key_size, const char *value)
{
    uint8_t key[ROW_KEY_MAX] = {TABLE_NAMESPACE + 0x40};
    store_be32(key + 1, number);
    copy_put(copy, (struct bytes){key, key_size},
             (struct bytes){(const uint8_t *)value, strlen(value)});
}

static void write_both(file_id file, uint64_t block, uint64_t count, uint64_t stamp)
{
    copy_write(&ours, file, block, count, stamp);
    copy_write(&theirs, file, block, count, stamp);
}

START_TEST(equal_copies_cost_a_hash_for_each_batch)
{
    set_up(1);
    for (uint32_t i = 0; i < 5000; i++) {
        put_numbered_row(&ours, i, 5, "value");
        put_numbered_row(&theirs, i, 5, "value");
    }
    for (uint64_t i = 0; i < 300; i++)
        write_both(7, i * 100000, 1, i + 1);
    compare_copies(true, NULL);
    ck_assert_uint_eq(found.row_count + range_count(), 0);
    ck_assert_uint_le(found.steps, 6);
    ck_assert_uint_lt(found.bytes, 300);
    tear_down();
}

static void compare_rows(size_t key_size)
{
    set_up(2);
    size_t expected = 0;
    static bool differs[9000];
    for (uint32_t i = 0; i < ARRAY_SIZE(differs); i++) {
        /* Scattered differences, then a long stretch on each side alone. */
        uint64_t kind = i < 3000 ? random_below(&world.random, 50) : i < 6000 ? 0 : 1;
        if (kind != 0)
            put_numbered_row(&ours, i, key_size, kind == 2 ? "" : "same");
        if (kind != 1)
            put_numbered_row(&theirs, i, key_size, "same");
        differs[i] = kind <= 2;
        expected += differs[i];
    }
    compare_copies(false, NULL);
    ck_assert_uint_eq(found.row_count, expected);
    for (struct reader keys = reader_of(buffer_bytes(&found.rows)); keys.left > 0;) {
        uint32_t number = load_be32(get_bytes(&keys).data + 1);
        ck_assert(differs[number]);
        differs[number] = false;
    }
    ck_assert_uint_le(found.steps, 12);
    tear_down();
}

START_TEST(rows_that_differ_or_that_one_side_lacks_are_reported_once)
{
    compare_rows(5);
    compare_rows(ROW_KEY_MAX);
}

START_TEST(a_difference_is_narrowed_to_its_blocks)
{
    set_up(3);
    write_both(5, 0, 300, 1);
    write_both(5, FILE_BLOCKS_MAX - 2, 2, 1);
    copy_write(&theirs, 5, 126, 5, 2);
    copy_write(&ours, 5, FILE_BLOCKS_MAX - 1, 1, 2);
    compare_copies(false, NULL);
    ck_assert_uint_eq(range_count(), 2);
    ck_assert(range_at(0).file == 5 && range_at(0).block == 126 && range_at(0).count == 5);
    ck_assert(range_at(1).block == FILE_BLOCKS_MAX - 1 && range_at(1).count == 1);
    ck_assert_uint_le(found.steps, 5);
    tear_down();
}

START_TEST(a_hole_equals_written_zeros)
{
    set_up(4);
    write_both(5, 0, 1, 1);
    copy_write(&ours, 5, 1, 200, STAMP_ZEROS);
    copy_write(&theirs, 5, 50000, 3, STAMP_ZEROS);
    copy_write(&ours, 6, 0, 3, STAMP_ZEROS);
    compare_copies(true, NULL);
    ck_assert_uint_eq(range_count(), 0);

    copy_write(&theirs, 5, 7, 1, 2);
    compare_copies(true, NULL);
    ck_assert_uint_eq(range_count(), 1);
    ck_assert(range_at(0).block == 7 && range_at(0).count == 1);
    tear_down();
}

START_TEST(a_file_on_one_side_is_reported_whole_unless_exact)
{
    set_up(5);
    copy_write(&ours, 5, 10, 2, 1);
    copy_write(&theirs, 6, 20, 3, 1);
    compare_copies(false, NULL);
    ck_assert_uint_eq(range_count(), 2);
    for (size_t i = 0; i < 2; i++)
        ck_assert(range_at(i).file == 5 + i && range_at(i).count == FILE_BLOCKS_MAX);
    compare_copies(true, NULL);
    ck_assert_uint_eq(range_count(), 2);
    ck_assert(range_at(0).block == 10 && range_at(0).count == 2);
    ck_assert(range_at(1).block == 20 && range_at(1).count == 3);
    tear_down();
}

START_TEST(descents_into_many_files_share_their_steps)
{
    set_up(6);
    for (file_id file = 2; file < 1502; file++) {
        copy_write(&ours, file, 0, 1, 1);
        copy_write(&theirs, file, 0, 1, 2);
    }
    compare_copies(false, NULL);
    ck_assert_uint_eq(range_count(), 1500);
    ck_assert_uint_le(found.steps, 40);
    tear_down();
}

static uint64_t stamps[2][FILES][PLACES];
static bool touched[FILES][PLACES];

/* Places lie in a few regions and in many chunks. */
static uint64_t block_of(size_t place)
{
    return place / 150 * 40000 + place % 150 * 101;
}

static void write_somewhere(void)
{
    for (int i = 0; i < 10; i++) {
        size_t file = random_below(&world.random, FILES);
        size_t place = random_below(&world.random, PLACES);
        if (random_percent(&world.random, 50))
            copy_write(&ours, file + 2, block_of(place), 1, stamps[1][file][place]);
        else
            copy_change(&ours, &(struct item){.kind = ITEM_PUNCH,
                                              .file = file + 2,
                                              .block = block_of(place),
                                              .count = 1});
        touched[file][place] = true;
    }
}

static void compare_while_changing(unsigned seed)
{
    set_up(seed);
    memset(touched, 0, sizeof(touched));
    struct copy *copies[] = {&ours, &theirs};
    for (size_t file = 0; file < FILES; file++) {
        for (size_t place = 0; place < PLACES; place++) {
            uint64_t common = random_below(&world.random, 3);
            for (size_t side = 0; side < 2; side++) {
                uint64_t stamp = random_percent(&world.random, 10 * seed + 1)
                                     ? random_below(&world.random, 3)
                                     : common;
                stamps[side][file][place] = stamp;
                if (stamp != STAMP_ZEROS || random_percent(&world.random, 20))
                    copy_write(copies[side], file + 2, block_of(place), 1, stamp);
            }
        }
    }
    compare_copies(seed % 2 == 0, write_somewhere);
    for (size_t file = 0; file < FILES; file++)
        for (size_t place = 0; place < PLACES; place++)
            if (!touched[file][place])
                ck_assert_int_eq(was_reported(file + 2, block_of(place)),
                                 stamps[0][file][place] != stamps[1][file][place]);
    tear_down();
}

START_TEST(a_changing_view_hides_nothing_that_differed_all_along)
{
    for (unsigned seed = 0; seed < 6; seed++)
        compare_while_changing(seed);
}

static void garble(struct buffer *message)
{
    if (random_percent(&world.random, 50))
        message->size = random_below(&world.random, message->size);
    else
        message->data[random_below(&world.random, message->size)] ^=
            1 << random_below(&world.random, 8);
}

START_TEST(garbled_messages_are_refused_or_harmless)
{
    set_up(7);
    for (uint32_t i = 0; i < 5; i++) {
        put_numbered_row(i % 2 == 0 ? &ours : &theirs, i, 5, "value");
        copy_write(&ours, 2 + i, (uint64_t)i * 100, 2, 1);
        copy_write(&theirs, 2 + i, (uint64_t)i * 100, 3, 2);
    }
    unsigned refused = 0;
    for (int round = 0; round < 2000; round++) {
        struct compare_report report = {NULL, note_row, note_blocks, true};
        struct compare *compare = compare_new(store_committed(ours.store), &report);
        struct buffer query = {0}, answer = {0};
        int result;
        for (int step = 0; (result = compare_step(compare, buffer_bytes(&answer), &query)) == 1;
             step++) {
            ck_assert_int_lt(step, 50);
            if (step == round % 10)
                garble(&query);
            answer.size = 0;
            result = compare_answer(store_committed(theirs.store), buffer_bytes(&query), &answer);
            query.size = 0;
            if (result != 0)
                break;
            if (step + 5 == round % 10)
                garble(&answer);
        }
        ck_assert(result == 0 || result == -EPROTO);
        refused += result == -EPROTO;
        compare_free(compare);
        buffer_free(&query);
        buffer_free(&answer);
    }
    ck_assert_uint_gt(refused, 1000);
    tear_down();
}

UNIT_MAIN("compare", equal_copies_cost_a_hash_for_each_batch,
          rows_that_differ_or_that_one_side_lacks_are_reported_once,
          a_difference_is_narrowed_to_its_blocks, a_hole_equals_written_zeros,
          a_file_on_one_side_is_reported_whole_unless_exact,
          descents_into_many_files_share_their_steps,
          a_changing_view_hides_nothing_that_differed_all_along,
          garbled_messages_are_refused_or_harmless)

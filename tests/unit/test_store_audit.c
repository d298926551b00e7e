/* store_audit, on rows that were changed behind the store's back. */
#include "fs/store/keys.h"
#include "tests/unit/store_bed.h"

#define BLOCKS 5
#define CHUNK_OF(file) PART_KEY(TABLE_BLOCK_SUMS, file, 0)

static struct bed bed;

static void start(void)
{
    bed_start(&bed);
    bed_write(&bed, 1, 0, BLOCKS, 1);
    bed_write(&bed, 2, 0, BLOCKS, 1);
    bed_item(&bed, (struct item){.kind = ITEM_ALLOCATE, .file = 3, .count = BLOCKS});
    bed_destage(&bed);
    ck_assert_uint_eq(bed_audit(&bed), 2 * BLOCKS);
}

static struct buffer stored_row(struct bytes key)
{
    struct database *database = bed.config.database;
    struct database_reader *reader;
    struct buffer value = {0};
    struct row row;
    ck_assert_int_eq(database->ops->reader_open(database, &reader), 0);
    ck_assert(database->ops->reader_seek(reader, key, &row) == 0 &&
              bytes_compare(row.key, key) == 0);
    put_raw(&value, row.value.data, row.value.size);
    database->ops->reader_close(reader);
    return value;
}

/* It frees the value. An empty one removes the row. */
static void plant(struct bytes key, struct buffer value)
{
    struct database *database = bed.config.database;
    struct long_key room;
    ck_assert_int_eq(database->ops->begin(database), 0);
    ck_assert_int_eq(value.size > 0 ? database->ops->put(database, key, buffer_bytes(&value))
                                    : database->ops->erase(database, key, key_after(&room, key)),
                     0);
    ck_assert_int_eq(database->ops->commit(database), 0);
    buffer_free(&value);
    bed_crash(&bed, CRASH_PROCESS);
}

static void expect(struct pool_audit expected)
{
    struct pool_audit audit;
    ck_assert_int_eq(store_audit(bed.store, &audit), 0);
    ck_assert_uint_eq(audit.leaked, expected.leaked);
    ck_assert_uint_eq(audit.used_twice, expected.used_twice);
    ck_assert_uint_eq(audit.counted_free, expected.counted_free);
    ck_assert(audit.wrong_promises == expected.wrong_promises);
    bed_stop(&bed);
}

START_TEST(places_that_no_row_holds_are_leaked)
{
    start();
    plant(CHUNK_OF(1), (struct buffer){0});
    expect((struct pool_audit){.leaked = BLOCKS});
}
END_TEST

START_TEST(places_that_two_files_hold_are_used_twice)
{
    start();
    plant(CHUNK_OF(2), stored_row(CHUNK_OF(1)));
    expect((struct pool_audit){.used_twice = BLOCKS, .leaked = BLOCKS});
}
END_TEST

START_TEST(a_snapshot_may_share_a_place_only_for_the_same_block)
{
    start();
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    bed_write(&bed, 1, 0, 1, 2);
    ck_assert_uint_eq(bed_audit(&bed), 2 * BLOCKS + 1);
    bed_destage(&bed);
    struct buffer row = stored_row(CHUNK_OF(1));
    plant(CHUNK_OF(1), (struct buffer){0});
    plant(CHUNK_OF(4), row);
    expect((struct pool_audit){.used_twice = BLOCKS - 1});
}
END_TEST

START_TEST(a_row_may_not_hold_places_that_are_free)
{
    start();
    struct buffer row = stored_row(CHUNK_OF(1));
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_destage(&bed);
    plant(CHUNK_OF(1), row);
    expect((struct pool_audit){.counted_free = BLOCKS});
}
END_TEST

START_TEST(promises_must_add_up)
{
    start();
    plant(PART_KEY(TABLE_PROMISED, 3, BLOCKS), (struct buffer){0});
    expect((struct pool_audit){.wrong_promises = true});
}
END_TEST

UNIT_MAIN("store audit", places_that_no_row_holds_are_leaked,
          places_that_two_files_hold_are_used_twice,
          a_snapshot_may_share_a_place_only_for_the_same_block,
          a_row_may_not_hold_places_that_are_free, promises_must_add_up)

/* Which reads make the store fetch blocks that nobody has asked for yet. */
#include "tests/unit/store_bed.h"

#define BLOCKS ((uint64_t)2048)
#define READ_BLOCKS 64

static struct bed bed;

/* Written backwards, a file lies in pieces. */
static void start(bool in_pieces, unsigned uncached_percent)
{
    bed_start(&bed);
    for (uint64_t block = 0; block < BLOCKS; block += 16)
        require(bed_write(&bed, 1, in_pieces ? BLOCKS - 16 - block : block, 16, 1) == 0);
    bed_destage(&bed);
    bed.disk->uncached_percent = uncached_percent;
}

static void read_at(uint64_t block)
{
    static uint8_t data[READ_BLOCKS * FS_BLOCK_SIZE];
    int result = -EAGAIN;
    for (unsigned retries = 0; result == -EAGAIN; retries++)
        result = view_read(store_committed(bed.store), 1, block, READ_BLOCKS, data,
                           store_read_mode(bed.store, retries), NULL);
    require(result == 0);
    world_settle(&bed.world);
}

static uint64_t blocks_fetched_by_a_pass(void)
{
    for (uint64_t block = 0; block < BLOCKS; block += READ_BLOCKS)
        read_at(block);
    uint64_t blocks = bed.disk->announced_bytes / FS_BLOCK_SIZE;
    bed_stop(&bed);
    return blocks;
}

START_TEST(a_cold_file_in_pieces_is_fetched_ahead_once)
{
    start(true, 100);
    ck_assert_uint_eq(blocks_fetched_by_a_pass(), BLOCKS - 2 * (uint64_t)READ_BLOCKS);
}
END_TEST

START_TEST(a_warm_file_and_one_in_one_piece_are_left_alone)
{
    start(true, 0);
    ck_assert_uint_eq(blocks_fetched_by_a_pass(), 0);
    start(false, 100);
    ck_assert_uint_eq(blocks_fetched_by_a_pass(), 0);
}
END_TEST

START_TEST(reads_that_jump_fetch_nothing_ahead)
{
    start(true, 100);
    for (uint64_t block = 0; block < BLOCKS; block += BLOCKS / 4)
        read_at(block);
    ck_assert_uint_eq(bed.disk->announced_bytes, 0);
    bed_stop(&bed);
}
END_TEST

UNIT_MAIN("store readahead", a_cold_file_in_pieces_is_fetched_ahead_once,
          a_warm_file_and_one_in_one_piece_are_left_alone, reads_that_jump_fetch_nothing_ahead)

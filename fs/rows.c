#include "fs/rows.h"

#include "base/hash.h"

uint64_t block_sum(const void *block)
{
    uint64_t sum = hash_bytes(block, FS_BLOCK_SIZE);
    return sum != SUM_HOLE ? sum : 1;
}

static uint64_t zeros_sum;

__attribute__((constructor)) static void sum_zeros(void)
{
    static const uint8_t zeros[FS_BLOCK_SIZE];
    zeros_sum = block_sum(zeros);
}

bool block_sums_agree(uint64_t left, uint64_t right)
{
    return (left == SUM_HOLE ? zeros_sum : left) == (right == SUM_HOLE ? zeros_sum : right);
}

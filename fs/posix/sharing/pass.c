#include "fs/posix/sharing/pass.h"

#define NUMBERS_MAX 8
/* A punch goes through the chunks of at most two regions. */
#define PUNCH_COST_MAX ((uint64_t)2 * REGION_CHUNKS)

bool pass_check(struct pass *pass, int result)
{
    if (pass->failure == 0 && result < 0)
        pass->failure = result;
    return pass->failure == 0;
}

bool pass_read_all(struct pass *pass, const struct reader *reader)
{
    return pass_check(pass, reader_done(reader) ? 0 : -EIO);
}

static bool was_found(struct pass *pass, int result)
{
    pass->cost++;
    return result != -ENOENT && pass_check(pass, result);
}

bool pass_get(struct pass *pass, struct bytes key, struct bytes *value)
{
    return was_found(pass, view_get(pass->view, key, value));
}

bool pass_seek(struct pass *pass, struct bytes key, size_t prefix_size, struct row *row)
{
    return was_found(pass, view_seek(pass->view, key, prefix_size, row));
}

uint64_t pass_get_number(struct pass *pass, struct bytes key)
{
    struct bytes value;
    if (!pass_get(pass, key, &value))
        return 0;
    struct reader reader = reader_of(value);
    uint64_t number = get_u64(&reader);
    return pass_read_all(pass, &reader) ? number : 0;
}

bool pass_next_number(struct pass *pass, enum namespace_table table, uint64_t *number)
{
    struct row_key key;
    struct row row;
    if (!pass_seek(pass, key_of(&key, table, *number), 1, &row) ||
        !pass_check(pass, row.key.size >= KEY_PREFIX_SIZE ? 0 : -EIO))
        return false;
    *number = key_file(row.key);
    return true;
}

uint64_t pass_find(struct pass *pass, file_id layer, uint64_t block, uint64_t end, bool written)
{
    uint64_t found;
    if (!pass_check(pass, view_find(pass->view, layer, block, end, written, &found)))
        return end;
    pass->cost += 2 + (written ? 0 : (found - block) / CHUNK_BLOCKS);
    return found;
}

void pass_put(struct pass *pass, struct bytes key, struct bytes value)
{
    pass->cost += 4;
    plan_put(pass->plan, key, value);
}

void pass_put_numbers(struct pass *pass, struct bytes key, const uint64_t *numbers, size_t count)
{
    uint8_t value[NUMBERS_MAX * sizeof(uint64_t)];
    ASSERT(count <= NUMBERS_MAX);
    for (size_t i = 0; i < count; i++)
        store_be64(value + i * sizeof(uint64_t), numbers[i]);
    pass_put(pass, key, (struct bytes){value, count * sizeof(uint64_t)});
}

void pass_delete(struct pass *pass, struct bytes key)
{
    pass->cost += 4;
    plan_delete(pass->plan, key);
}

void pass_punch(struct pass *pass, file_id layer, uint64_t block, uint64_t end)
{
    if (block >= end)
        return;
    uint64_t chunks =
        MIN(end - block, view_used_bytes(pass->view, layer) / FS_BLOCK_SIZE) / CHUNK_BLOCKS;
    pass->cost += 8 * (1 + MIN(chunks, PUNCH_COST_MAX));
    change_add(
        pass->plan->change,
        &(struct item){.kind = ITEM_PUNCH, .file = layer, .block = block, .count = end - block});
}

file_id pass_new_id(struct pass *pass)
{
    file_id id = 0;
    pass_check(pass,
               plan_count(pass->plan, COUNTER_FILE_ID, pass->plan->context->first_free_id, &id));
    return id;
}

struct bytes key_add(struct row_key *key, struct bytes more)
{
    ASSERT(more.size <= sizeof(key->data) - key->size);
    memcpy(key->data + key->size, more.data, more.size);
    key->size += more.size;
    return (struct bytes){key->data, key->size};
}

struct bytes key_add_number(struct row_key *key, uint64_t number)
{
    uint8_t bytes[sizeof(number)];
    store_be64(bytes, number);
    return key_add(key, (struct bytes){bytes, sizeof(bytes)});
}

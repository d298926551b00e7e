/* Reads all committed rows, and holds the digests against the checksums. */
#include "fs/store/state.h"

static int next_row(struct store *store, struct bytes to, struct row *row)
{
    struct long_key room;
    return table_seek(store, key_after(&room, row->key), to, row);
}

/* Whether a digest row is the sum over these chunks. */
static bool adds_up(struct store *store, struct bytes key, uint64_t chunk, uint64_t end)
{
    uint64_t digest = 0, blocks = 0;
    struct bytes to = PART_KEY(TABLE_BLOCK_SUMS, key_file(key), end), value;
    struct row row;
    struct long_key room;
    for (struct bytes from = key_copy(&room, PART_KEY(TABLE_BLOCK_SUMS, key_file(key), chunk));
         sums_seek_live(&store->committed.view, from, to, &row) == 0;
         from = key_after(&room, row.key)) {
        for (size_t i = 0; i < chunk_public_part(row.value).size / 8; i++) {
            uint64_t sum = load_be64(row.value.data + i * 8);
            digest += sums_contribution(key_part(row.key) * CHUNK_BLOCKS + i, sum);
            blocks += sum != SUM_HOLE;
        }
    }
    return table_get(store, key, &value) == 0 && value.size == 16 &&
           load_be64(value.data) == digest && load_be64(value.data + 8) == blocks;
}

static bool will_be_reclaimed(struct store *store, file_id file, uint64_t region)
{
    struct bytes to = PART_KEY(TABLE_DEAD, file, region + 1);
    struct row row;
    int result = table_seek(store, FILE_KEY(TABLE_DEAD, file), to, &row);
    while (result == 0 && table_get_number(store, row.key) <= region)
        result = next_row(store, to, &row);
    return result == 0;
}

static bool is_consistent(struct store *store, struct bytes key)
{
    switch (key.data[0]) {
    case TABLE_FILE_DIGEST:
        return adds_up(store, key, 0, UINT64_MAX);
    case TABLE_REGION_DIGEST:
        return adds_up(store, key, key_part(key) * REGION_CHUNKS,
                       (key_part(key) + 1) * REGION_CHUNKS);
    default:
        if (!table_has(store,
                       PART_KEY(TABLE_REGION_DIGEST, key_file(key), key_part(key) / REGION_CHUNKS)))
            return will_be_reclaimed(store, key_file(key), key_part(key) / REGION_CHUNKS);
        return table_has(store, FILE_KEY(TABLE_FILE_DIGEST, key_file(key)));
    }
}

int store_check(struct store *store, void (*inconsistent)(void *context, file_id file),
                void *context)
{
    file_id reported = 0;
    struct row row;
    int result = table_seek(store, TABLE_KEY(TABLE_META), key_end(), &row);
    for (; result == 0; result = next_row(store, key_end(), &row)) {
        uint8_t table = row.key.data[0];
        if (table < TABLE_FILE_DIGEST || table > TABLE_BLOCK_SUMS)
            continue;
        if (row.key.size != (table == TABLE_FILE_DIGEST ? FILE_KEY_SIZE : PART_KEY_SIZE))
            return -EIO;
        if (key_file(row.key) != reported && !is_consistent(store, row.key) && store->failure == 0)
            inconsistent(context, reported = key_file(row.key));
    }
    return result == -ENOENT ? 0 : result;
}

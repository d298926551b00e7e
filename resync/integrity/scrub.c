#include "resync/integrity/scrub.h"

#include <stdlib.h>

#include "resync/integrity/parts.h"

#define PIECE_BLOCKS FETCH_BLOCKS
#define PIECES_MAX 4
#define MEASURE_FILES 500
#define SAVE_INTERVAL_MS 1000
/* How far a throttled scrub may catch up after a delay. */
#define BURST_US 250000

_Static_assert(PIECE_BLOCKS % CHUNK_BLOCKS == 0, "a piece is made of whole chunks");

enum piece_state {
    PIECE_READING,
    PIECE_READ,
    PIECE_CHECKED, /* and being healed, if it is damaged */
};

struct piece {
    struct integrity *integrity;
    struct job job;
    struct list link;
    enum piece_state state;
    struct file *data; /* NULL if it cannot be opened */
    uint64_t written_bytes;
    /* Its sums are at first those of all written blocks. Reading clears those that match. */
    struct fetch fetch;
    bool unreadable[PIECE_BLOCKS], damaged[PIECE_BLOCKS];
    uint8_t *memory;
};

void scrub_init(struct scrub *scrub)
{
    list_init(&scrub->pieces);
    list_init(&scrub->abandoned);
}

static void close_data(struct piece *piece)
{
    if (piece->data != NULL)
        piece->data->ops->close(piece->data);
    piece->data = NULL;
}

static void piece_free(struct piece *piece)
{
    close_data(piece);
    heal_cancel(&piece->fetch);
    free(piece->memory);
    free(piece);
}

void scrub_free(struct scrub *scrub)
{
    list_splice(&scrub->abandoned, &scrub->pieces);
    list_each (link, &scrub->abandoned)
        piece_free(container_of(link, struct piece, link));
}

static uint8_t *block_memory(const struct piece *piece, size_t index)
{
    size_t skip = -(uintptr_t)piece->memory % DISK_ALIGNMENT;
    return piece->memory + skip + index * FS_BLOCK_SIZE;
}

static bool read_and_match(struct piece *piece, size_t first, size_t end)
{
    uint64_t *sums = piece->fetch.sums;
    if (piece->data->ops->read(piece->data, block_memory(piece, first),
                               (end - first) * FS_BLOCK_SIZE,
                               (piece->fetch.block + first) * FS_BLOCK_SIZE) != 0)
        return false;
    for (size_t i = first; i < end; i++)
        if (sums[i] != SUM_HOLE && block_sum(block_memory(piece, i)) == sums[i])
            sums[i] = SUM_HOLE;
    return true;
}

/* Reads the blocks that still have a sum, with as few calls as the unreadable ones allow. */
static void read_piece(struct piece *piece)
{
    const uint64_t *sums = piece->fetch.sums;
    for (size_t first = 0; piece->data != NULL && first < PIECE_BLOCKS; first++) {
        if (sums[first] == SUM_HOLE || piece->unreadable[first])
            continue;
        size_t end = first + 1;
        for (size_t i = end; i < PIECE_BLOCKS && !piece->unreadable[i]; i++)
            if (sums[i] != SUM_HOLE)
                end = i + 1;
        if (!read_and_match(piece, first, end))
            for (size_t i = first; i < end; i++)
                piece->unreadable[i] = sums[i] != SUM_HOLE && !read_and_match(piece, i, i + 1);
        first = end - 1;
    }
}

static void piece_work(struct job *job)
{
    struct piece *piece = container_of(job, struct piece, job);
    read_piece(piece);
    close_data(piece);
}

static void piece_done(struct job *job)
{
    struct piece *piece = container_of(job, struct piece, job);
    piece->state = PIECE_READ;
    integrity_job_done(piece->integrity);
}

/* A data file that is gone or broken is damage. Running out of descriptors is not. */
static int open_data(struct piece *piece)
{
    int result = store_open_data(piece->integrity->config.store,
                                 (struct miss){piece->fetch.file, piece->fetch.block, PIECE_BLOCKS},
                                 &piece->data);
    if (result != 0)
        piece->data = NULL;
    return result == -EMFILE || result == -ENFILE || result == -ENOMEM ? result : 0;
}

/* A write may have raced with the job's read. Nothing is applied while this runs, so a block that
 * keeps its checksum and fails a second read here is damaged. */
static int check_suspects(struct piece *piece)
{
    struct view *view = store_committed(piece->integrity->config.store);
    struct fetch *fetch = &piece->fetch;
    bool suspects = false, damage = false;
    for (size_t i = 0; i < PIECE_BLOCKS; i++) {
        uint64_t sum = SUM_HOLE;
        int result = fetch->sums[i] == SUM_HOLE
                         ? 0
                         : view_block_sum(view, fetch->file, fetch->block + i, &sum);
        if (result != 0)
            return result;
        if (sum != fetch->sums[i])
            fetch->sums[i] = SUM_HOLE;
        suspects |= fetch->sums[i] != SUM_HOLE;
    }
    int result = suspects ? open_data(piece) : 0;
    if (result != 0)
        return result;
    read_piece(piece);
    close_data(piece);

    for (size_t i = 0; i < PIECE_BLOCKS; i++) {
        piece->damaged[i] = fetch->sums[i] != SUM_HOLE;
        damage |= piece->damaged[i];
    }
    if (damage)
        heal_start(piece->integrity, fetch);
    piece->state = PIECE_CHECKED;
    return 0;
}

/* When the list is full, what is still damaged displaces what was repaired. */
static void add_finding(struct scrub_stats *stats, file_id file, uint64_t block, bool repaired)
{
    *(repaired ? &stats->repaired : &stats->unrepaired) += 1;
    for (size_t i = 0; i < stats->finding_count; i++) {
        struct finding *finding = &stats->findings[i];
        if (finding->repaired == repaired && finding->range.file == file &&
            finding->range.block + finding->range.count == block) {
            finding->range.count++;
            return;
        }
    }
    struct finding finding = {{file, block, 1}, repaired};
    if (stats->finding_count < FINDINGS_MAX) {
        stats->findings[stats->finding_count++] = finding;
        return;
    }
    for (size_t i = FINDINGS_MAX; !repaired && i-- > 0;) {
        if (stats->findings[i].repaired) {
            stats->findings[i] = finding;
            return;
        }
    }
}

/* The scrub cursor stays before the first block that is still damaged, so that a resumed scrub
 * reports it again. */
static void retire(struct integrity *integrity, struct scrub *scrub, struct piece *piece)
{
    const struct fetch *fetch = &piece->fetch;
    struct scrub_stats *stats = &scrub->stats;
    for (size_t i = 0; i < PIECE_BLOCKS; i++)
        if (piece->damaged[i])
            add_finding(stats, fetch->file, fetch->block + i, fetch->sums[i] == SUM_HOLE);
    stats->bytes_done += piece->written_bytes;
    stats->bytes_total = MAX(stats->bytes_total, stats->bytes_done);
    if (stats->unrepaired == 0) {
        struct scrub_cursor *scrub_cursor = &integrity->verify_state.scrub_cursor;
        scrub_cursor->file = fetch->file;
        scrub_cursor->block = fetch->block + PIECE_BLOCKS;
        scrub_cursor->bytes_done = stats->bytes_done;
        scrub_cursor->repaired = stats->repaired;
    }
    piece_free(piece);
    scrub->piece_count--;
}

/* Copies the checksums of the next piece that has written blocks. -ENOENT at the end. */
static int find_piece(struct view *view, struct scrub *scrub, struct piece *piece)
{
    struct bytes from = PART_KEY(TABLE_BLOCK_SUMS, scrub->file, scrub->block / CHUNK_BLOCKS);
    struct fetch *fetch = &piece->fetch;
    struct row row;
    int result = view_seek(view, from, 1, &row);
    if (result != 0)
        return result;
    for (bool first = true; result == 0; first = false) {
        if (row.key.size != PART_KEY_SIZE || row.value.size / 8 > CHUNK_BLOCKS)
            return -EIO;
        uint64_t block = key_part(row.key) * CHUNK_BLOCKS;
        if (first) {
            fetch->file = key_file(row.key);
            fetch->block = block;
        }
        if (block - fetch->block >= PIECE_BLOCKS)
            break;
        for (size_t i = 0; i < row.value.size / 8; i++) {
            uint64_t sum = load_be64(row.value.data + i * 8);
            fetch->sums[block - fetch->block + i] = sum;
            piece->written_bytes += sum != SUM_HOLE ? FS_BLOCK_SIZE : 0;
        }
        result = view_next(view, row.key, FILE_KEY_SIZE, &row);
    }
    scrub->file = fetch->file;
    scrub->block = fetch->block + PIECE_BLOCKS;
    return result == -ENOENT ? 0 : result;
}

static int launch(struct integrity *integrity, struct scrub *scrub, uint64_t now_us)
{
    struct piece *piece = xzalloc(sizeof(*piece));
    piece->integrity = integrity;
    piece->job = (struct job){.work = piece_work, .done = piece_done};
    piece->fetch.state = FETCH_FINISHED;
    list_init(&piece->fetch.link);
    int result = find_piece(store_committed(integrity->config.store), scrub, piece);
    scrub->at_end = result == -ENOENT;
    if (result == 0)
        result = open_data(piece);
    if (result != 0) {
        piece_free(piece);
        return scrub->at_end ? 0 : result;
    }
    if (scrub->rate_bytes > 0)
        scrub->due_us = MAX(scrub->due_us + BURST_US, now_us) - BURST_US +
                        piece->written_bytes * 1000000 / scrub->rate_bytes;
    piece->memory = xmalloc((size_t)PIECE_BLOCKS * FS_BLOCK_SIZE + DISK_ALIGNMENT);
    list_append(&scrub->pieces, &piece->link);
    scrub->piece_count++;
    integrity_start_job(integrity, &piece->job);
    return 0;
}

static int measure(struct integrity *integrity, struct scrub *scrub)
{
    struct view *view = store_committed(integrity->config.store);
    for (unsigned i = 0; i < MEASURE_FILES; i++) {
        struct row row;
        int result = view_next(view, FILE_KEY(TABLE_FILE_DIGEST, scrub->measured), 1, &row);
        if (result == -ENOENT) {
            scrub->measuring = false;
            scrub->stats.bytes_total = MAX(scrub->stats.bytes_total, scrub->stats.bytes_done);
            return 0;
        }
        if (result != 0 || row.key.size != FILE_KEY_SIZE)
            return -EIO;
        scrub->measured = key_file(row.key);
        scrub->stats.bytes_total += view_used_bytes(view, scrub->measured);
    }
    integrity_wake(integrity);
    return 0;
}

static void save(struct integrity *integrity, struct scrub *scrub)
{
    scrub->save_ms = integrity_now_ms(integrity) + SAVE_INTERVAL_MS;
    if (integrity->stopped)
        return;
    integrity_save_verify_state(integrity);
    store_destage(integrity->config.store);
}

static bool is_settled(struct list *link)
{
    const struct piece *piece = container_of(link, struct piece, link);
    return piece->state == PIECE_CHECKED && piece->fetch.state == FETCH_FINISHED;
}

static int advance_pieces(struct integrity *integrity, struct scrub *scrub)
{
    list_each (link, &scrub->pieces) {
        struct piece *piece = container_of(link, struct piece, link);
        int result = piece->state == PIECE_READ ? check_suspects(piece) : 0;
        if (result != 0)
            return result;
    }
    while (!list_empty(&scrub->pieces) && is_settled(scrub->pieces.next))
        retire(integrity, scrub, container_of(list_shift(&scrub->pieces), struct piece, link));
    uint64_t now_us = integrity->config.host->now_us(integrity->config.host);
    int result = 0;
    while (result == 0 && !scrub->at_end && scrub->piece_count < PIECES_MAX &&
           now_us >= scrub->due_us)
        result = launch(integrity, scrub, now_us);
    return result;
}

/* Frees the pieces, but for those that a job still uses. */
static void drop_pieces(struct scrub *scrub, struct list *pieces)
{
    struct list reading;
    list_init(&reading);
    while (!list_empty(pieces)) {
        struct piece *piece = container_of(list_shift(pieces), struct piece, link);
        if (piece->state == PIECE_READING)
            list_append(&reading, &piece->link);
        else
            piece_free(piece);
    }
    list_splice(&scrub->abandoned, &reading);
}

void scrub_advance(struct integrity *integrity, struct scrub *scrub)
{
    drop_pieces(scrub, &scrub->abandoned);
    if (!scrub->running)
        return;
    int result = scrub->measuring ? measure(integrity, scrub) : 0;
    if (result == 0 && !scrub->measuring)
        result = advance_pieces(integrity, scrub);
    if (result != 0 || (scrub->at_end && scrub->piece_count == 0)) {
        scrub_stop(integrity, scrub);
        scrub->stats.finished = true;
        scrub->stats.result = result;
        scrub->stats.bytes_total = scrub->stats.bytes_done;
    } else if (integrity_now_ms(integrity) >= scrub->save_ms) {
        save(integrity, scrub);
    }
}

void scrub_set_rate(struct integrity *integrity, struct scrub *scrub, uint64_t rate_bytes)
{
    scrub->rate_bytes = rate_bytes;
    scrub->due_us = integrity->config.host->now_us(integrity->config.host);
}

void scrub_start(struct integrity *integrity, struct scrub *scrub, uint64_t rate_bytes)
{
    ASSERT(!scrub->running);
    const struct scrub_cursor *scrub_cursor = &integrity->verify_state.scrub_cursor;
    scrub->running = scrub->measuring = true;
    scrub->at_end = false;
    scrub->measured = 0;
    scrub->file = scrub_cursor->file;
    scrub->block = scrub_cursor->block;
    scrub->stats = (struct scrub_stats){.bytes_done = scrub_cursor->bytes_done,
                                        .repaired = scrub_cursor->repaired};
    scrub->save_ms = 0;
    scrub_set_rate(integrity, scrub, rate_bytes);
}

void scrub_stop(struct integrity *integrity, struct scrub *scrub)
{
    if (!scrub->running)
        return;
    scrub->running = false;
    scrub->piece_count = 0;
    drop_pieces(scrub, &scrub->pieces);
    save(integrity, scrub);
}

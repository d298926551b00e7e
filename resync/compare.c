/* Every level is a range of rows, so one exchange serves them all. A query names spans of keys at
 * one level, and the answer lists the rows in each, as far as a budget allows. The asking side
 * merges each list with its own, and queues a span one level down for each digest that differs.
 *
 *   query:   u8 level, u64 hash of the asker's listing or 0, then spans (bytes from, bytes to)
 *   answer:  for the leading spans: u8 same, and if not: bytes listing, bytes rest
 *   listing: (bytes key, bytes summary)... `rest` is the first key left out, or empty */
#include "resync/compare.h"

#include <errno.h>
#include <stdlib.h>

#include "base/hash.h"

/* A row costs one, and one more for each KiB. A list may be longer than a batch, so that a few
 * rows more on one side take no second round trip. */
#define BATCH_COST 1024
#define LIST_COST 1280

enum compare_level {
    LEVEL_ROWS,
    LEVEL_FILES,
    LEVEL_REGIONS,
    LEVEL_CHUNKS,
    LEVEL_BLOCKS,
    LEVELS,
};

static const struct {
    uint8_t table;
    uint8_t key_size;   /* zero: any */
    bool fingerprinted; /* the summary is a hash of the value, not the value */
    unsigned spans_max; /* in a query; one means that it is cut into hashed batches */
} levels[LEVELS] = {
    [LEVEL_ROWS] = {TABLE_NAMESPACE, 0, true, 1},
    [LEVEL_FILES] = {TABLE_FILE_DIGEST, FILE_KEY_SIZE, false, 1},
    [LEVEL_REGIONS] = {TABLE_REGION_DIGEST, PART_KEY_SIZE, false, 512},
    [LEVEL_CHUNKS] = {TABLE_BLOCK_SUMS, PART_KEY_SIZE, true, 512},
    [LEVEL_BLOCKS] = {TABLE_BLOCK_SUMS, PART_KEY_SIZE, false, 64},
};

/* The keys in [from, to). An empty `to` is the end of the level. */
struct span {
    struct bytes from, to;
};

struct compare {
    struct view *view;
    struct compare_report report;
    /* The spans still to do. The deepest level goes first, which bounds them all. */
    struct buffer queues[LEVELS];
    enum compare_level level; /* of the last query */
    unsigned asked;           /* how many spans it had */
    struct buffer listing, rest;
    struct miss run; /* differing blocks that are not reported yet */
};

static void put_span(struct buffer *buffer, struct span span)
{
    put_bytes(buffer, span.from);
    put_bytes(buffer, span.to);
}

static struct span get_span_of_keys(struct reader *reader)
{
    struct bytes from = get_bytes(reader);
    return (struct span){from, get_bytes(reader)};
}

static bool is_before(struct bytes key, struct bytes end)
{
    return end.size == 0 || bytes_compare(key, end) < 0;
}

static bool key_fits(enum compare_level level, struct bytes key)
{
    if (key.size == 0)
        return false;
    if (level == LEVEL_ROWS)
        return key.size <= ROW_KEY_MAX && key.data[0] >= TABLE_NAMESPACE;
    return key.size == levels[level].key_size && key.data[0] == levels[level].table;
}

static bool summary_fits(enum compare_level level, struct bytes summary)
{
    if (level == LEVEL_BLOCKS)
        return summary.size % 8 == 0 && summary.size / 8 <= CHUNK_BLOCKS;
    return summary.size == 8;
}

/* Lists at least one row, and then more while there is budget. */
static int list_span(struct view *view, enum compare_level level, struct span span, long *budget,
                     struct buffer *listing, struct buffer *rest)
{
    size_t prefix_size = level == LEVEL_ROWS ? 0 : 1;
    struct row row;
    listing->size = rest->size = 0;
    *budget -= 1;
    int result = view_seek(view, span.from, prefix_size, &row);
    while (result == 0 && is_before(row.key, span.to)) {
        if (*budget <= 0 && listing->size > 0) {
            put_raw(rest, row.key.data, row.key.size);
            break;
        }
        *budget -= 1 + (long)(row.value.size / KIB);
        uint8_t fingerprint[8];
        struct bytes summary = row.value;
        if (levels[level].fingerprinted) {
            store_be64(fingerprint, hash_bytes(row.value.data, row.value.size));
            summary = (struct bytes){fingerprint, sizeof(fingerprint)};
        }
        if (!key_fits(level, row.key) || !summary_fits(level, summary))
            return -EIO;
        put_bytes(listing, row.key);
        put_bytes(listing, summary);
        result = view_next(view, row.key, prefix_size, &row);
    }
    return result == -ENOENT ? 0 : result;
}

static uint64_t hash_listing(const struct buffer *listing)
{
    return hash_bytes(listing->data, listing->size) | 1;
}

int compare_answer(struct view *view, struct bytes query, struct buffer *answer)
{
    struct reader reader = reader_of(query);
    enum compare_level level = get_u8(&reader);
    uint64_t hash = get_u64(&reader);
    if (level >= LEVELS || reader.failed || reader.left == 0)
        return -EPROTO;

    struct buffer listing = {0}, rest = {0};
    int result = 0;
    for (long budget = LIST_COST; budget > 0 && reader.left > 0 && result == 0;) {
        struct span span = get_span_of_keys(&reader);
        result = reader.failed || !key_fits(level, span.from)
                     ? -EPROTO
                     : list_span(view, level, span, &budget, &listing, &rest);
        bool same = rest.size == 0 && hash == hash_listing(&listing);
        put_u8(answer, same);
        if (!same) {
            put_bytes(answer, buffer_bytes(&listing));
            put_bytes(answer, buffer_bytes(&rest));
        }
    }
    buffer_free(&listing);
    buffer_free(&rest);
    return result;
}

static void put_key(struct buffer *queue, enum compare_level level, file_id file, uint64_t index)
{
    struct bytes key = PART_KEY(levels[level].table, file, index);
    put_bytes(queue, (struct bytes){key.data, MAX(levels[level].key_size, 1)});
}

static void descend(struct compare *compare, enum compare_level level, file_id file, uint64_t from,
                    uint64_t to)
{
    put_key(&compare->queues[level], level, file, from);
    put_key(&compare->queues[level], level, file, to);
}

static void report_run(struct compare *compare)
{
    struct miss run = compare->run;
    compare->run.count = 0;
    if (run.count > 0)
        compare->report.blocks(compare->report.context, run.file, run.block, run.count);
}

/* What is left off, or has no row, is a hole. */
static uint64_t number_at(struct bytes summary, size_t index)
{
    return index < summary.size / 8 ? load_be64(summary.data + index * 8) : SUM_HOLE;
}

static void compare_blocks(struct compare *compare, file_id file, uint64_t chunk, struct bytes ours,
                           struct bytes theirs)
{
    struct miss *run = &compare->run;
    for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
        uint64_t block = chunk * CHUNK_BLOCKS + i;
        if (block >= FILE_BLOCKS_MAX || block_sums_agree(number_at(ours, i), number_at(theirs, i)))
            continue;
        if (run->file != file || run->block + run->count != block) {
            report_run(compare);
            *run = (struct miss){file, block, 0};
        }
        run->count++;
    }
}

/* The summary of a side that lacks the row is empty. */
static void row_differs(struct compare *compare, struct bytes key, struct bytes ours,
                        struct bytes theirs)
{
    if (compare->level == LEVEL_ROWS) {
        compare->report.row(compare->report.context, key);
        return;
    }
    file_id file = key_file(key);
    uint64_t index = compare->level == LEVEL_FILES ? 0 : key_part(key);
    /* The digest of nothing but zeros is zero, like that of no row. */
    bool digests_differ = number_at(ours, 0) != number_at(theirs, 0);
    switch (compare->level) {
    case LEVEL_FILES:
        if (!compare->report.exact && (ours.size == 0 || theirs.size == 0))
            compare->report.blocks(compare->report.context, file, 0, FILE_BLOCKS_MAX);
        else if (digests_differ)
            descend(compare, LEVEL_REGIONS, file, 0, UINT64_MAX);
        break;
    case LEVEL_REGIONS:
        if (digests_differ)
            descend(compare, LEVEL_CHUNKS, file, index * REGION_CHUNKS,
                    (index + 1) * REGION_CHUNKS);
        break;
    case LEVEL_CHUNKS:
        descend(compare, LEVEL_BLOCKS, file, index, index + 1);
        break;
    default:
        compare_blocks(compare, file, index, ours, theirs);
    }
}

/* The next row of a listing; its key is empty from `end` on. */
static struct row next_listed(struct reader *listing, struct bytes end)
{
    if (listing->left == 0)
        return (struct row){0};
    struct bytes key = get_bytes(listing);
    struct bytes summary = get_bytes(listing);
    return is_before(key, end) ? (struct row){key, summary} : (struct row){0};
}

static bool listing_is_valid(enum compare_level level, struct span span, struct bytes listing,
                             struct bytes rest)
{
    struct reader reader = reader_of(listing);
    struct bytes last = {0};
    while (reader.left > 0) {
        struct row row = next_listed(&reader, span.to);
        if (reader.failed || !key_fits(level, row.key) || !summary_fits(level, row.value) ||
            bytes_compare(row.key, span.from) < 0 || bytes_compare(row.key, last) <= 0)
            return false;
        last = row.key;
    }
    return rest.size == 0 || (last.size > 0 && key_fits(level, rest) &&
                              bytes_compare(rest, last) > 0 && is_before(rest, span.to));
}

static void merge(struct compare *compare, struct bytes their_listing, struct bytes end)
{
    struct reader our_rows = reader_of(buffer_bytes(&compare->listing));
    struct reader their_rows = reader_of(their_listing);
    struct row ours = next_listed(&our_rows, end), theirs = next_listed(&their_rows, end);
    const struct bytes none = {0};
    while (ours.key.size > 0 || theirs.key.size > 0) {
        int order = ours.key.size == 0     ? 1
                    : theirs.key.size == 0 ? -1
                                           : bytes_compare(ours.key, theirs.key);
        if (order < 0)
            row_differs(compare, ours.key, ours.value, none);
        else if (order > 0)
            row_differs(compare, theirs.key, none, theirs.value);
        else if (bytes_compare(ours.value, theirs.value) != 0)
            row_differs(compare, ours.key, ours.value, theirs.value);
        if (order <= 0)
            ours = next_listed(&our_rows, end);
        if (order >= 0)
            theirs = next_listed(&their_rows, end);
    }
}

/* Compares as much of the span as both sides have listed, and adds what is left to `queue`. */
static int take_span(struct compare *compare, struct span span, struct reader *answer, long *budget,
                     struct buffer *queue)
{
    uint8_t same = get_u8(answer);
    if (same != 0)
        return same == 1 && levels[compare->level].spans_max == 1 ? 0 : -EPROTO;
    struct bytes listing = get_bytes(answer);
    struct bytes rest = get_bytes(answer);
    if (answer->failed || !listing_is_valid(compare->level, span, listing, rest))
        return -EPROTO;

    struct span listed = {span.from, rest.size > 0 ? rest : span.to};
    int result =
        list_span(compare->view, compare->level, listed, budget, &compare->listing, &compare->rest);
    if (result != 0)
        return result;
    if (compare->rest.size > 0)
        listed.to = rest = buffer_bytes(&compare->rest);
    merge(compare, listing, listed.to);
    if (rest.size > 0)
        put_span(queue, (struct span){rest, span.to});
    return 0;
}

/* Makes `head`, and then the unread part of the present queue, the queue of the level. */
static void requeue(struct compare *compare, struct buffer *head, const struct reader *unread)
{
    put_raw(head, unread->at, unread->left);
    buffer_free(&compare->queues[compare->level]);
    compare->queues[compare->level] = *head;
}

static int take_answer(struct compare *compare, struct bytes bytes)
{
    struct reader answer = reader_of(bytes);
    struct reader spans = reader_of(buffer_bytes(&compare->queues[compare->level]));
    struct buffer unfinished = {0};
    long budget = LIST_COST;
    int result = bytes.size > 0 ? 0 : -EPROTO;
    for (unsigned i = 0; result == 0 && answer.left > 0 && budget > 0; i++)
        result = i < compare->asked
                     ? take_span(compare, get_span_of_keys(&spans), &answer, &budget, &unfinished)
                     : -EPROTO;
    report_run(compare);
    requeue(compare, &unfinished, &spans);
    return result;
}

/* Splits a batch off the first span, and hashes it. */
static int cut_batch(struct compare *compare, uint64_t *hash)
{
    struct reader spans = reader_of(buffer_bytes(&compare->queues[compare->level]));
    struct span span = get_span_of_keys(&spans);
    long budget = BATCH_COST;
    int result =
        list_span(compare->view, compare->level, span, &budget, &compare->listing, &compare->rest);
    *hash = hash_listing(&compare->listing);
    if (result == 0 && compare->rest.size > 0) {
        struct buffer halves = {0};
        put_span(&halves, (struct span){span.from, buffer_bytes(&compare->rest)});
        put_span(&halves, (struct span){buffer_bytes(&compare->rest), span.to});
        requeue(compare, &halves, &spans);
    }
    return result;
}

static int ask(struct compare *compare, struct buffer *query)
{
    unsigned spans_max = levels[compare->level].spans_max;
    uint64_t hash = 0;
    int result = spans_max == 1 ? cut_batch(compare, &hash) : 0;
    if (result != 0)
        return result;
    put_u8(query, compare->level);
    put_u64(query, hash);
    struct reader spans = reader_of(buffer_bytes(&compare->queues[compare->level]));
    for (; compare->asked < spans_max && spans.left > 0; compare->asked++)
        put_span(query, get_span_of_keys(&spans));
    return 1;
}

int compare_step(struct compare *compare, struct bytes answer, struct buffer *query)
{
    int result = compare->asked > 0 ? take_answer(compare, answer) : answer.size > 0 ? -EPROTO : 0;
    compare->asked = 0;
    if (result != 0)
        return result;
    static const enum compare_level order[] = {LEVEL_ROWS, LEVEL_BLOCKS, LEVEL_CHUNKS,
                                               LEVEL_REGIONS, LEVEL_FILES};
    for (size_t i = 0; i < ARRAY_SIZE(order); i++) {
        compare->level = order[i];
        if (compare->queues[compare->level].size > 0)
            return ask(compare, query);
    }
    return 0;
}

struct compare *compare_new(struct view *view, const struct compare_report *report)
{
    struct compare *compare = xzalloc(sizeof(*compare));
    compare->view = view;
    compare->report = *report;
    for (enum compare_level level = LEVEL_ROWS; level <= LEVEL_FILES; level++) {
        put_key(&compare->queues[level], level, 0, 0);
        put_bytes(&compare->queues[level], (struct bytes){0});
    }
    return compare;
}

void compare_free(struct compare *compare)
{
    if (compare == NULL)
        return;
    for (size_t level = 0; level < LEVELS; level++)
        buffer_free(&compare->queues[level]);
    buffer_free(&compare->listing);
    buffer_free(&compare->rest);
    free(compare);
}

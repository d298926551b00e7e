#include "nvlog/recovery.h"

#include <inttypes.h>
#include <stdlib.h>

#define UNREADABLE_MAX 64 /* blocks; more means that the device is failing */

/* A batch whose header is good, and that would hold records after the destaged OSN. */
struct candidate {
    uint64_t first_osn, last_osn, offset, span;
};

struct ring_scan {
    struct buffer candidates;
    uint64_t proven_osn;   /* the log itself shows that all up to here was once durable */
    uint64_t destaged_end; /* of the batch that ends with the destaged OSN; zero if none is seen */
    uint64_t newest_osn;   /* that any header names */
    bool damaged_header;
    uint64_t unreadable[UNREADABLE_MAX];
    size_t unreadable_count;
    bool checking;    /* this is the first pass */
    uint64_t end_osn; /* the second pass goes no further */
};

/* What stands where the next record should be. */
enum chain_end {
    FOUND_NOTHING,
    FOUND_BROKEN, /* a good header, and a body that does not match it */
};

/* Batches are written two at a time and their sectors land in any order, so a whole batch after a
 * bad one proves nothing. Only a later statement that the record was durable does. */
static const struct ending {
    enum chain_end finding;
    bool proven_durable;
    const char *damage; /* NULL: the log ends here */
} endings[] = {
    {FOUND_NOTHING, false, NULL},       /* a clean end, or a torn batch without its header */
    {FOUND_BROKEN, false, NULL},        /* a torn batch */
    {FOUND_NOTHING, true, "is gone"},   /* a rotten header, a lost write, or an older store */
    {FOUND_BROKEN, true, "is damaged"}, /* a rotten body */
};

static int read_ring(struct log_recovery *recovery, void *data, size_t size, uint64_t offset,
                     struct error *error)
{
    int result = recovery->file->ops->read(recovery->file, data, size, RING_OFFSET + offset);
    return result < 0 ? error_system(error, result, "cannot read the log") : 0;
}

static void scan_block(const struct log_recovery *recovery, struct ring_scan *scan, uint64_t offset,
                       const uint8_t *block)
{
    struct batch_header header;
    if (!batch_header_decode(recovery->label, offset, block, &header)) {
        scan->damaged_header |= batch_header_is_damaged(block);
        return;
    }
    uint64_t incarnation_end = label_incarnation_end(recovery->label, header.incarnation);
    scan->proven_osn = MAX(scan->proven_osn, MIN(header.durable_osn, incarnation_end));
    struct candidate candidate = {
        .first_osn = header.first_osn,
        .last_osn = MIN(header.first_osn + header.count - 1, incarnation_end),
        .offset = offset,
        .span = batch_span(header.body_size),
    };
    if (candidate.last_osn < candidate.first_osn)
        return;
    scan->newest_osn = MAX(scan->newest_osn, candidate.last_osn);
    if (candidate.last_osn > recovery->last_osn)
        put_raw(&scan->candidates, &candidate, sizeof(candidate));
    else if (candidate.last_osn == recovery->last_osn)
        scan->destaged_end = offset + candidate.span;
}

/* A block that cannot be read is noted, and holds no header. */
static int read_by_block(struct log_recovery *recovery, struct ring_scan *scan, uint8_t *data,
                         size_t size, uint64_t offset, struct error *error)
{
    for (size_t at = 0; at < size; at += DISK_ALIGNMENT) {
        int result = read_ring(recovery, data + at, DISK_ALIGNMENT, offset + at, error);
        if (result == 0)
            continue;
        if (scan->unreadable_count == UNREADABLE_MAX)
            return result;
        scan->unreadable[scan->unreadable_count++] = offset + at;
        memset(data + at, 0, DISK_ALIGNMENT);
    }
    return 0;
}

/* Looks at every block, since damage may hide any stretch of the chain. */
static int scan_ring(struct log_recovery *recovery, struct ring_scan *scan, uint8_t *scratch,
                     struct error *error)
{
    uint64_t ring_size = recovery->label->ring_size, chunk = batch_span_max(recovery->label);
    scan->proven_osn = label_incarnation(recovery->label)->first_osn - 1;
    for (uint64_t offset = 0; offset < ring_size; offset += chunk) {
        size_t size = MIN(chunk, ring_size - offset);
        int result = read_ring(recovery, scratch, size, offset, error);
        if (result < 0)
            result = read_by_block(recovery, scan, scratch, size, offset, error);
        if (result < 0)
            return result;
        for (size_t at = 0; at < size; at += DISK_ALIGNMENT)
            scan_block(recovery, scan, offset + at, scratch + at);
    }
    return 0;
}

static int by_first_osn(const void *left, const void *right)
{
    const struct candidate *a = left, *b = right;
    return (a->first_osn > b->first_osn) - (a->first_osn < b->first_osn);
}

static int visit_batch(struct log_recovery *recovery, const struct ring_scan *scan,
                       const struct candidate *candidate, const struct batch_header *header,
                       const uint8_t *batch, struct error *error)
{
    struct reader reader = reader_of((struct bytes){batch + BATCH_HEADER_SIZE, header->body_size});
    const struct nvlog_visitor *visitor = recovery->visitor;
    if (!scan->checking)
        ring_push(recovery->ring,
                  (struct ring_extent){candidate->offset, candidate->span, candidate->first_osn});
    for (uint64_t osn = candidate->first_osn; osn <= MIN(candidate->last_osn, scan->end_osn);
         osn++) {
        struct nvlog_record record = {.osn = osn};
        record_decode(&reader, &record);
        if (reader.failed)
            return error_set(error, -EBADMSG, "the log record with OSN %" PRIu64 " is malformed",
                             osn);
        if (osn <= recovery->last_osn)
            continue;
        ASSERT(osn == recovery->last_osn + 1);
        int result = scan->checking
                         ? visitor->check(visitor->context, &record, osn <= scan->proven_osn)
                         : visitor->visit(visitor->context, &record);
        if (result != 0)
            return result;
        recovery->last_osn = osn;
    }
    return 0;
}

static int judge_end(const struct log_recovery *recovery, const struct ring_scan *scan,
                     enum chain_end finding, struct error *error)
{
    bool proven_durable = scan->proven_osn > recovery->last_osn;
    const struct ending *ending = endings;
    while (ending->finding != finding || ending->proven_durable != proven_durable)
        ending++;
    if (ending->damage == NULL)
        return 0;
    return error_set(error, -EBADMSG,
                     "the log record with OSN %" PRIu64 " %s, although all up to %" PRIu64
                     " had been written durably",
                     recovery->last_osn + 1, ending->damage, scan->proven_osn);
}

/* Whether an unreadable block lies where the batch after the last one would start. `head` is the
 * end of the last batch visited, or zero. */
static bool may_hide_next(const struct log_recovery *recovery, const struct ring_scan *scan,
                          uint64_t head)
{
    /* A batch goes to the start if the ring is empty, or if it does not fit before the end. */
    bool at_start =
        head == 0 || head + batch_span_max(recovery->label) > recovery->label->ring_size;
    if (head == 0)
        head = scan->destaged_end;
    for (size_t i = 0; i < scan->unreadable_count; i++) {
        if (scan->unreadable[i] == head || (at_start && scan->unreadable[i] == 0))
            return true;
    }
    /* One may be the header that would have told where the other lies. */
    return head == 0 && scan->unreadable_count > 1;
}

/* Unlike a bad checksum, this is no sign of a torn batch, so it may have been acknowledged. */
static int report_unreadable(const struct log_recovery *recovery, struct error *error)
{
    return error_set(error, -EBADMSG,
                     "cannot read the log where the record with OSN %" PRIu64 " would be",
                     recovery->last_osn + 1);
}

static int follow_chain(struct log_recovery *recovery, struct ring_scan *scan, uint8_t *batch,
                        struct error *error)
{
    struct candidate *candidates = (struct candidate *)scan->candidates.data;
    size_t count = scan->candidates.size / sizeof(*candidates);
    if (count > 0)
        qsort(candidates, count, sizeof(*candidates), by_first_osn);

    uint64_t head = 0;
    for (size_t i = 0; i < count && candidates[i].first_osn <= recovery->last_osn + 1; i++) {
        const struct candidate *candidate = &candidates[i];
        if (recovery->last_osn == scan->end_osn)
            return 0;
        struct batch_header header;
        int result = read_ring(recovery, batch, candidate->span, candidate->offset, error);
        if (result < 0)
            return report_unreadable(recovery, error);
        if (!batch_header_decode(recovery->label, candidate->offset, batch, &header) ||
            header.first_osn != candidate->first_osn || !batch_is_whole(&header, batch))
            return judge_end(recovery, scan, FOUND_BROKEN, error);
        result = visit_batch(recovery, scan, candidate, &header, batch, error);
        if (result != 0)
            return result;
        head = candidate->offset + candidate->span;
    }
    if (recovery->last_osn == scan->end_osn)
        return 0;
    if (may_hide_next(recovery, scan, head))
        return report_unreadable(recovery, error);
    return judge_end(recovery, scan, FOUND_NOTHING, error);
}

/* What ends the first pass is reported after the second, which visits all that came before it. */
static int follow_twice(struct log_recovery *recovery, struct ring_scan *scan, uint8_t *batch,
                        struct error *error)
{
    struct log_recovery first = *recovery;
    struct error cause = {"a record cannot be replayed"};
    scan->checking = true;
    int checked = follow_chain(&first, scan, batch, &cause);
    scan->checking = false;
    scan->end_osn = first.last_osn;
    int result = follow_chain(recovery, scan, batch, error);
    if (result != 0 || checked == 0 || checked == -ENODATA)
        return result;
    return error_set(error, checked, "%s", cause.text);
}

int recovery_run(struct log_recovery *recovery, struct error *error)
{
    struct ring_scan scan = {.end_osn = UINT64_MAX};
    uint8_t *scratch = xaligned(DISK_ALIGNMENT, batch_span_max(recovery->label));
    int result = scan_ring(recovery, &scan, scratch, error);
    if (result == 0)
        result = (recovery->visitor->check != NULL ? follow_twice : follow_chain)(recovery, &scan,
                                                                                  scratch, error);
    recovery->torn = scan.damaged_header || scan.newest_osn > recovery->last_osn;
    free(scratch);
    buffer_free(&scan.candidates);
    return result;
}

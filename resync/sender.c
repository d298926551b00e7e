#include "resync/sender.h"

#include <stdlib.h>

#include "fs/changemap.h"
#include "fs/posix.h"
#include "resync/compare.h"
#include "resync/survey.h"

#define PATCH_BYTES (512 * KIB) /* a patch is sent once it has grown to this */
#define PREFETCH_BLOCKS (4 * MIB / FS_BLOCK_SIZE)
#define WALK_WINDOW_BYTES (16 * MIB)   /* unacknowledged, at which the walk waits */
#define CLIENT_WINDOW_BYTES (32 * MIB) /* and at which clients do */
#define LAST_WINDOW_BYTES (2 * MIB)    /* the same, at the switch to records */
#define MARKS_PER_RUN 1024
#define PATCHES_PER_RUN 4
#define SOON_MS 1
#define LATER_MS 100

/* With no rate set, the walk runs flat out, except that it slows to this rate while clients keep
 * the pipeline busy: that is, until none has made a change for a while. */
#define CLIENT_ACTIVE_US 5000
#define YIELDING_RATE_BYTES (32 * MIB)

enum sender_stage {
    SENDER_IDLE,
    SENDER_AWAITING_READY,
    SENDER_PRUNING, /* before a comparison, the marks that were delivered */
    SENDER_COMPARING,
    SENDER_DESTAGING, /* the map must be durable before the secondary can name it */
    SENDER_SURVEYING,
    SENDER_WALKING,
    SENDER_DRAINING, /* the secondary destages, so that the switch to records is quick */
};

struct sender {
    struct sender_config config;
    enum sender_stage stage;
    bool compares;
    struct progress peer_progress; /* at the start */
    struct compare *compare;
    uint64_t destage_number;
    struct survey survey;

    struct progress progress; /* as of the end of `patch` */
    struct buffer patch;
    uint64_t walk_osn;   /* changes to rows after this were forwarded */
    uint64_t file_limit; /* in the cursor's file, those from here on are too; zero if not set */
    uint64_t applied_serial, durable_serial, drain_serial, acked_ms, acked_bytes;
    /* When clients outrun the secondary, half of what it acknowledges is kept from them: first for
     * the walk, and then to shrink the backlog, behind which the first record will have to wait. */
    int64_t walk_share_bytes;
    uint64_t drain_window_bytes;
    bool met_move; /* which the secondary may not have the blocks for; nothing more is sent */

    /* The walk waits for one read at a time. That may outlive a session. */
    bool fetching;
    struct prefetch prefetch;
    struct miss fetched, healed;

    int64_t credit_bytes;
    uint64_t credited_us, client_us, started_ms, bytes_done;
};

static uint64_t now_ms(const struct sender *sender)
{
    return host_now_ms(sender->config.host);
}

static uint64_t unacknowledged_bytes(const struct sender *sender)
{
    return sender->progress.serial - sender->applied_serial;
}

static void transmit(struct sender *sender, uint8_t type, struct buffer *head, struct bytes tail)
{
    *sender->config.sent_bytes += head->size + tail.size;
    sender->config.wire->send(sender->config.wire, type, buffer_bytes(head), tail);
    buffer_free(head);
}

static void send_patch(struct sender *sender)
{
    if (sender->met_move)
        return;
    if (unacknowledged_bytes(sender) == 0)
        sender->acked_ms = now_ms(sender);
    /* The charge for each patch bounds how many tiny ones can be on their way. */
    sender->progress.serial += sender->patch.size + FS_BLOCK_SIZE;
    struct buffer head = {0};
    struct progress progress = sender->progress;
    if (sender->config.history != NULL)
        progress_bind(&progress, sender->config.history);
    put_progress(&head, &progress);
    transmit(sender, MESSAGE_PATCH, &head, buffer_bytes(&sender->patch));
    sender->patch.size = 0;
}

struct sender *sender_new(const struct sender_config *config)
{
    struct sender *sender = xzalloc(sizeof(*sender));
    sender->config = *config;
    return sender;
}

void sender_stop(struct sender *sender)
{
    if (sender->compare != NULL)
        compare_free(sender->compare);
    buffer_free(&sender->patch);
    *sender = (struct sender){.config = sender->config,
                              .fetching = sender->fetching,
                              .prefetch = sender->prefetch,
                              .acked_bytes = sender->acked_bytes};
}

void sender_free(struct sender *sender)
{
    sender_stop(sender);
    free(sender);
}

void sender_start(struct sender *sender, bool compare, const struct progress *progress)
{
    ASSERT(sender->stage == SENDER_IDLE);
    sender->stage = SENDER_AWAITING_READY;
    sender->compares = compare;
    sender->peer_progress = *progress;
    if (!compare)
        sender->progress = *progress;
    sender->applied_serial = sender->progress.serial;
}

bool sender_active(const struct sender *sender)
{
    return sender->stage != SENDER_IDLE;
}

/* Making the map */

static void row_differs(void *context, struct bytes key)
{
    changemap_mark_row(context, key);
}

static void blocks_differ(void *context, file_id file, uint64_t block, uint64_t count)
{
    changemap_mark_blocks(context, file, block, count);
}

static void destage_map(struct sender *sender)
{
    sender->stage = SENDER_DESTAGING;
    sender->destage_number = store_destage(sender->config.store);
}

static int compare_next(struct sender *sender, struct bytes answer)
{
    struct buffer query = {0};
    int result = compare_step(sender->compare, answer, &query);
    if (result > 0)
        transmit(sender, MESSAGE_RESYNC_QUERY, &query, (struct bytes){0});
    buffer_free(&query);
    if (result == 0) {
        compare_free(sender->compare);
        sender->compare = NULL;
        /* A backup from the midst of the comparison must not pass for this map. */
        map_label_renew(sender->config.store, sender->config.host, MAP_NO_BASE);
        destage_map(sender);
    }
    return MIN(result, 0);
}

/* A mark stays unless the secondary's progress covers it. A crash there may have left a patch in
 * the data files and not in the checksums, and if the block has since changed back here, the
 * digests agree while the secondary's block is damaged. */
static void begin_pruning(struct sender *sender)
{
    struct store *store = sender->config.store;
    const struct progress *progress = &sender->peer_progress;
    bool of_this_map = progress->map != 0 && map_covers(store, progress->osn, progress);
    survey_start(&sender->survey, store, of_this_map ? progress : &(struct progress){0});
    map_label_renew(store, sender->config.host, MAP_NO_BASE);
    sender->stage = SENDER_PRUNING;
}

/* The secondary stands still, and the map marks what changes here, so no snapshot is needed. */
static int begin_compare(struct sender *sender)
{
    struct store *store = sender->config.store;
    sender->stage = SENDER_COMPARING;
    sender->compare =
        compare_new(store_committed(store),
                    &(struct compare_report){store, row_differs, .blocks = blocks_differ});
    return compare_next(sender, (struct bytes){0});
}

static int receive_ack(struct sender *sender, struct reader *body)
{
    uint64_t applied = get_u64(body), durable = get_u64(body);
    if (!reader_done(body) || applied < sender->applied_serial ||
        applied > sender->progress.serial || durable > applied)
        return -EPROTO;
    uint64_t half = (applied - sender->applied_serial) / 2;
    sender->walk_share_bytes =
        MIN(sender->walk_share_bytes + (int64_t)half, (int64_t)(PATCHES_PER_RUN * PATCH_BYTES));
    sender->drain_window_bytes -= MIN(half, sender->drain_window_bytes);
    sender->acked_bytes += applied - sender->applied_serial;
    sender->applied_serial = applied;
    sender->durable_serial = durable;
    sender->acked_ms = now_ms(sender);
    return 0;
}

int sender_receive(struct sender *sender, uint8_t type, struct reader *body)
{
    if (type == MESSAGE_RESYNC_READY && sender->stage == SENDER_AWAITING_READY) {
        if (sender->compares)
            begin_pruning(sender);
        else
            destage_map(sender);
        return 0;
    }
    if (type == MESSAGE_RESYNC_ANSWER && sender->stage == SENDER_COMPARING)
        return compare_next(sender, get_span(body, body->left));
    if (type == MESSAGE_PATCH_ACK && sender->stage >= SENDER_WALKING)
        return receive_ack(sender, body);
    return -EPROTO;
}

/* Forwarding live changes */

/* Where the data of the cursor's file ends. Later growth is forwarded, or the walk would have to
 * chase a writer that appends. */
static uint64_t file_limit(struct sender *sender)
{
    if (sender->file_limit != 0)
        return sender->file_limit;
    struct view *view = store_committed(sender->config.store);
    uint64_t low = 1, high = FILE_BLOCKS_MAX;
    while (low < high) {
        uint64_t middle = low + (high - low) / 2, found;
        if (view_find(view, sender->progress.cursor.file, middle, high, true, &found) == 0 &&
            found < high)
            low = found + 1;
        else
            high = middle;
    }
    sender->file_limit = low;
    return low;
}

static bool walk_will_meet(struct sender *sender, const struct item *item)
{
    const struct cursor *cursor = &sender->progress.cursor;
    if (item->kind != ITEM_WRITE || item->file > sender->survey.last_file ||
        cursor_passed_blocks(cursor, item->file, item->block, item->count) > 0)
        return false;
    return cursor->phase == CURSOR_ROWS || item->file != cursor->file ||
           item->block + item->count <= file_limit(sender);
}

void sender_forward(struct sender *sender, uint64_t osn, struct bytes change)
{
    if (sender->stage < SENDER_WALKING)
        return;
    if (sender->patch.size > 0 && sender->patch.size + change.size > PATCH_BYTES)
        send_patch(sender);
    struct reader reader = reader_of(change);
    struct item item;
    while (change_next(&reader, &item)) {
        item.expect = EXPECT_ANYTHING;
        sender->met_move |= item.kind == ITEM_MOVE;
        if (item.kind != ITEM_MARKER && !walk_will_meet(sender, &item))
            change_add(&sender->patch, &item);
    }
    sender->progress.osn = osn;
    sender->client_us = sender->config.host->now_us(sender->config.host);
    if (sender->patch.size >= PATCH_BYTES)
        send_patch(sender);
}

/* The walk */

static void add_punch(struct sender *sender, file_id file, uint64_t block, uint64_t count)
{
    change_add(&sender->patch,
               &(struct item){.kind = ITEM_PUNCH, .file = file, .block = block, .count = count});
}

static int walk_row(struct sender *sender)
{
    struct cursor *cursor = &sender->progress.cursor;
    struct marked_row marked;
    int result = changemap_next_row(sender->config.store, cursor_key(cursor), &marked);
    if (result == -ENOENT) {
        cursor->phase = CURSOR_BLOCKS;
        return 0;
    }
    if (result != 0)
        return result;
    cursor_set_key(cursor, marked.key);
    if (marked.stamp > sender->walk_osn)
        return 0;

    struct item item = {.key = cursor_key(cursor)};
    result = view_get(store_committed(sender->config.store), item.key, &item.value);
    if (result != 0 && result != -ENOENT)
        return result;
    item.kind = result == 0 ? ITEM_PUT : ITEM_DELETE;
    change_add(&sender->patch, &item);
    /* Neither marks nor digests show space that is only preallocated. Blocks that outlive their
     * file belong to a snapshot or a clone. */
    file_id file = posix_row_owner(item.key);
    if (item.kind == ITEM_DELETE && posix_row_is_inode(item.key) &&
        view_used_bytes(store_committed(sender->config.store), file) == 0)
        add_punch(sender, file, 0, FILE_BLOCKS_MAX);
    return 0;
}

static void fetch_done(void *context, int result)
{
    struct sender *sender = context;
    (void)result; /* the next read tells */
    sender->fetching = false;
    sender->config.wake(sender->config.context);
}

static void prefetched(struct prefetch *prefetch)
{
    fetch_done(container_of(prefetch, struct sender, prefetch), 0);
}

static bool covers(const struct miss *range, file_id file, uint64_t block)
{
    return range->file == file && block >= range->block && block - range->block < range->count;
}

/* The block at the cursor is damaged. The peer may have it; if not, it must not get bad data. */
static int walk_damage(struct sender *sender, struct view *view)
{
    struct cursor *cursor = &sender->progress.cursor;
    if (!covers(&sender->healed, cursor->file, cursor->block)) {
        sender->healed = (struct miss){cursor->file, cursor->block, 1};
        sender->fetching = true;
        integrity_heal(sender->config.integrity, cursor->file, cursor->block, fetch_done, sender);
        return 0;
    }
    struct item item = {.kind = ITEM_LOST, .file = cursor->file, .block = cursor->block};
    int result = view_block_sum(view, item.file, item.block, &item.sum);
    if (result == 0) {
        change_add(&sender->patch, &item);
        cursor->block++;
    }
    return result;
}

/* Adds up to `count` written blocks at the cursor, of a run that has `run_count` left. */
static int walk_data(struct sender *sender, struct view *view, uint64_t count, uint64_t run_count)
{
    struct cursor *cursor = &sender->progress.cursor;
    enum read_mode mode =
        covers(&sender->fetched, cursor->file, cursor->block) ? READ_BLOCKING : READ_CACHED;
    size_t size_before = sender->patch.size;
    struct miss miss;
    uint8_t *data =
        change_add_write(&sender->patch, cursor->file, cursor->block, count * FS_BLOCK_SIZE);
    int result = view_read(view, cursor->file, cursor->block, count, data, mode, &miss);
    if (result == -EBADMSG && miss.block > cursor->block) {
        count = miss.block - cursor->block;
        sender->patch.size = size_before;
        /* Only the length changes: the good blocks stay where they were read. */
        change_add_write(&sender->patch, cursor->file, cursor->block, count * FS_BLOCK_SIZE);
        result = 0;
    }
    if (result == 0) {
        cursor->block += count;
        sender->bytes_done += count * FS_BLOCK_SIZE;
        return 0;
    }
    sender->patch.size = size_before;
    if (result != -EAGAIN)
        return result == -EBADMSG ? walk_damage(sender, view) : result;
    sender->fetched = (struct miss){cursor->file, cursor->block, MIN(run_count, PREFETCH_BLOCKS)};
    sender->prefetch = (struct prefetch){sender->fetched, prefetched};
    sender->fetching = true;
    store_prefetch(view, &sender->prefetch);
    return 0;
}

static int walk_blocks(struct sender *sender, uint64_t limit_blocks)
{
    struct cursor *cursor = &sender->progress.cursor;
    struct view *view = store_committed(sender->config.store);
    struct marked_blocks run;
    int result = changemap_next_blocks(sender->config.store, cursor->file, cursor->block, &run);
    if (result == -ENOENT || (result == 0 && run.file > sender->survey.last_file)) {
        cursor->phase = CURSOR_END;
        return 0;
    }
    if (result != 0)
        return result;

    if (run.file != cursor->file) {
        uint64_t first_written;
        cursor->file = run.file;
        cursor->block = sender->file_limit = 0;
        result = view_find(view, run.file, 0, FILE_BLOCKS_MAX, true, &first_written);
        if (result == 0 && first_written == FILE_BLOCKS_MAX) {
            add_punch(sender, run.file, 0, FILE_BLOCKS_MAX);
            cursor->block = FILE_BLOCKS_MAX;
        }
        return result;
    }

    uint64_t holes, written;
    result = split_run(view, run.file, run.block, run.count, limit_blocks, &holes, &written);
    if (result != 0)
        return result;
    cursor->block = run.block + holes;
    if (holes > 0)
        add_punch(sender, run.file, run.block, holes);
    if (written == 0)
        return 0;
    if (sender->file_limit != 0 && cursor->block >= sender->file_limit) {
        cursor->block += written; /* all of these were forwarded */
        return 0;
    }
    return walk_data(sender, view, written, run.count - holes);
}

static void earn_credit(struct sender *sender, uint64_t rate_bytes)
{
    uint64_t now_us = sender->config.host->now_us(sender->config.host);
    uint64_t elapsed_us = MIN(now_us - sender->credited_us, (uint64_t)2 * LATER_MS * 1000);
    sender->credited_us = now_us;
    if (rate_bytes == 0 && now_us >= sender->client_us + CLIENT_ACTIVE_US) {
        sender->credit_bytes = PATCHES_PER_RUN * PATCH_BYTES;
    } else {
        double rate = (double)(rate_bytes != 0 ? rate_bytes : YIELDING_RATE_BYTES);
        sender->credit_bytes += (int64_t)(rate * (double)elapsed_us / 1e6) + 1;
        sender->credit_bytes = MIN(sender->credit_bytes, (int64_t)(PATCHES_PER_RUN * PATCH_BYTES));
    }
}

static int walk(struct sender *sender, uint64_t rate_bytes)
{
    struct cursor *cursor = &sender->progress.cursor;
    earn_credit(sender, rate_bytes);
    for (int i = 0; i < MARKS_PER_RUN && cursor->phase != CURSOR_END; i++) {
        if (sender->fetching ||
            (unacknowledged_bytes(sender) >= WALK_WINDOW_BYTES && sender->walk_share_bytes <= 0))
            return LATER_MS;
        if (sender->credit_bytes <= 0) {
            uint64_t wait_ms =
                (uint64_t)-sender->credit_bytes * 1000 / MAX(rate_bytes, 1) + SOON_MS;
            return rate_bytes != 0 ? (int)MIN(wait_ms, LATER_MS) : SOON_MS;
        }
        size_t size_before = sender->patch.size;
        int result = cursor->phase == CURSOR_ROWS
                         ? walk_row(sender)
                         : walk_blocks(sender, PATCH_BYTES / FS_BLOCK_SIZE);
        if (result != 0)
            return result;
        int64_t added_bytes = (int64_t)(sender->patch.size - size_before);
        sender->credit_bytes -= added_bytes;
        sender->walk_share_bytes =
            MAX(sender->walk_share_bytes - added_bytes, -(int64_t)PATCH_BYTES);
        if (sender->patch.size >= PATCH_BYTES)
            send_patch(sender);
    }
    if (cursor->phase == CURSOR_END) {
        send_patch(sender);
        sender->drain_serial = sender->progress.serial;
        sender->drain_window_bytes = MIN(unacknowledged_bytes(sender), CLIENT_WINDOW_BYTES);
        sender->stage = SENDER_DRAINING;
    }
    return SOON_MS;
}

static void begin_walk(struct sender *sender)
{
    struct store *store = sender->config.store;
    sender->stage = SENDER_WALKING;
    sender->walk_osn = store_applied_osn(store);
    sender->progress = (struct progress){.map = map_label_load(store).id,
                                         .serial = sender->progress.serial,
                                         .osn = sender->walk_osn};
    sender->credited_us = sender->config.host->now_us(sender->config.host);
    sender->started_ms = now_ms(sender);
}

/* Clients refill their window at once, so the margin is for the patches that overshoot it. */
static bool may_finish(const struct sender *sender)
{
    return sender->stage == SENDER_DRAINING && sender->durable_serial >= sender->drain_serial &&
           unacknowledged_bytes(sender) < LAST_WINDOW_BYTES + 2 * PATCH_BYTES;
}

int sender_run(struct sender *sender, uint64_t rate_bytes)
{
    struct store *store = sender->config.store;
    /* None is planned while there is a change map, but one may have been waiting to be applied. */
    if (sender->met_move)
        return -ERESTART;
    if (sender->stage == SENDER_PRUNING && !store_congested(store)) {
        int result = survey_step(&sender->survey, store);
        if (result == 0)
            result = begin_compare(sender);
        return result < 0 ? result : SOON_MS;
    }
    if (sender->stage == SENDER_DESTAGING && store_is_destaged(store, sender->destage_number)) {
        survey_start(&sender->survey, store, &sender->progress);
        sender->stage = SENDER_SURVEYING;
    }
    if (sender->stage == SENDER_SURVEYING && !store_congested(store)) {
        int result = survey_step(&sender->survey, store);
        if (result != 0)
            return result < 0 ? result : SOON_MS;
        begin_walk(sender);
    }
    int result = sender->stage == SENDER_WALKING ? walk(sender, rate_bytes) : LATER_MS;
    /* No client waits for these, so small ones are gathered while others are on their way. */
    if (sender->patch.size > 0 && (unacknowledged_bytes(sender) == 0 || may_finish(sender)))
        send_patch(sender);
    return result;
}

bool sender_finished(const struct sender *sender)
{
    return sender->patch.size == 0 && may_finish(sender);
}

bool sender_has_delivered(const struct sender *sender)
{
    return sender->durable_serial > 0;
}

bool sender_has_room(const struct sender *sender)
{
    uint64_t window_bytes = sender->stage == SENDER_DRAINING
                                ? MAX(sender->drain_window_bytes, LAST_WINDOW_BYTES)
                                : CLIENT_WINDOW_BYTES;
    return unacknowledged_bytes(sender) < window_bytes;
}

uint64_t sender_stalled_ms(const struct sender *sender)
{
    return sender_has_room(sender) ? 0 : now_ms(sender) - sender->acked_ms;
}

uint64_t sender_acked_bytes(const struct sender *sender)
{
    return sender->acked_bytes;
}

struct sender_status sender_describe(const struct sender *sender)
{
    struct sender_status status = {MAX(sender->survey.bytes, sender->bytes_done),
                                   sender->bytes_done, -1};
    if (sender->bytes_done > 0) {
        double elapsed_s = (double)(now_ms(sender) - sender->started_ms) / 1000;
        status.eta_seconds =
            (int64_t)(elapsed_s * (double)(status.bytes_total - status.bytes_done) /
                      (double)status.bytes_done);
    }
    return status;
}

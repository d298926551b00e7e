#include "resync/integrity/heal.h"

#include <stdlib.h>

#include "resync/integrity/parts.h"

#define FETCHES_SENT_MAX 8
#define SUPPLIES_MAX 64
#define FETCH_TIMEOUT_MS 10000
#define FETCH_RETRY_MS 10
#define ANNOUNCE_INTERVAL_MS 10000
#define REVIEW_INTERVAL_MS 200
#define REVIEW_BLOCKS 64

struct rescue {
    struct fetch fetch;
    struct list waiters, link;
};

struct waiter {
    uint64_t block;
    void (*done)(void *context, int result);
    void *context;
    int result;
    struct list link;
};

struct supply {
    struct integrity *integrity;
    uint64_t tag;
    struct fetch wanted;
    struct prefetch prefetch;
    enum {
        SUPPLY_READING,
        SUPPLY_READ
    } state;
    struct list link;
};

void heal_init(struct healer *healer)
{
    list_init(&healer->fetches);
    list_init(&healer->rescues);
    list_init(&healer->answered);
    list_init(&healer->supplies);
}

static void free_waiters(struct list *waiters)
{
    list_each (link, waiters)
        free(container_of(link, struct waiter, link));
}

void heal_free(struct healer *healer)
{
    while (!list_empty(&healer->rescues)) {
        struct rescue *rescue = container_of(list_shift(&healer->rescues), struct rescue, link);
        free_waiters(&rescue->waiters);
        free(rescue);
    }
    free_waiters(&healer->answered);
    while (!list_empty(&healer->supplies))
        free(container_of(list_shift(&healer->supplies), struct supply, link));
}

static bool has_other_sum(struct view *view, file_id file, uint64_t block, uint64_t sum)
{
    uint64_t present;
    return view_block_sum(view, file, block, &present) == 0 && present != sum;
}

static int read_block(struct view *view, file_id file, uint64_t block, void *data,
                      enum read_mode mode)
{
    return view_read(view, file, block, 1, data, mode, NULL);
}

/* Widens `range`, which may be empty, to take in a later block. */
static void extend_range(struct miss *range, uint64_t block)
{
    if (range->count == 0)
        range->block = block;
    range->count = block + 1 - range->block;
}

static struct miss wanted_range(const struct fetch *fetch)
{
    struct miss range = {.file = fetch->file};
    for (size_t i = 0; i < FETCH_BLOCKS; i++)
        if (fetch->sums[i] != SUM_HOLE)
            extend_range(&range, fetch->block + i);
    return range;
}

static void describe_range(struct integrity *integrity, struct miss range, struct error *words)
{
    json_t *place = report_place_in(store_committed(integrity->config.store), range);
    report_describe(place, words);
    json_decref(place);
}

static struct lost_block *find_lost(struct healer *healer, file_id file, uint64_t block)
{
    for (size_t i = 0; i < healer->lost_count; i++)
        if (healer->lost[i].file == file && healer->lost[i].block == block)
            return &healer->lost[i];
    return NULL;
}

static void forget_lost(struct healer *healer, struct lost_block *lost)
{
    if (lost != NULL)
        *lost = healer->lost[--healer->lost_count];
}

/* Clients retry a failing read, so only a block that is new to the list makes an event. */
static void remember_lost(struct integrity *integrity, const struct fetch *fetch)
{
    struct healer *healer = &integrity->healer;
    struct miss news = {.file = fetch->file};
    for (size_t i = 0; i < FETCH_BLOCKS && healer->lost_count < LOST_BLOCKS_MAX; i++) {
        uint64_t block = fetch->block + i;
        if (fetch->sums[i] == SUM_HOLE || find_lost(healer, fetch->file, block) != NULL)
            continue;
        healer->lost[healer->lost_count++] =
            (struct lost_block){fetch->file, block, fetch->sums[i]};
        extend_range(&news, block);
    }
    if (news.count == 0)
        return;
    struct error where, cause;
    describe_range(integrity, news, &where);
    error_system(&cause, fetch->result, "it cannot be rewritten");
    integrity_event(integrity, "damaged data in %s: %s", where.text,
                    fetch->result == -EBADMSG     ? "the peer has no good copy either"
                    : fetch->result == -ENOTCONN  ? "there is no peer to fetch it from"
                    : fetch->result == -ETIMEDOUT ? "the peer did not send it in time"
                                                  : cause.text);
}

/* A lost block stops being one when it is overwritten or deleted. */
static void review_lost(struct integrity *integrity)
{
    struct healer *healer = &integrity->healer;
    struct view *view = store_committed(integrity->config.store);
    for (size_t left = MIN(healer->lost_count, REVIEW_BLOCKS); left > 0; left--) {
        struct lost_block *lost = &healer->lost[healer->next_review++ % healer->lost_count];
        uint8_t data[FS_BLOCK_SIZE];
        if (has_other_sum(view, lost->file, lost->block, lost->sum) ||
            read_block(view, lost->file, lost->block, data, READ_CACHED) == 0)
            forget_lost(healer, lost);
    }
}

static void announce_repair(struct integrity *integrity, struct miss range, const char *source)
{
    struct healer *healer = &integrity->healer;
    uint64_t now_ms = integrity_now_ms(integrity);
    if (range.count == 0 || (healer->announced_file == range.file &&
                             now_ms < healer->announced_ms + ANNOUNCE_INTERVAL_MS))
        return;
    healer->announced_file = range.file;
    healer->announced_ms = now_ms;
    struct error where;
    describe_range(integrity, range, &where);
    integrity_event(integrity, "repaired damaged data in %s from %s", where.text, source);
}

static void repair_block(struct integrity *integrity, struct fetch *fetch, size_t index,
                         const void *data, struct miss *repaired)
{
    struct healer *healer = &integrity->healer;
    uint64_t block = fetch->block + index;
    int result = store_repair(integrity->config.store, fetch->file, block, data);
    if (result == 0) {
        fetch->sums[index] = SUM_HOLE;
        healer->repaired++;
        forget_lost(healer, find_lost(healer, fetch->file, block));
        extend_range(repaired, block);
    } else if (result != -ESTALE) {
        fetch->result = result;
    }
}

/* Settles what needs no peer: blocks that were overwritten meanwhile, zeros, and blocks that are
 * bad on the disk but still good in the page cache. */
static void repair_locally(struct integrity *integrity, struct fetch *fetch)
{
    struct view *view = store_committed(integrity->config.store);
    struct miss repaired = {.file = fetch->file};
    for (size_t i = 0; i < FETCH_BLOCKS && fetch->result == 0; i++) {
        if (fetch->sums[i] == SUM_HOLE)
            continue;
        uint8_t data[FS_BLOCK_SIZE] = {0};
        if (has_other_sum(view, fetch->file, fetch->block + i, fetch->sums[i]))
            fetch->sums[i] = SUM_HOLE;
        else if (block_sums_agree(fetch->sums[i], SUM_HOLE) ||
                 read_block(view, fetch->file, fetch->block + i, data, READ_CACHED) == 0)
            repair_block(integrity, fetch, i, data, &repaired);
    }
    announce_repair(integrity, repaired, "memory");
}

static void finish(struct integrity *integrity, struct fetch *fetch, int result)
{
    heal_cancel(fetch);
    if (fetch->result == 0)
        fetch->result = result;
    if (!integrity->stopped)
        remember_lost(integrity, fetch);
}

void heal_cancel(struct fetch *fetch)
{
    fetch->state = FETCH_FINISHED;
    list_remove(&fetch->link);
}

void heal_start(struct integrity *integrity, struct fetch *fetch)
{
    fetch->state = FETCH_QUEUED;
    fetch->result = 0;
    fetch->due_ms = integrity_now_ms(integrity);
    fetch->deadline_ms = fetch->due_ms + FETCH_TIMEOUT_MS;
    list_append(&integrity->healer.fetches, &fetch->link);
    integrity_wake(integrity);
}

static void ask_again(struct integrity *integrity, struct fetch *fetch)
{
    fetch->state = FETCH_QUEUED;
    fetch->due_ms = integrity_now_ms(integrity) + FETCH_RETRY_MS;
}

static void miss_peer(struct integrity *integrity, struct fetch *fetch)
{
    if (integrity_now_ms(integrity) < integrity->awaited_until_ms)
        ask_again(integrity, fetch);
    else
        finish(integrity, fetch, -ENOTCONN);
}

static void send_fetch(struct integrity *integrity, struct fetch *fetch)
{
    repair_locally(integrity, fetch);
    struct miss range = wanted_range(fetch);
    if (range.count == 0 || fetch->result != 0) {
        finish(integrity, fetch, 0);
        return;
    }
    if (!integrity->connected) {
        miss_peer(integrity, fetch);
        return;
    }
    struct buffer body = {0};
    put_u64(&body, fetch->file);
    put_u64(&body, fetch->block);
    for (uint64_t i = 0; i < range.block + range.count - fetch->block; i++)
        put_u64(&body, fetch->sums[i]);
    fetch->state = FETCH_SENT;
    fetch->tag = integrity_new_tag(integrity);
    integrity_send(integrity, MESSAGE_FETCH, fetch->tag, buffer_bytes(&body));
    buffer_free(&body);
}

/* Whether a change in flight replaces a wanted block. The peer may have applied it already. */
static bool is_being_overwritten(struct integrity *integrity, const struct fetch *fetch)
{
    struct view *staged = store_staged(integrity->config.store);
    for (size_t i = 0; i < FETCH_BLOCKS; i++)
        if (fetch->sums[i] != SUM_HOLE &&
            has_other_sum(staged, fetch->file, fetch->block + i, fetch->sums[i]))
            return true;
    return false;
}

static int take_blocks(struct integrity *integrity, struct fetch *fetch, struct reader *body)
{
    struct miss repaired = {.file = fetch->file};
    while (body->left > 0) {
        size_t index = get_u16(body);
        struct bytes data = get_span(body, FS_BLOCK_SIZE);
        if (body->failed || index >= FETCH_BLOCKS || fetch->sums[index] == SUM_HOLE)
            return -EPROTO;
        if (fetch->result == 0)
            repair_block(integrity, fetch, index, data.data, &repaired);
    }
    announce_repair(integrity, repaired, "the peer");
    repair_locally(integrity, fetch);
    if (fetch->result == 0 && is_being_overwritten(integrity, fetch))
        ask_again(integrity, fetch);
    else
        finish(integrity, fetch, -EBADMSG);
    return 0;
}

/* The asker may be ahead of this store or behind it, so both views are worth a look. */
static int read_by_sum(struct store *store, const struct fetch *wanted, size_t index, void *data,
                       enum read_mode mode)
{
    struct view *views[] = {store_committed(store), store_staged(store)};
    uint64_t block = wanted->block + index;
    int result = -ENOENT;
    for (size_t i = 0; i < ARRAY_SIZE(views) && result != 0 && result != -EAGAIN; i++)
        if (!has_other_sum(views[i], wanted->file, block, wanted->sums[index]))
            result = read_block(views[i], wanted->file, block, data, mode);
    return result;
}

/* Sends what this copy has of the wanted blocks. False if it would have to wait for the disk. */
static bool send_supply(struct supply *supply, enum read_mode mode)
{
    struct integrity *integrity = supply->integrity;
    struct buffer body = {0};
    int result = 0;
    for (size_t i = 0; i < FETCH_BLOCKS && result != -EAGAIN; i++) {
        if (supply->wanted.sums[i] == SUM_HOLE)
            continue;
        size_t start = body.size;
        put_u16(&body, i);
        result = read_by_sum(integrity->config.store, &supply->wanted, i,
                             buffer_extend(&body, FS_BLOCK_SIZE), mode);
        if (result != 0)
            body.size = start;
    }
    if (result != -EAGAIN)
        integrity_send(integrity, MESSAGE_FETCHED, supply->tag, buffer_bytes(&body));
    buffer_free(&body);
    return result != -EAGAIN;
}

static void supply_prefetched(struct prefetch *prefetch)
{
    struct supply *supply = container_of(prefetch, struct supply, prefetch);
    supply->state = SUPPLY_READ;
    integrity_job_done(supply->integrity);
}

static int take_request(struct integrity *integrity, uint64_t tag, struct reader *body)
{
    struct healer *healer = &integrity->healer;
    struct supply asked = {.integrity = integrity, .tag = tag};
    asked.wanted.file = get_u64(body);
    asked.wanted.block = get_u64(body);
    size_t count = 0;
    while (count < FETCH_BLOCKS && body->left >= 8)
        asked.wanted.sums[count++] = get_u64(body);
    if (!reader_done(body) || asked.wanted.block > FILE_BLOCKS_MAX - count)
        return -EPROTO;
    /* So many pile up only behind a disk that hangs, and then the asker's timeout is the answer. */
    if (send_supply(&asked, READ_CACHED) || healer->supply_count == SUPPLIES_MAX)
        return 0;

    struct supply *supply = xmalloc(sizeof(*supply));
    *supply = asked;
    supply->prefetch = (struct prefetch){wanted_range(&asked.wanted), supply_prefetched};
    list_append(&healer->supplies, &supply->link);
    healer->supply_count++;
    integrity->jobs++;
    store_prefetch(store_committed(integrity->config.store), &supply->prefetch);
    return 0;
}

int heal_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body)
{
    if (type == MESSAGE_FETCH)
        return take_request(integrity, tag, body);
    list_each (link, &integrity->healer.fetches) {
        struct fetch *fetch = container_of(link, struct fetch, link);
        if (fetch->state == FETCH_SENT && fetch->tag == tag)
            return take_blocks(integrity, fetch, body);
    }
    return 0;
}

static void advance_supplies(struct integrity *integrity)
{
    list_each (link, &integrity->healer.supplies) {
        struct supply *supply = container_of(link, struct supply, link);
        if (supply->state != SUPPLY_READ)
            continue;
        if (supply->tag != 0 && integrity->connected)
            send_supply(supply, READ_BLOCKING);
        list_remove(link);
        integrity->healer.supply_count--;
        free(supply);
    }
}

static void advance_fetches(struct integrity *integrity)
{
    uint64_t now_ms = integrity_now_ms(integrity);
    unsigned sent = 0;
    list_each (link, &integrity->healer.fetches)
        sent += container_of(link, struct fetch, link)->state == FETCH_SENT;
    list_each (link, &integrity->healer.fetches) {
        struct fetch *fetch = container_of(link, struct fetch, link);
        if (integrity->stopped) {
            finish(integrity, fetch, -ENOTCONN);
        } else if (now_ms >= fetch->deadline_ms) {
            finish(integrity, fetch, -ETIMEDOUT);
        } else if (fetch->state == FETCH_QUEUED && now_ms >= fetch->due_ms &&
                   sent < FETCHES_SENT_MAX) {
            send_fetch(integrity, fetch);
            sent += fetch->state == FETCH_SENT;
        }
    }
}

static void advance_rescues(struct healer *healer)
{
    list_each (link, &healer->rescues) {
        struct rescue *rescue = container_of(link, struct rescue, link);
        const struct fetch *fetch = &rescue->fetch;
        if (fetch->state != FETCH_FINISHED)
            continue;
        list_each (waiting, &rescue->waiters) {
            struct waiter *waiter = container_of(waiting, struct waiter, link);
            bool left = fetch->sums[waiter->block - fetch->block] != SUM_HOLE;
            waiter->result = left ? fetch->result : 0;
        }
        list_splice(&healer->answered, &rescue->waiters);
        list_remove(link);
        free(rescue);
    }
}

void heal_advance(struct integrity *integrity)
{
    struct healer *healer = &integrity->healer;
    advance_supplies(integrity);
    advance_fetches(integrity);
    advance_rescues(healer);
    if (healer->lost_count > 0 && !integrity->stopped &&
        integrity_now_ms(integrity) >= healer->review_ms) {
        healer->review_ms = integrity_now_ms(integrity) + REVIEW_INTERVAL_MS;
        review_lost(integrity);
    }
}

void heal_session_ended(struct integrity *integrity)
{
    list_each (link, &integrity->healer.fetches) {
        struct fetch *fetch = container_of(link, struct fetch, link);
        if (fetch->state == FETCH_SENT)
            miss_peer(integrity, fetch);
    }
    list_each (link, &integrity->healer.supplies)
        container_of(link, struct supply, link)->tag = 0;
}

bool heal_deliver(struct healer *healer)
{
    if (list_empty(&healer->answered))
        return false;
    struct waiter *waiter = container_of(list_shift(&healer->answered), struct waiter, link);
    waiter->done(waiter->context, waiter->result);
    free(waiter);
    return true;
}

static struct rescue *find_rescue(struct healer *healer, file_id file, uint64_t block)
{
    list_each (link, &healer->rescues) {
        struct rescue *rescue = container_of(link, struct rescue, link);
        const struct fetch *fetch = &rescue->fetch;
        if (fetch->file == file && block - fetch->block < FETCH_BLOCKS &&
            fetch->sums[block - fetch->block] != SUM_HOLE)
            return rescue;
    }
    return NULL;
}

/* Damage comes in runs, and a reader goes on to the next block, so this takes in the damaged blocks
 * that follow, as far as they can be told without waiting for the disk. */
static int find_damage(struct integrity *integrity, struct fetch *fetch)
{
    struct view *view = store_committed(integrity->config.store);
    for (size_t i = 0; i < FETCH_BLOCKS && fetch->block + i < FILE_BLOCKS_MAX; i++) {
        uint64_t block = fetch->block + i;
        uint8_t data[FS_BLOCK_SIZE];
        int result = read_block(view, fetch->file, block, data, READ_CACHED);
        if (result == -EAGAIN && i > 0)
            break;
        if (result == 0 || find_rescue(&integrity->healer, fetch->file, block) != NULL)
            continue;
        result = view_block_sum(view, fetch->file, block, &fetch->sums[i]);
        if (result != 0)
            return result;
    }
    return 0;
}

void integrity_heal(struct integrity *integrity, file_id file, uint64_t block,
                    void (*done)(void *context, int result), void *context)
{
    struct healer *healer = &integrity->healer;
    struct waiter *waiter = xmalloc(sizeof(*waiter));
    *waiter = (struct waiter){.block = block, .done = done, .context = context};
    struct rescue *rescue = find_rescue(healer, file, block);
    if (rescue == NULL) {
        struct fetch fetch = {.file = file, .block = block};
        waiter->result = integrity->stopped ? -ENOTCONN : find_damage(integrity, &fetch);
        if (waiter->result != 0) {
            list_append(&healer->answered, &waiter->link);
            integrity_wake(integrity);
            return;
        }
        rescue = xmalloc(sizeof(*rescue));
        rescue->fetch = fetch;
        list_init(&rescue->waiters);
        list_append(&healer->rescues, &rescue->link);
        heal_start(integrity, &rescue->fetch);
    }
    list_append(&rescue->waiters, &waiter->link);
}

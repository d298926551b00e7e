#include "resync/integrity/deep.h"

#include "resync/integrity/parts.h"

#define STATS_INTERVAL_MS 250

void deep_init(struct deep *deep)
{
    list_init(&deep->verify_runs);
    scrub_init(&deep->scrub);
}

void deep_free(struct deep *deep)
{
    list_each (link, &deep->verify_runs)
        verify_run_free(container_of(link, struct verify_run, link));
    scrub_free(&deep->scrub);
}

static struct verify_run *first_verify_run(struct deep *deep)
{
    return container_of(deep->verify_runs.next, struct verify_run, link);
}

static void send_stats(struct integrity *integrity)
{
    const struct scrub_stats *stats = &integrity->deep.scrub.stats;
    struct buffer body = {0};
    put_u8(&body, stats->finished);
    put_u8(&body, stats->result != 0);
    put_u64(&body, stats->bytes_total);
    put_u64(&body, stats->bytes_done);
    put_u64(&body, stats->repaired);
    put_u64(&body, stats->unrepaired);
    for (size_t i = 0; i < stats->finding_count; i++) {
        put_u64(&body, stats->findings[i].range.file);
        put_u64(&body, stats->findings[i].range.block);
        put_u64(&body, stats->findings[i].range.count);
        put_u8(&body, stats->findings[i].repaired);
    }
    integrity_send(integrity, MESSAGE_DEEP_STATS, integrity->deep.tag, buffer_bytes(&body));
    buffer_free(&body);
}

static bool get_stats(struct reader *body, struct scrub_stats *stats)
{
    stats->finished = get_u8(body) != 0;
    stats->result = get_u8(body) != 0 ? -EREMOTEIO : 0;
    stats->bytes_total = get_u64(body);
    stats->bytes_done = get_u64(body);
    stats->repaired = get_u64(body);
    stats->unrepaired = get_u64(body);
    for (stats->finding_count = 0; stats->finding_count < FINDINGS_MAX && body->left > 0;) {
        struct finding *finding = &stats->findings[stats->finding_count++];
        finding->range.file = get_u64(body);
        finding->range.block = get_u64(body);
        finding->range.count = get_u64(body);
        finding->repaired = get_u8(body) != 0;
    }
    return reader_done(body);
}

static void send_begin(struct integrity *integrity)
{
    uint8_t body[16];
    store_be64(body, integrity->verify_state.scrub_cursor.id);
    store_be64(body + 8, integrity->deep.scrub.rate_bytes);
    integrity_send(integrity, MESSAGE_DEEP_BEGIN, integrity->deep.tag,
                   (struct bytes){body, sizeof(body)});
}

static struct scrub_cursor new_run(struct integrity *integrity)
{
    return (struct scrub_cursor){.id = integrity_new_tag(integrity), .leads = true};
}

/* Ends this node's part. Unless it is complete, the scrub cursor stays for the next one. */
static void leave(struct integrity *integrity, bool complete)
{
    struct deep *deep = &integrity->deep;
    scrub_stop(integrity, &deep->scrub);
    if (deep->part == DEEP_LEADING)
        integrity_send(integrity, MESSAGE_DEEP_END, deep->tag,
                       (struct bytes){&(uint8_t){complete}, 1});
    bool peer_is_left = deep->part == DEEP_ALONE && deep->peer_is_left;
    deep->part = DEEP_IDLE;
    if (complete) {
        integrity->verify_state.scrub_cursor =
            peer_is_left ? new_run(integrity) : (struct scrub_cursor){0};
        integrity->verify_state.suspects_damage &= peer_is_left;
        integrity->verify_state.last_deep_verify_ns = integrity_wall_ns(integrity);
        integrity_save_verify_state(integrity);
        store_destage(integrity->config.store);
    }
}

static void give_up(struct integrity *integrity, int result, const char *cause)
{
    struct deep *deep = &integrity->deep;
    if (deep->part == DEEP_ALONE || deep->part == DEEP_LEADING)
        integrity_finish(integrity, first_verify_run(deep), result, cause);
    leave(integrity, false);
}

static void add_stats(struct integrity *integrity, struct verify_run *verify_run,
                      const struct scrub_stats *stats, const char *node)
{
    verify_run->bytes_read += stats->bytes_done;
    verify_run->repaired += stats->repaired;
    verify_run->unrepaired += stats->unrepaired;
    for (size_t i = 0; i < stats->finding_count; i++) {
        const struct finding *finding = &stats->findings[i];
        json_t *place = report_place_in(store_committed(integrity->config.store), finding->range);
        json_object_set_new(place, "node", json_string(node));
        json_object_set_new(place, "repaired", json_boolean(finding->repaired));
        json_array_append_new(verify_run->damage, place);
    }
}

/* The comparison comes after the scrub, so that its verdict is fresh. */
static void complete(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    struct verify_run *verify_run = first_verify_run(deep);
    verify_run->scrubbed = true;
    add_stats(integrity, verify_run, &deep->scrub.stats, "primary");
    add_stats(integrity, verify_run, &deep->peer, "secondary");
    leave(integrity, true);
    list_remove(&verify_run->link);
    list_append(&integrity->verifier.verify_runs, &verify_run->link);
    if (!list_empty(&deep->verify_runs))
        integrity_wake(integrity);
}

static void lead(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    struct verify_run *verify_run = first_verify_run(deep);
    struct scrub_cursor *scrub_cursor = &integrity->verify_state.scrub_cursor;
    leave(integrity, false);
    deep->peer_is_left = verify_run->verify->paired && scrub_cursor->id != 0;
    /* A follower cannot tell whether the scrub of its scrub cursor was completed, so it starts
     * anew. */
    verify_run->resumed = scrub_cursor->id != 0 && scrub_cursor->leads;
    if (!verify_run->resumed)
        *scrub_cursor = new_run(integrity);
    deep->part = verify_run->verify->alone ? DEEP_ALONE : DEEP_LEADING;
    deep->tag = integrity_new_tag(integrity);
    deep->peer = (struct scrub_stats){.finished = deep->part == DEEP_ALONE};
    deep->deadline_ms = integrity_now_ms(integrity) + PEER_TIMEOUT_MS;
    scrub_start(integrity, &deep->scrub, verify_run->verify->rate_bytes);
    if (deep->part == DEEP_LEADING)
        send_begin(integrity);
}

static void advance_leader(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    int result = deep->scrub.stats.result;
    struct error cause;
    if (result != 0) {
        error_system(&cause, result, "cannot scrub this copy");
        give_up(integrity, result, cause.text);
    } else if (deep->peer.result != 0) {
        give_up(integrity, deep->peer.result, "the peer cannot scrub its copy");
    } else if (deep->scrub.stats.finished && deep->peer.finished) {
        complete(integrity);
    } else if (!deep->peer.finished && integrity_now_ms(integrity) >= deep->deadline_ms) {
        give_up(integrity, -ETIMEDOUT, "the peer does not answer");
    }
}

void deep_advance(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    if (integrity->stopped)
        give_up(integrity, -ENOTCONN, "this copy has stopped");
    list_each (link, &deep->verify_runs) {
        struct verify_run *verify_run = container_of(link, struct verify_run, link);
        if (integrity->stopped || (!verify_run->verify->alone && !integrity->connected))
            integrity_finish(integrity, verify_run, -ENOTCONN, "the peer is not connected");
    }
    if (!list_empty(&deep->verify_runs) &&
        (deep->part == DEEP_IDLE || deep->part == DEEP_FOLLOWING))
        lead(integrity);

    bool was_running = deep->scrub.running;
    scrub_advance(integrity, &deep->scrub);
    uint64_t now_ms = integrity_now_ms(integrity);
    if (deep->part == DEEP_ALONE || deep->part == DEEP_LEADING) {
        advance_leader(integrity);
    } else if (was_running && (!deep->scrub.running || now_ms >= deep->deadline_ms)) {
        deep->deadline_ms = now_ms + STATS_INTERVAL_MS;
        send_stats(integrity);
    }
}

void deep_session_ended(struct integrity *integrity)
{
    if (integrity->deep.part != DEEP_ALONE)
        give_up(integrity, -ENOTCONN, "the connection to the peer ended");
}

static int follow(struct integrity *integrity, uint64_t tag, struct reader *body)
{
    struct deep *deep = &integrity->deep;
    uint64_t id = get_u64(body);
    uint64_t rate_bytes = get_u64(body);
    if (!reader_done(body))
        return -EPROTO;
    if (deep->part == DEEP_FOLLOWING && deep->tag == tag) {
        scrub_set_rate(integrity, &deep->scrub, rate_bytes);
        return 0;
    }
    give_up(integrity, -ENOTCONN, "the peer has become the primary");
    if (integrity->verify_state.scrub_cursor.id != id)
        integrity->verify_state.scrub_cursor = (struct scrub_cursor){.id = id};
    deep->part = DEEP_FOLLOWING;
    deep->tag = tag;
    deep->peer = (struct scrub_stats){0};
    deep->deadline_ms = 0;
    scrub_start(integrity, &deep->scrub, rate_bytes);
    return 0;
}

int deep_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body)
{
    struct deep *deep = &integrity->deep;
    if (type == MESSAGE_DEEP_BEGIN)
        return follow(integrity, tag, body);
    if (type == MESSAGE_DEEP_END) {
        bool completed = get_u8(body) != 0;
        if (!reader_done(body))
            return -EPROTO;
        if (deep->part == DEEP_FOLLOWING && deep->tag == tag)
            leave(integrity, completed);
        return 0;
    }
    struct scrub_stats stats = {0};
    if (!get_stats(body, &stats))
        return -EPROTO;
    if (deep->part == DEEP_LEADING && deep->tag == tag) {
        deep->peer = stats;
        deep->deadline_ms = integrity_now_ms(integrity) + PEER_TIMEOUT_MS;
    }
    return 0;
}

void integrity_demand_deep(struct integrity *integrity)
{
    give_up(integrity, -ENOTCONN, "the peer may have new damage, so the run starts anew");
    integrity->verify_state.scrub_cursor = new_run(integrity);
    integrity->verify_state.suspects_damage = true;
    integrity_save_verify_state(integrity);
    if (!list_empty(&integrity->finished))
        integrity_wake(integrity);
}

void integrity_set_deep_rate(struct integrity *integrity, uint64_t rate_bytes)
{
    struct deep *deep = &integrity->deep;
    if ((deep->part != DEEP_ALONE && deep->part != DEEP_LEADING) ||
        deep->scrub.rate_bytes == rate_bytes)
        return;
    scrub_set_rate(integrity, &deep->scrub, rate_bytes);
    if (deep->part == DEEP_LEADING)
        send_begin(integrity);
}

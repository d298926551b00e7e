#include "resync/integrity/deep.h"

#include "resync/integrity/parts.h"

#define TALLY_INTERVAL_MS 250

void deep_init(struct deep *deep)
{
    list_init(&deep->inquiries);
    scrub_init(&deep->scrub);
}

void deep_free(struct deep *deep)
{
    list_each (link, &deep->inquiries)
        inquiry_free(container_of(link, struct inquiry, link));
    scrub_free(&deep->scrub);
}

static struct inquiry *first_inquiry(struct deep *deep)
{
    return container_of(deep->inquiries.next, struct inquiry, link);
}

static void send_tally(struct integrity *integrity)
{
    const struct tally *tally = &integrity->deep.scrub.tally;
    struct buffer body = {0};
    put_u8(&body, tally->finished);
    put_u8(&body, tally->result != 0);
    put_u64(&body, tally->bytes_total);
    put_u64(&body, tally->bytes_done);
    put_u64(&body, tally->repaired);
    put_u64(&body, tally->unrepaired);
    for (size_t i = 0; i < tally->finding_count; i++) {
        put_u64(&body, tally->findings[i].range.file);
        put_u64(&body, tally->findings[i].range.block);
        put_u64(&body, tally->findings[i].range.count);
        put_u8(&body, tally->findings[i].repaired);
    }
    integrity_send(integrity, MESSAGE_DEEP_TALLY, integrity->deep.tag, buffer_bytes(&body));
    buffer_free(&body);
}

static bool get_tally(struct reader *body, struct tally *tally)
{
    tally->finished = get_u8(body) != 0;
    tally->result = get_u8(body) != 0 ? -EREMOTEIO : 0;
    tally->bytes_total = get_u64(body);
    tally->bytes_done = get_u64(body);
    tally->repaired = get_u64(body);
    tally->unrepaired = get_u64(body);
    for (tally->finding_count = 0; tally->finding_count < FINDINGS_MAX && body->left > 0;) {
        struct finding *finding = &tally->findings[tally->finding_count++];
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
    store_be64(body, integrity->logbook.bookmark.id);
    store_be64(body + 8, integrity->deep.scrub.rate_bytes);
    integrity_send(integrity, MESSAGE_DEEP_BEGIN, integrity->deep.tag,
                   (struct bytes){body, sizeof(body)});
}

static struct bookmark new_run(struct integrity *integrity)
{
    return (struct bookmark){.id = integrity_new_tag(integrity), .leads = true};
}

/* Ends this node's part. Unless it is complete, the bookmark stays for the next one. */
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
        integrity->logbook.bookmark = peer_is_left ? new_run(integrity) : (struct bookmark){0};
        integrity->logbook.suspects_damage &= peer_is_left;
        integrity->logbook.last_deep_verify_ns = integrity_wall_ns(integrity);
        integrity_save_logbook(integrity);
        store_destage(integrity->config.store);
    }
}

static void give_up(struct integrity *integrity, int result, const char *cause)
{
    struct deep *deep = &integrity->deep;
    if (deep->part == DEEP_ALONE || deep->part == DEEP_LEADING)
        integrity_finish(integrity, first_inquiry(deep), result, cause);
    leave(integrity, false);
}

static void add_tally(struct integrity *integrity, struct inquiry *inquiry,
                      const struct tally *tally, const char *node)
{
    inquiry->bytes_read += tally->bytes_done;
    inquiry->repaired += tally->repaired;
    inquiry->unrepaired += tally->unrepaired;
    for (size_t i = 0; i < tally->finding_count; i++) {
        const struct finding *finding = &tally->findings[i];
        json_t *place = report_place_in(store_committed(integrity->config.store), finding->range);
        json_object_set_new(place, "node", json_string(node));
        json_object_set_new(place, "repaired", json_boolean(finding->repaired));
        json_array_append_new(inquiry->damage, place);
    }
}

/* The comparison comes after the scrub, so that its verdict is fresh. */
static void complete(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    struct inquiry *inquiry = first_inquiry(deep);
    inquiry->scrubbed = true;
    add_tally(integrity, inquiry, &deep->scrub.tally, "primary");
    add_tally(integrity, inquiry, &deep->peer, "secondary");
    leave(integrity, true);
    list_remove(&inquiry->link);
    list_append(&integrity->verifier.inquiries, &inquiry->link);
    if (!list_empty(&deep->inquiries))
        integrity_wake(integrity);
}

static void lead(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    struct inquiry *inquiry = first_inquiry(deep);
    struct bookmark *bookmark = &integrity->logbook.bookmark;
    leave(integrity, false);
    deep->peer_is_left = inquiry->verify->paired && bookmark->id != 0;
    /* A follower cannot tell whether the scrub of its bookmark was completed, so it starts anew. */
    inquiry->resumed = bookmark->id != 0 && bookmark->leads;
    if (!inquiry->resumed)
        *bookmark = new_run(integrity);
    deep->part = inquiry->verify->alone ? DEEP_ALONE : DEEP_LEADING;
    deep->tag = integrity_new_tag(integrity);
    deep->peer = (struct tally){.finished = deep->part == DEEP_ALONE};
    deep->deadline_ms = integrity_now_ms(integrity) + PEER_PATIENCE_MS;
    scrub_start(integrity, &deep->scrub, inquiry->verify->rate_bytes);
    if (deep->part == DEEP_LEADING)
        send_begin(integrity);
}

static void advance_leader(struct integrity *integrity)
{
    struct deep *deep = &integrity->deep;
    int result = deep->scrub.tally.result;
    struct error cause;
    if (result != 0) {
        error_system(&cause, result, "cannot scrub this copy");
        give_up(integrity, result, cause.text);
    } else if (deep->peer.result != 0) {
        give_up(integrity, deep->peer.result, "the peer cannot scrub its copy");
    } else if (deep->scrub.tally.finished && deep->peer.finished) {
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
    list_each (link, &deep->inquiries) {
        struct inquiry *inquiry = container_of(link, struct inquiry, link);
        if (integrity->stopped || (!inquiry->verify->alone && !integrity->connected))
            integrity_finish(integrity, inquiry, -ENOTCONN, "the peer is not connected");
    }
    if (!list_empty(&deep->inquiries) && (deep->part == DEEP_IDLE || deep->part == DEEP_FOLLOWING))
        lead(integrity);

    bool was_running = deep->scrub.running;
    scrub_advance(integrity, &deep->scrub);
    uint64_t now_ms = integrity_now_ms(integrity);
    if (deep->part == DEEP_ALONE || deep->part == DEEP_LEADING) {
        advance_leader(integrity);
    } else if (was_running && (!deep->scrub.running || now_ms >= deep->deadline_ms)) {
        deep->deadline_ms = now_ms + TALLY_INTERVAL_MS;
        send_tally(integrity);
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
    if (integrity->logbook.bookmark.id != id)
        integrity->logbook.bookmark = (struct bookmark){.id = id};
    deep->part = DEEP_FOLLOWING;
    deep->tag = tag;
    deep->peer = (struct tally){0};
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
    struct tally tally = {0};
    if (!get_tally(body, &tally))
        return -EPROTO;
    if (deep->part == DEEP_LEADING && deep->tag == tag) {
        deep->peer = tally;
        deep->deadline_ms = integrity_now_ms(integrity) + PEER_PATIENCE_MS;
    }
    return 0;
}

void integrity_demand_deep(struct integrity *integrity)
{
    give_up(integrity, -ENOTCONN, "the peer may have new damage, so the run starts anew");
    integrity->logbook.bookmark = new_run(integrity);
    integrity->logbook.suspects_damage = true;
    integrity_save_logbook(integrity);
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

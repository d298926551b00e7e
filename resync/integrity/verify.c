#include "resync/integrity/verify.h"

#include <stdlib.h>

#include "fs/posix.h"
#include "resync/integrity/parts.h"

#define EVIDENCE_VERSION 1

struct writing {
    struct integrity *integrity;
    struct job job;
    struct list link;
    uint64_t tag;
    char name[EVIDENCE_NAME_SIZE];
    struct buffer text;
    bool written;
    int result;
};

void verify_init(struct verifier *verifier)
{
    list_init(&verifier->verify_runs);
    list_init(&verifier->writings);
}

static void release(struct pin *pin)
{
    if (pin->view != NULL)
        store_unpin(pin->view);
    *pin = (struct pin){0};
}

static void writing_free(struct writing *writing)
{
    list_remove(&writing->link);
    buffer_free(&writing->text);
    free(writing);
}

void verify_free(struct verifier *verifier)
{
    compare_free(verifier->compare);
    release(&verifier->asking);
    release(&verifier->answering);
    list_each (link, &verifier->verify_runs)
        verify_run_free(container_of(link, struct verify_run, link));
    list_each (link, &verifier->writings)
        writing_free(container_of(link, struct writing, link));
}

static void writing_work(struct job *job)
{
    struct writing *writing = container_of(job, struct writing, job);
    writing->result = evidence_write(writing->integrity->config.evidence, writing->name,
                                     buffer_bytes(&writing->text));
}

static void writing_done(struct job *job)
{
    struct writing *writing = container_of(job, struct writing, job);
    writing->written = true;
    integrity_job_done(writing->integrity);
}

/* The body of a MESSAGE_VERIFY_KEEP: the time and the OSN, which name the file, and its text. */
static int write_evidence(struct integrity *integrity, uint64_t tag, struct reader body)
{
    int64_t wall_ns = (int64_t)get_u64(&body);
    uint64_t osn = get_u64(&body);
    if (body.failed)
        return -EPROTO;
    struct writing *writing = xzalloc(sizeof(*writing));
    writing->integrity = integrity;
    writing->job = (struct job){.work = writing_work, .done = writing_done};
    writing->tag = tag;
    evidence_name(writing->name, wall_ns, osn);
    put_raw(&writing->text, body.at, body.left);
    list_append(&integrity->verifier.writings, &writing->link);
    integrity_start_job(integrity, &writing->job);
    return 0;
}

/* The answering side. Every request but the last gets one reply: u8 failed, then the answer. */

static void reply(struct integrity *integrity, bool failed, struct bytes answer)
{
    struct buffer body = {0};
    put_u8(&body, failed);
    put_raw(&body, answer.data, failed ? 0 : answer.size);
    integrity_send(integrity, MESSAGE_VERIFY_REPLY, integrity->verifier.answering.tag,
                   buffer_bytes(&body));
    buffer_free(&body);
}

static int answer_detail(struct integrity *integrity, struct reader *body, struct buffer *answer)
{
    for (size_t count = 0; body->left > 0; count++) {
        struct mismatch mismatch;
        if (count == MISMATCHES_MAX || !get_mismatch(body, &mismatch))
            return -EPROTO;
        evidence_gather(integrity->config.store, integrity->verifier.answering.view, &mismatch,
                        answer);
    }
    return 0;
}

static void record_verify(struct integrity *integrity)
{
    integrity->verify_state.last_verify_ns = integrity_wall_ns(integrity);
    integrity_save_verify_state(integrity);
}

static int answer_request(struct integrity *integrity, uint8_t type, struct reader *body)
{
    struct pin *pin = &integrity->verifier.answering;
    if (type == MESSAGE_VERIFY_END) {
        if (get_u8(body) != 0)
            record_verify(integrity);
        release(pin);
        return reader_done(body) ? 0 : -EPROTO;
    }
    if (pin->view == NULL)
        return -EPROTO;
    if (type == MESSAGE_VERIFY_KEEP)
        return write_evidence(integrity, pin->tag, *body);
    struct buffer answer = {0};
    int result = type == MESSAGE_VERIFY_QUERY
                     ? compare_answer(pin->view, get_span(body, body->left), &answer)
                     : answer_detail(integrity, body, &answer);
    if (result != -EPROTO)
        reply(integrity, result != 0, buffer_bytes(&answer));
    buffer_free(&answer);
    return result == -EPROTO ? result : 0;
}

/* The asking side. */

static struct verify_run *first_verify_run(struct verifier *verifier)
{
    return container_of(verifier->verify_runs.next, struct verify_run, link);
}

static size_t mismatches_listed(const struct verifier *verifier)
{
    return MIN(verifier->differences, MISMATCHES_MAX);
}

static void ask(struct integrity *integrity, uint8_t type, struct buffer *body)
{
    struct verifier *verifier = &integrity->verifier;
    verifier->peer_is_due = true;
    verifier->deadline_ms = integrity_now_ms(integrity) + PEER_TIMEOUT_MS;
    integrity_send(integrity, type, verifier->asking.tag, buffer_bytes(body));
    buffer_free(body);
}

/* Sets the verify run's list of places, and returns the same list with both sides of each. */
static json_t *join_sides(struct integrity *integrity, struct reader *theirs)
{
    struct verifier *verifier = &integrity->verifier;
    json_t *places = first_verify_run(verifier)->mismatches, *details = json_array();
    json_array_clear(places);
    for (size_t i = 0; i < mismatches_listed(verifier); i++) {
        struct buffer side = {0};
        evidence_gather(integrity->config.store, verifier->asking.view, &verifier->mismatches[i],
                        &side);
        struct reader ours = reader_of(buffer_bytes(&side));
        json_t *sides;
        json_t *place = evidence_join(&verifier->mismatches[i], &ours, theirs, &sides);
        json_t *detail = json_copy(place);
        json_object_update_new(detail, sides);
        json_array_append_new(places, place);
        json_array_append_new(details, detail);
        buffer_free(&side);
    }
    return details;
}

/* Once the comparison is complete its verdict stands, whatever becomes of the evidence. */
static void finish(struct integrity *integrity, int result, const char *cause)
{
    struct verifier *verifier = &integrity->verifier;
    struct verify_run *verify_run = first_verify_run(verifier);
    if (verifier->stage == VERIFY_GATHERING && !integrity->stopped)
        json_decref(join_sides(integrity, &(struct reader){0}));
    if (verify_run->compared)
        record_verify(integrity);
    integrity_send(integrity, MESSAGE_VERIFY_END, verifier->asking.tag,
                   (struct bytes){&(uint8_t){verify_run->compared}, 1});
    compare_free(verifier->compare);
    verifier->compare = NULL;
    release(&verifier->asking);
    verifier->stage = VERIFY_IDLE;
    integrity_finish(integrity, verify_run, verify_run->compared ? 0 : result, cause);
}

static void row_differs(void *context, struct bytes key)
{
    struct verifier *verifier = context;
    if (verifier->differences++ >= MISMATCHES_MAX)
        return;
    struct mismatch *mismatch = &verifier->mismatches[verifier->differences - 1];
    *mismatch = (struct mismatch){.range.file = posix_row_owner(key), .key_size = key.size};
    memcpy(mismatch->key, key.data, key.size);
}

static void blocks_differ(void *context, file_id file, uint64_t block, uint64_t count)
{
    struct verifier *verifier = context;
    struct miss *last = &verifier->last_range;
    if (last->count > 0 && last->file == file && last->block + last->count == block) {
        last->count += count;
    } else {
        *last = (struct miss){file, block, count};
        verifier->differences++;
    }
    if (verifier->differences <= MISMATCHES_MAX)
        verifier->mismatches[verifier->differences - 1] = (struct mismatch){.range = *last};
}

static void compared(struct integrity *integrity)
{
    struct verifier *verifier = &integrity->verifier;
    struct verify_run *verify_run = first_verify_run(verifier);
    verify_run->compared = true;
    verify_run->osn = verifier->asking.osn;
    verify_run->differences = verifier->differences;
    if (verifier->differences == 0) {
        finish(integrity, 0, NULL);
        return;
    }
    struct buffer body = {0};
    for (size_t i = 0; i < mismatches_listed(verifier); i++)
        put_mismatch(&body, &verifier->mismatches[i]);
    verifier->stage = VERIFY_GATHERING;
    ask(integrity, MESSAGE_VERIFY_DETAIL, &body);
}

static int step(struct integrity *integrity, struct bytes answer)
{
    struct buffer query = {0};
    int result = compare_step(integrity->verifier.compare, answer, &query);
    if (result > 0) {
        ask(integrity, MESSAGE_VERIFY_QUERY, &query);
    } else if (result == 0) {
        compared(integrity);
    } else {
        struct error cause;
        error_system(&cause, result, "cannot compare");
        finish(integrity, result, cause.text);
    }
    buffer_free(&query);
    return result == -EPROTO ? result : 0;
}

static int keep_evidence(struct integrity *integrity, struct reader *theirs)
{
    struct verifier *verifier = &integrity->verifier;
    json_t *details = join_sides(integrity, theirs);
    if (!reader_done(theirs)) {
        json_decref(details);
        return -EPROTO;
    }
    json_t *evidence = json_pack("{si}", "version", EVIDENCE_VERSION);
    report_set_number(evidence, "osn", verifier->asking.osn);
    report_set_number(evidence, "differences", verifier->differences);
    json_object_set_new(evidence, "mismatches", details);

    struct buffer body = {0};
    put_u64(&body, (uint64_t)integrity_wall_ns(integrity));
    put_u64(&body, verifier->asking.osn);
    report_dump(evidence, JSON_INDENT(1), &body);
    put_u8(&body, '\n');
    json_decref(evidence);
    write_evidence(integrity, verifier->asking.tag, reader_of(buffer_bytes(&body)));
    verifier->stage = VERIFY_KEEPING;
    ask(integrity, MESSAGE_VERIFY_KEEP, &body);
    return 0;
}

static int take_reply(struct integrity *integrity, struct reader *body)
{
    struct verifier *verifier = &integrity->verifier;
    bool failed = get_u8(body) != 0;
    if (body->failed || !verifier->peer_is_due)
        return -EPROTO;
    verifier->peer_is_due = false;
    if (failed)
        finish(integrity, -EREMOTEIO, "the peer cannot read its copy");
    else if (verifier->stage == VERIFY_COMPARING)
        return step(integrity, get_span(body, body->left));
    else if (verifier->stage == VERIFY_GATHERING)
        return keep_evidence(integrity, body);
    return 0;
}

int verify_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body)
{
    struct verifier *verifier = &integrity->verifier;
    if (type == MESSAGE_VERIFY_REPLY)
        return tag == verifier->asking.tag ? take_reply(integrity, body) : 0;
    if (type != MESSAGE_VERIFY_BEGIN)
        return tag == verifier->answering.tag ? answer_request(integrity, type, body) : 0;
    release(&verifier->answering);
    verifier->answering.tag = tag;
    return reader_done(body) ? 0 : -EPROTO;
}

void integrity_marker(struct integrity *integrity, uint64_t tag, bool primary)
{
    struct pin *pin = primary ? &integrity->verifier.asking : &integrity->verifier.answering;
    if (tag == 0 || tag != pin->tag || pin->view != NULL)
        return;
    pin->view = store_pin(integrity->config.store);
    pin->osn = store_applied_osn(integrity->config.store);
    if (!primary)
        reply(integrity, false, (struct bytes){0});
    else if (!integrity->verifier.peer_is_due)
        integrity_wake(integrity);
}

static void begin(struct integrity *integrity)
{
    struct verifier *verifier = &integrity->verifier;
    verifier->stage = VERIFY_MARKING;
    verifier->differences = 0;
    verifier->last_range = (struct miss){0};
    verifier->asking.tag = integrity_new_tag(integrity);
    ask(integrity, MESSAGE_VERIFY_BEGIN, &(struct buffer){0});
    integrity->config.mark(integrity->config.context, verifier->asking.tag);
}

static void advance_writings(struct integrity *integrity)
{
    struct verifier *verifier = &integrity->verifier;
    list_each (link, &verifier->writings) {
        struct writing *writing = container_of(link, struct writing, link);
        if (!writing->written)
            continue;
        struct error cause;
        error_system(&cause, writing->result, "cannot write %s", writing->name);
        integrity_event(integrity, "the copies differ; evidence: %s",
                        writing->result == 0 ? writing->name : cause.text);
        if (writing->tag == verifier->answering.tag)
            reply(integrity, false, (struct bytes){0});
        if (writing->tag == verifier->asking.tag && writing->result == 0) {
            struct verify_run *verify_run = first_verify_run(verifier);
            text_copy(verify_run->evidence, sizeof(verify_run->evidence), writing->name);
        }
        writing_free(writing);
    }
}

void verify_advance(struct integrity *integrity)
{
    struct verifier *verifier = &integrity->verifier;
    advance_writings(integrity);
    if (verifier->stage == VERIFY_MARKING && verifier->asking.view && !verifier->peer_is_due) {
        struct compare_report report = {verifier, row_differs, blocks_differ, .exact = true};
        verifier->compare = compare_new(verifier->asking.view, &report);
        verifier->stage = VERIFY_COMPARING;
        step(integrity, (struct bytes){0});
    } else if (verifier->stage == VERIFY_KEEPING && !verifier->peer_is_due &&
               list_empty(&verifier->writings)) {
        finish(integrity, 0, NULL);
    } else if (verifier->stage != VERIFY_IDLE &&
               integrity_now_ms(integrity) >= verifier->deadline_ms) {
        finish(integrity, -ETIMEDOUT, "the peer does not answer");
    }

    while (verifier->stage == VERIFY_IDLE && !list_empty(&verifier->verify_runs)) {
        struct verify_run *verify_run = first_verify_run(verifier);
        if (verify_run->verify->alone && !integrity->stopped)
            integrity_finish(integrity, verify_run, 0, NULL);
        else if (!integrity->connected)
            integrity_finish(integrity, verify_run, -ENOTCONN, "the peer is not connected");
        else
            begin(integrity);
    }
}

void verify_session_ended(struct integrity *integrity)
{
    release(&integrity->verifier.answering);
    if (integrity->verifier.stage != VERIFY_IDLE)
        finish(integrity, -ENOTCONN, "the connection to the peer ended");
}

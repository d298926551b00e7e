#include "resync/integrity/integrity.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "resync/integrity/parts.h"

#define VERIFY_STATE_VERSION 2
#define TICK_BUSY_MS 10
#define TICK_IDLE_MS 200

/* A verify state that cannot be understood costs only an early verify. */
static struct verify_state load_verify_state(struct store *store)
{
    struct reader reader = reader_of(store_slot_get(store, SLOT_VERIFY));
    struct verify_state verify_state;
    uint8_t version = get_u8(&reader);
    verify_state.last_verify_ns = (int64_t)get_u64(&reader);
    verify_state.last_deep_verify_ns = (int64_t)get_u64(&reader);
    verify_state.scrub_cursor.id = get_u64(&reader);
    verify_state.scrub_cursor.leads = get_u8(&reader) != 0;
    verify_state.scrub_cursor.file = get_u64(&reader);
    verify_state.scrub_cursor.block = get_u64(&reader);
    verify_state.scrub_cursor.bytes_done = get_u64(&reader);
    verify_state.scrub_cursor.repaired = get_u64(&reader);
    verify_state.suspects_damage = version >= 2 && get_u8(&reader) != 0;
    return version <= VERIFY_STATE_VERSION && reader_done(&reader) ? verify_state
                                                                   : (struct verify_state){0};
}

void integrity_save_verify_state(struct integrity *integrity)
{
    if (integrity->stopped)
        return;
    const struct verify_state *verify_state = &integrity->verify_state;
    struct buffer value = {0};
    put_u8(&value, VERIFY_STATE_VERSION);
    put_u64(&value, (uint64_t)verify_state->last_verify_ns);
    put_u64(&value, (uint64_t)verify_state->last_deep_verify_ns);
    put_u64(&value, verify_state->scrub_cursor.id);
    put_u8(&value, verify_state->scrub_cursor.leads);
    put_u64(&value, verify_state->scrub_cursor.file);
    put_u64(&value, verify_state->scrub_cursor.block);
    put_u64(&value, verify_state->scrub_cursor.bytes_done);
    put_u64(&value, verify_state->scrub_cursor.repaired);
    put_u8(&value, verify_state->suspects_damage);
    store_slot_set(integrity->config.store, SLOT_VERIFY, buffer_bytes(&value));
    buffer_free(&value);
}

void integrity_send(struct integrity *integrity, uint8_t type, uint64_t tag, struct bytes body)
{
    uint8_t head[8];
    store_be64(head, tag);
    struct wire *wire = integrity->config.wire;
    if (integrity->connected)
        wire->send(wire, type, (struct bytes){head, sizeof(head)}, body);
}

void integrity_event(struct integrity *integrity, const char *format, ...)
{
    char text[ERROR_TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    integrity->config.event(integrity->config.context, text);
}

uint64_t integrity_new_tag(struct integrity *integrity)
{
    uint64_t tag;
    integrity->config.host->random(integrity->config.host, &tag, sizeof(tag));
    return tag | 1;
}

void integrity_finish(struct integrity *integrity, struct verify_run *verify_run, int result,
                      const char *cause)
{
    verify_run_conclude(verify_run, result, cause);
    list_remove(&verify_run->link);
    list_append(&integrity->finished, &verify_run->link);
}

static bool deliver_verify(struct integrity *integrity)
{
    if (list_empty(&integrity->finished))
        return false;
    struct verify_run *verify_run =
        container_of(list_shift(&integrity->finished), struct verify_run, link);
    struct verify *verify = verify_run->verify;
    verify_run_free(verify_run);
    verify->done(verify);
    return true;
}

void integrity_run(struct integrity *integrity)
{
    if (integrity->busy)
        return;
    integrity->busy = true;
    do {
        if (integrity->session_ended) {
            integrity->session_ended = false;
            deep_session_ended(integrity);
            verify_session_ended(integrity);
            heal_session_ended(integrity);
        }
        heal_advance(integrity);
        if (!integrity->session_ended)
            deep_advance(integrity);
        if (!integrity->session_ended)
            verify_advance(integrity);
    } while (integrity->session_ended);
    integrity->busy = false;
    while (heal_deliver(&integrity->healer) || deliver_verify(integrity))
        continue;
}

void integrity_start_job(struct integrity *integrity, struct job *job)
{
    integrity->jobs++;
    integrity->config.host->run(integrity->config.host, job);
}

void integrity_job_done(struct integrity *integrity)
{
    integrity->jobs--;
    integrity_run(integrity);
}

static void wake_work(struct job *job)
{
    (void)job;
}

static void wake_done(struct job *job)
{
    struct integrity *integrity = container_of(job, struct integrity, wake);
    integrity->waking = false;
    integrity_job_done(integrity);
}

void integrity_wake(struct integrity *integrity)
{
    if (integrity->waking)
        return;
    integrity->waking = true;
    integrity->wake = (struct job){.work = wake_work, .done = wake_done};
    integrity_start_job(integrity, &integrity->wake);
}

struct integrity *integrity_new(const struct integrity_config *config)
{
    struct integrity *integrity = xzalloc(sizeof(*integrity));
    integrity->config = *config;
    integrity->verify_state = load_verify_state(config->store);
    list_init(&integrity->finished);
    heal_init(&integrity->healer);
    verify_init(&integrity->verifier);
    deep_init(&integrity->deep);
    return integrity;
}

bool integrity_idle(const struct integrity *integrity)
{
    return integrity->jobs == 0;
}

void integrity_stop(struct integrity *integrity)
{
    integrity->stopped = integrity->session_ended = true;
    integrity->connected = false;
    integrity_run(integrity);
}

void integrity_free(struct integrity *integrity)
{
    if (integrity == NULL)
        return;
    deep_free(&integrity->deep);
    verify_free(&integrity->verifier);
    heal_free(&integrity->healer);
    list_each (link, &integrity->finished)
        verify_run_free(container_of(link, struct verify_run, link));
    free(integrity);
}

void integrity_set_connected(struct integrity *integrity, bool connected)
{
    bool lost = integrity->connected && !connected;
    integrity->connected = connected && !integrity->stopped;
    if (lost) {
        integrity->session_ended = true;
        integrity_run(integrity);
    }
}

void integrity_await_peer(struct integrity *integrity, uint64_t timeout_ms)
{
    integrity->awaited_until_ms = integrity_now_ms(integrity) + timeout_ms;
}

static int dispatch(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body)
{
    if (type >= MESSAGE_FETCH && type <= MESSAGE_FETCHED)
        return heal_receive(integrity, type, tag, body);
    if (type >= MESSAGE_VERIFY_BEGIN && type <= MESSAGE_VERIFY_REPLY)
        return verify_receive(integrity, type, tag, body);
    if (type >= MESSAGE_DEEP_BEGIN && type <= MESSAGE_DEEP_STATS)
        return deep_receive(integrity, type, tag, body);
    return -EPROTO;
}

int integrity_receive(struct integrity *integrity, uint8_t type, struct reader *body)
{
    uint64_t tag = get_u64(body);
    if (tag == 0)
        return -EPROTO;
    if (!integrity->connected)
        return 0;
    integrity->busy = true;
    int result = dispatch(integrity, type, tag, body);
    integrity->busy = false;
    integrity_run(integrity);
    return result;
}

uint32_t integrity_tick(struct integrity *integrity)
{
    integrity_run(integrity);
    bool timed = integrity->deep.scrub.running || !list_empty(&integrity->healer.fetches);
    return timed ? TICK_BUSY_MS : TICK_IDLE_MS;
}

void integrity_verify(struct integrity *integrity, struct verify *verify)
{
    verify->report = (struct buffer){0};
    list_append(verify->deep ? &integrity->deep.verify_runs : &integrity->verifier.verify_runs,
                &verify_run_new(verify)->link);
    integrity_wake(integrity);
}

bool integrity_suspects_damage(const struct integrity *integrity)
{
    return integrity->verify_state.suspects_damage;
}

void integrity_describe(const struct integrity *integrity, struct integrity_status *status)
{
    const struct deep *deep = &integrity->deep;
    const struct verify_state *verify_state = &integrity->verify_state;
    bool scrubbing = deep->part != DEEP_IDLE;
    *status = (struct integrity_status){
        .deep = scrubbing || !list_empty(&deep->verify_runs),
        .deep_bytes_total = scrubbing ? deep->scrub.stats.bytes_total + deep->peer.bytes_total : 0,
        .deep_bytes_done = scrubbing ? deep->scrub.stats.bytes_done + deep->peer.bytes_done : 0,
        .last_verify_ns = verify_state->last_verify_ns,
        .last_deep_verify_ns = verify_state->last_deep_verify_ns,
        .deep_unfinished = !scrubbing && verify_state->scrub_cursor.id != 0,
        .blocks_repaired = integrity->healer.repaired,
        .blocks_unrepairable = integrity->healer.lost_count,
    };
    status->deep_bytes_total = MAX(status->deep_bytes_total, status->deep_bytes_done);
    status->verifying = status->deep || !list_empty(&integrity->verifier.verify_runs) ||
                        integrity->verifier.answering.tag != 0;
}

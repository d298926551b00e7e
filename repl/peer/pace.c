#include "repl/peer/pace.h"

#include "quorum/lease.h"

#define GRACE_MIN_MS 500
#define LIMIT_MS 5500
#define TRIAL_LIMIT_MS 1300
#define CALM_MS 5000
#define TRIAL_MS 30000
#define FIRST_PAUSE_MS 2000
#define SETBACKS_MAX 7 /* the pause stops growing at about four minutes */
#define SETBACKS_KEPT_MS 600000

/* More than any jumbo frame holds. */
#define PROBE_PADDING_BYTES (12 * KIB)
#define PROBE_INTERVAL_MS 5000
#define LEFT_BEHIND_PROBE_INTERVAL_MS 250
#define PROMPT_FOR_MS 3000
#define PROBE_LOST_MS 3000

static const uint8_t padding[PROBE_PADDING_BYTES];

void pace_begin_session(struct pace *pace, uint64_t now_ms)
{
    pace->probes_sent = pace->probe_sent_ms = 0;
    pace->probe_due_ms = now_ms + (pace->verdict == PACE_LEFT_BEHIND ? 0 : PROBE_INTERVAL_MS);
    pace->prompt_since_ms = now_ms;
}

void pace_forgive(struct pace *pace)
{
    pace->verdict = PACE_KEEPS_UP;
    pace->loses_large_packets = false;
    pace->meter = (struct stall_meter){0};
    pace->setbacks = 0;
}

/* Probes */

/* A secondary that was left behind first gets a small one, to tell its silence from that of a path
 * which drops large packets. */
static void send_probe(struct pace *pace, uint64_t now_ms, struct wire *wire)
{
    bool small = pace->verdict == PACE_LEFT_BEHIND && pace->probes_sent == 0;
    uint8_t serial[8];
    store_be64(serial, ++pace->probes_sent);
    wire->send(wire, MESSAGE_PROBE, (struct bytes){serial, sizeof(serial)},
               (struct bytes){padding, small ? 0 : sizeof(padding)});
    pace->probe_sent_ms = now_ms;
}

int pace_answer_probe(struct wire *wire, struct reader *body)
{
    if (body->left < sizeof(uint64_t) || body->left > sizeof(uint64_t) + sizeof(padding))
        return -EPROTO;
    wire->send(wire, MESSAGE_PROBE_REPLY, get_span(body, body->left), (struct bytes){0});
    return 0;
}

int pace_receive_reply(struct pace *pace, uint64_t now_ms, struct reader *body)
{
    if (pace->probe_sent_ms == 0 || get_u64(body) != pace->probes_sent)
        return -EPROTO;
    if (body->left > 0)
        pace->loses_large_packets = false;
    pace->probe_sent_ms = 0;
    pace->probe_due_ms = now_ms + (pace->verdict == PACE_LEFT_BEHIND ? LEFT_BEHIND_PROBE_INTERVAL_MS
                                                                     : PROBE_INTERVAL_MS);
    return 0;
}

/* A probe queues behind data, so it has waited only while none of that was acknowledged. */
static uint64_t probe_wait_ms(const struct pace *pace, const struct pace_inputs *inputs)
{
    uint64_t since_ms = MAX(pace->probe_sent_ms, MAX(pace->acked_ms, inputs->woke_ms));
    return pace->probe_sent_ms != 0 ? inputs->now_ms - since_ms : 0;
}

/* Judging */

static uint64_t grace_ms(const struct pace_inputs *inputs)
{
    return MAX(GRACE_MIN_MS, inputs->timeout_ms / 4);
}

static const char *leave_behind(struct pace *pace, uint64_t now_ms, const char *reason)
{
    if (now_ms >= pace->retry_ms + SETBACKS_KEPT_MS)
        pace->setbacks = 0;
    pace->verdict = PACE_LEFT_BEHIND;
    pace->meter = (struct stall_meter){0};
    pace->retry_ms = now_ms + ((uint64_t)FIRST_PAUSE_MS << pace->setbacks);
    pace->setbacks = MIN(pace->setbacks + 1, SETBACKS_MAX);
    return reason;
}

static const char *watch_idle(struct pace *pace, const struct pace_inputs *inputs)
{
    uint64_t waited_ms = probe_wait_ms(pace, inputs);
    if (waited_ms > grace_ms(inputs) || inputs->disk != DISK_CALM)
        pace->prompt_since_ms = inputs->now_ms;
    if (waited_ms >= PROBE_LOST_MS && pace->probes_sent == 2 && inputs->disk == DISK_CALM)
        pace->loses_large_packets = true;
    /* TCP retries ever more slowly, so a new connection learns sooner that the path is repaired. */
    return waited_ms >= MAX(LIMIT_MS, grace_ms(inputs)) ? "the peer does not answer a probe" : NULL;
}

static const char *watch_sending(struct pace *pace, const struct pace_inputs *inputs)
{
    uint64_t now_ms = inputs->now_ms, probe_ms = probe_wait_ms(pace, inputs);
    if (!inputs->streaming)
        pace->trial_until_ms = now_ms + TRIAL_MS;
    if (pace->verdict == PACE_ON_TRIAL && now_ms >= pace->trial_until_ms)
        pace->verdict = PACE_KEEPS_UP;

    uint64_t waited_ms = MIN(inputs->waited_ms, now_ms - inputs->woke_ms);
    bool suspect = pace->verdict == PACE_ON_TRIAL || inputs->disk == DISK_SLOW;
    uint64_t limit_ms = MAX(suspect ? TRIAL_LIMIT_MS : LIMIT_MS, 2 * grace_ms(inputs));
    stall_sample(&pace->meter, &(struct stall_rules){grace_ms(inputs), limit_ms, CALM_MS}, now_ms,
                 MAX(waited_ms, inputs->streaming ? probe_ms : 0), inputs->acked_bytes);
    if (MAX(waited_ms, probe_ms) >= STALL_LIMIT_MS)
        return leave_behind(pace, now_ms, "the peer has stopped acknowledging");
    if (pace->meter.sick && pace->meter.stalled_ms == now_ms && inputs->may_leave)
        return leave_behind(pace, now_ms, "the peer does not keep up");
    return NULL;
}

const char *pace_step(struct pace *pace, const struct pace_inputs *inputs, struct wire *wire)
{
    if (inputs->acked_bytes != pace->meter.done_bytes && inputs->sending)
        pace->acked_ms = inputs->now_ms;
    if (inputs->answers_probes && pace->probe_sent_ms == 0 && inputs->now_ms >= pace->probe_due_ms)
        send_probe(pace, inputs->now_ms, wire);
    if (inputs->sending)
        return watch_sending(pace, inputs);
    return pace->verdict == PACE_LEFT_BEHIND ? watch_idle(pace, inputs) : NULL;
}

bool pace_admit(struct pace *pace, const struct pace_inputs *inputs)
{
    bool has_shown =
        !inputs->answers_probes || (pace->probes_sent > 2 && !pace->loses_large_packets &&
                                    inputs->now_ms >= pace->prompt_since_ms + PROMPT_FOR_MS);
    if (inputs->alone && inputs->may_leave && inputs->disk == DISK_SLOW)
        return false;
    if (pace->verdict != PACE_LEFT_BEHIND)
        return true;
    /* While nothing is sent, the ticket can come back even by a path that drops large packets. */
    if (!inputs->alone || !has_shown || (inputs->may_leave && inputs->now_ms < pace->retry_ms))
        return false;
    pace->verdict = PACE_ON_TRIAL;
    pace->trial_until_ms = inputs->now_ms + TRIAL_MS;
    return true;
}

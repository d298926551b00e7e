#include "quorum/lease.h"

#define HEARTBEATS_PER_LEASE 8
#define FIRST_HEARTBEAT_RETRY_MS 10
#define IDLE_POLL_MS 250

enum heartbeat_kind {
    HEARTBEAT_ASK = 1,
    HEARTBEAT_GRANT,
};

struct lease_message {
    uint8_t kind;
    struct id session;
    uint64_t asked_ms; /* on the primary's clock */
    uint32_t duration_ms;
};

static void put_heartbeat(struct buffer *buffer, const struct lease_message *heartbeat)
{
    put_u8(buffer, heartbeat->kind);
    put_id(buffer, heartbeat->session);
    put_u64(buffer, heartbeat->asked_ms);
    put_u32(buffer, heartbeat->duration_ms);
}

static bool plays(const struct lease *lease, enum lease_part part, uint64_t now_ms)
{
    return lease->part == part && now_ms < lease->alive_ms + STALL_LIMIT_MS;
}

uint32_t lease_ask(struct lease *lease, uint64_t now_ms, struct buffer *message)
{
    uint32_t delay_ms = IDLE_POLL_MS;
    pthread_mutex_lock(&lease->mutex);
    if (plays(lease, LEASE_ASKING, now_ms)) {
        if (now_ms >= lease->next_ask_ms) {
            put_heartbeat(message, &(struct lease_message){HEARTBEAT_ASK, lease->session, now_ms,
                                                           lease->duration_ms});
            /* The first ones may arrive before the secondary knows the session. */
            lease->next_ask_ms =
                now_ms +
                (lease->held_until_ms == 0
                     ? FIRST_HEARTBEAT_RETRY_MS
                     : MIN(lease->duration_ms, lease->granted_ms) / HEARTBEATS_PER_LEASE + 1);
        }
        delay_ms = (uint32_t)(lease->next_ask_ms - now_ms);
    }
    pthread_mutex_unlock(&lease->mutex);
    return delay_ms;
}

void lease_receive(struct lease *lease, uint64_t now_ms, struct bytes message, struct buffer *reply)
{
    struct reader reader = reader_of(message);
    struct lease_message heartbeat;
    heartbeat.kind = get_u8(&reader);
    heartbeat.session = get_id(&reader);
    heartbeat.asked_ms = get_u64(&reader);
    heartbeat.duration_ms = get_u32(&reader);

    pthread_mutex_lock(&lease->mutex);
    heartbeat.duration_ms = MIN(heartbeat.duration_ms, lease->duration_ms);
    if (reader_done(&reader) && id_equal(heartbeat.session, lease->session)) {
        if (heartbeat.kind == HEARTBEAT_ASK && plays(lease, LEASE_GRANTING, now_ms)) {
            lease->promised_until_ms =
                MAX(lease->promised_until_ms, now_ms + heartbeat.duration_ms);
            heartbeat.kind = HEARTBEAT_GRANT;
            put_heartbeat(reply, &heartbeat);
        } else if (heartbeat.kind == HEARTBEAT_GRANT && lease->part == LEASE_ASKING &&
                   heartbeat.asked_ms <= now_ms) {
            lease->granted_ms = heartbeat.duration_ms;
            /* Counted from the asking, which came before the promise on any clock. */
            lease->held_until_ms =
                MAX(lease->held_until_ms, heartbeat.asked_ms + heartbeat.duration_ms);
        }
    }
    pthread_mutex_unlock(&lease->mutex);
}

void lease_init(struct lease *lease, uint64_t promised_until_ms)
{
    *lease = (struct lease){.promised_until_ms = promised_until_ms};
    pthread_mutex_init(&lease->mutex, NULL);
}

void lease_destroy(struct lease *lease)
{
    pthread_mutex_destroy(&lease->mutex);
}

void lease_take_part(struct lease *lease, enum lease_part part, struct id session,
                     uint32_t duration_ms)
{
    pthread_mutex_lock(&lease->mutex);
    if (part != lease->part || !id_equal(session, lease->session))
        lease->held_until_ms = 0;
    lease->part = part;
    lease->session = session;
    lease->duration_ms = duration_ms;
    lease->next_ask_ms = 0;
    pthread_mutex_unlock(&lease->mutex);
}

void lease_keep_alive(struct lease *lease, uint64_t alive_ms)
{
    pthread_mutex_lock(&lease->mutex);
    lease->alive_ms = alive_ms;
    pthread_mutex_unlock(&lease->mutex);
}

static uint64_t read_locked(struct lease *lease, const uint64_t *field)
{
    pthread_mutex_lock(&lease->mutex);
    uint64_t value = *field;
    pthread_mutex_unlock(&lease->mutex);
    return value;
}

uint64_t lease_held_until_ms(struct lease *lease)
{
    return read_locked(lease, &lease->held_until_ms);
}

uint64_t lease_promised_until_ms(struct lease *lease)
{
    return read_locked(lease, &lease->promised_until_ms);
}

#include "resync/receiver.h"

#include <stdlib.h>

#include "resync/compare.h"

#define WAITING_BYTES_MAX (96 * MIB) /* more than a sender may have on its way */
#define DESTAGE_BYTES (64 * MIB)
#define DESTAGE_MS 500

struct patch {
    struct list link;
    struct progress progress;
    size_t size;
    uint8_t change[];
};

void receiver_start(struct receiver *receiver, struct host *host, struct store *store,
                    struct wire *wire)
{
    *receiver = (struct receiver){host, store, wire, .destage_ms = host_now_ms(host)};
    list_init(&receiver->patches);
    receiver->destage_number = store_destage(store);
}

void receiver_stop(struct receiver *receiver)
{
    if (receiver->store == NULL)
        return;
    /* All are unstaged before any is freed: the store borrows their bytes. */
    list_each (link, &receiver->patches)
        store_unstage(receiver->store);
    while (!list_empty(&receiver->patches))
        free(container_of(list_shift(&receiver->patches), struct patch, link));
    receiver->store = NULL;
}

static int receive_patch(struct receiver *receiver, struct reader *body)
{
    struct progress progress;
    get_progress(body, &progress);
    struct bytes change = get_span(body, body->left);
    if (body->failed || !change_is_valid(change) || receiver->waiting_bytes > WAITING_BYTES_MAX)
        return -EPROTO;

    struct patch *patch = xmalloc(sizeof(*patch) + change.size);
    patch->progress = progress;
    patch->size = change.size;
    memcpy(patch->change, change.data, change.size);
    int result =
        store_stage(receiver->store, (struct bytes){patch->change, patch->size}, STAGE_URGENT);
    if (result != 0) {
        free(patch);
        return result;
    }
    list_append(&receiver->patches, &patch->link);
    receiver->waiting_bytes += sizeof(*patch) + patch->size;
    return 0;
}

int receiver_receive(struct receiver *receiver, uint8_t type, struct reader *body)
{
    if (type == MESSAGE_PATCH)
        return receive_patch(receiver, body);
    struct buffer answer = {0};
    int result =
        compare_answer(store_committed(receiver->store), get_span(body, body->left), &answer);
    if (result == 0)
        wire_send(receiver->wire, MESSAGE_RESYNC_ANSWER, &answer);
    buffer_free(&answer);
    return result;
}

static void apply_patches(struct receiver *receiver)
{
    struct store *store = receiver->store;
    while (!list_empty(&receiver->patches) && !store_congested(store) &&
           store_apply(store, store_applied_osn(store)) == 0) {
        struct patch *patch = container_of(list_shift(&receiver->patches), struct patch, link);
        progress_save(store, &patch->progress);
        receiver->applied_serial = patch->progress.serial;
        receiver->at_end = patch->progress.cursor.phase == CURSOR_END;
        receiver->waiting_bytes -= sizeof(*patch) + patch->size;
        receiver->ack_due = true;
        free(patch);
    }
}

static void destage_patches(struct receiver *receiver)
{
    if (receiver->durable_serial < receiver->destage_serial) {
        if (!store_is_destaged(receiver->store, receiver->destage_number))
            return;
        receiver->durable_serial = receiver->destage_serial;
        receiver->ack_due = true;
    }
    uint64_t now_ms = host_now_ms(receiver->host);
    uint64_t new_bytes = receiver->applied_serial - receiver->durable_serial;
    if (new_bytes > 0 && (receiver->at_end || new_bytes >= DESTAGE_BYTES ||
                          now_ms >= receiver->destage_ms + DESTAGE_MS)) {
        receiver->destage_number = store_destage(receiver->store);
        receiver->destage_serial = receiver->applied_serial;
        receiver->destage_ms = now_ms;
    }
}

/* The primary clears its marks by the progress that this side has told it, so no power cut may take
 * that back. */
static bool become_ready(struct receiver *receiver)
{
    if (!receiver->ready && store_is_destaged(receiver->store, receiver->destage_number)) {
        receiver->ready = true;
        wire_send(receiver->wire, MESSAGE_RESYNC_READY, &(struct buffer){0});
    }
    return receiver->ready;
}

void receiver_run(struct receiver *receiver)
{
    if (receiver->store == NULL || !become_ready(receiver))
        return;
    apply_patches(receiver);
    destage_patches(receiver);
    if (receiver->ack_due) {
        struct buffer body = {0};
        put_u64(&body, receiver->applied_serial);
        put_u64(&body, receiver->durable_serial);
        wire_send(receiver->wire, MESSAGE_PATCH_ACK, &body);
        receiver->ack_due = false;
    }
}

bool receiver_drained(const struct receiver *receiver)
{
    return receiver->at_end && list_empty(&receiver->patches);
}

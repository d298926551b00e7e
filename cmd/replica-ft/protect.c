#include "cmd/replica-ft/protect.h"

#include <poll.h>
#include <sodium.h>
#include <stdlib.h>

#include "base/log.h"
#include "cmd/replica-ft/colo.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/gate.h"
#include "cmd/replica-ft/link.h"
#include "cmd/replica-ft/qemu.h"
#include "cmd/replica-ft/status.h"

/* For the peer to start a QEMU. The guest does not wait meanwhile. */
#define SHADOW_START_TIMEOUT_MS 120000
/* A silent guest gets a checkpoint this often, so that its next answer waits for a small one. */
#define IDLE_PERIOD_MS 500
/* Between two checkpoints the guest runs for as long as it was paused, within these bounds. */
#define RUN_MIN_MS 5
#define RUN_MAX_MS 100

struct protection {
    struct ft *ft;
    struct ft_link *link;
    struct error *error;
    uint64_t in_flight_bytes;
    uint64_t progress_ms;
    bool current; /* the shadow has loaded a checkpoint */
    uint64_t resumed_ms, pause_ms;
    uint8_t piece[FT_PIECE_BYTES];
};

bool guest_has_ended(const struct ft *ft)
{
    return ft->qemu->qmp.closed || ft->qemu->qmp.powered_off || fence_is_lost(ft->fence);
}

static int check_health(struct protection *self)
{
    struct ft *ft = self->ft;
    if (guest_has_ended(ft))
        return error_set(self->error, -ESRCH, "the guest has ended");
    if (ft->stopping)
        return error_set(self->error, -ECANCELED, "replica-ft is stopping");
    struct error doubt;
    bool sound = ft_check_pair(ft, &doubt) == 0;
    if (!ft->directory.in_sync)
        return error_set(self->error, -EBUSY, "%s", doubt.text);
    if (self->current)
        ft_status_set(ft, FT_ROLE_GUEST, sound ? NULL : doubt.text);
    return 0;
}

/* Takes in what the shadow has said, up to a message of the wanted kind. -EAGAIN until then. */
static int listen_for(struct protection *self, enum ft_kind kind, uint64_t *number)
{
    struct ft_message message;
    int result;
    while ((result = ft_link_receive(self->link, &message, self->error)) == 0) {
        self->progress_ms = clock_now_ms();
        if (message.kind == kind && kind != FT_TAKEN) {
            *number = message.number;
            return 0;
        }
        if (message.kind != FT_TAKEN || message.number > self->in_flight_bytes)
            return error_set(self->error, -EPROTO, "the peer has sent a message out of turn");
        self->in_flight_bytes -= message.number;
    }
    int health = result == -EAGAIN ? check_health(self) : 0;
    return health != 0 ? health : result;
}

/* A QEMU that hangs is as good as dead, and the shadow should continue. One that only waits for
 * its disk or for the shadow must be left alone. */
static int report_stall(struct protection *self)
{
    struct ft *ft = self->ft;
    if (self->current && self->in_flight_bytes == 0 &&
        qmp_call(&ft->qemu->qmp, "query-status", NULL, NULL, NULL) == -ETIMEDOUT) {
        ft_refresh(ft);
        uint64_t ignored;
        if (ft_check_pair(ft, NULL) == 0 && listen_for(self, FT_TAKEN, &ignored) == -EAGAIN) {
            log_error("giving up QEMU, which does not answer");
            ft->qemu->qmp.closed = true;
        }
    }
    return error_set(self->error, -ETIMEDOUT, "a checkpoint has made no progress for --timeout");
}

/* Waits for a message, and with `relaying` passes QEMU's stream on meanwhile. */
static int await(struct protection *self, enum ft_kind kind, bool relaying, uint64_t *number)
{
    struct ft *ft = self->ft;
    uint64_t timeout_ms = kind == FT_YES ? SHADOW_START_TIMEOUT_MS : ft->config.timeout_ms;
    self->progress_ms = clock_now_ms();
    int result;
    while ((result = listen_for(self, kind, number)) == -EAGAIN) {
        int fd = relaying && self->in_flight_bytes < FT_WINDOW_BYTES ? ft->qemu->migration_fd : -1;
        int size = fd >= 0 ? colo_read(fd, self->piece, sizeof(self->piece), self->error) : 0;
        if (size < 0)
            return size;
        if (size > 0) {
            self->in_flight_bytes += (uint64_t)size;
            ft_link_send(self->link,
                         (struct ft_message){FT_MEMORY, .data = {self->piece, (size_t)size}});
        } else if (clock_now_ms() >= self->progress_ms + timeout_ms) {
            return report_stall(self);
        }
        ft_wait(ft, fd, FT_POLL_MS);
    }
    return result;
}

static bool has_spoken(const struct qemu *qemu)
{
    return poll(&(struct pollfd){.fd = qemu->migration_fd, .events = POLLIN}, 1, 0) > 0;
}

/* Returns when a checkpoint is due and QEMU has asked for one. The guest runs until the reply. */
static int await_need(struct protection *self)
{
    struct ft *ft = self->ft;
    uint64_t run_ms = MAX(MIN(self->pause_ms, RUN_MAX_MS), RUN_MIN_MS), ignored;
    bool requested = false;
    int result;
    while ((result = listen_for(self, FT_TAKEN, &ignored)) == -EAGAIN) {
        /* QEMU forgets a prompt that comes before it has ended the last checkpoint. */
        if (ft->qemu->qmp.resumed)
            qemu_prompt_checkpoint(ft->qemu);
        ft->qemu->qmp.resumed = false;
        if (!requested && has_spoken(ft->qemu)) {
            result = colo_expect(ft->qemu->migration_fd, COLO_REQUEST, self->error);
            if (result != 0)
                return result;
            requested = true;
        }
        bool urgent = gate_is_waiting(ft->gate) || !self->current;
        uint64_t now_ms = clock_now_ms();
        uint64_t due_ms = self->resumed_ms + (urgent ? run_ms : IDLE_PERIOD_MS);
        if (now_ms >= due_ms && requested)
            return 0;
        if (now_ms >= due_ms + ft->config.timeout_ms)
            return report_stall(self);
        ft_wait(ft, requested ? -1 : ft->qemu->migration_fd,
                now_ms < due_ms ? due_ms - now_ms : FT_POLL_MS);
    }
    return result;
}

static int take_checkpoint(struct protection *self)
{
    struct ft *ft = self->ft;
    int fd = ft->qemu->migration_fd;
    uint64_t paused_us = ft_now_us(), disk_us = 0, ignored;
    int result = colo_say(fd, COLO_REPLY, self->error);
    if (result == 0)
        result = await(self, FT_COMMITTED, true, &disk_us);
    if (result != 0)
        return result;
    /* The guest is still paused, so the checkpoint knows of every packet that it has sent. */
    gate_cut(ft->gate);
    ft->qemu->qmp.resumed = false;
    result = colo_finish_checkpoint(fd, self->error);
    uint64_t pause_us = ft_now_us() - paused_us;
    self->resumed_ms = clock_now_ms();
    self->pause_ms = pause_us / 1000;
    if (result == 0)
        result = await(self, FT_LOADED, false, &ignored);
    if (result != 0)
        return result;
    gate_release(ft->gate);
    self->current = true;
    ft_status_count_checkpoint(ft, pause_us, disk_us);
    ft_link_send(self->link, (struct ft_message){FT_RESUMED, .number = pause_us});
    return 0;
}

/* The shadow cannot continue before its first checkpoint, so packets are held only from then. */
static int copy_guest(struct protection *self, struct id shadow)
{
    struct ft *ft = self->ft;
    uint64_t ignored;
    ft_status_set(ft, FT_ROLE_GUEST, "its memory is being copied to the peer");
    int result = fence_name_shadow(ft->fence, shadow, self->error);
    if (result == 0)
        result = qemu_migrate(ft, false, self->error);
    if (result == 0)
        result = await(self, FT_COPIED, true, &ignored);
    if (result != 0)
        return result;
    gate_set_mode(ft->gate, GATE_HOLD);
    self->resumed_ms = clock_now_ms();
    ft->qemu->qmp.resumed = false;
    return colo_say(ft->qemu->migration_fd, COLO_READY, self->error);
}

enum protection_end protect_guest(struct ft *ft, struct error *error)
{
    struct id shadow;
    randombytes_buf(shadow.bytes, sizeof(shadow.bytes));
    struct protection *self = xzalloc(sizeof(*self));
    self->ft = ft;
    self->error = error;
    self->link = ft_link_dial(ft, FT_PROTECT, shadow);

    enum protection_end end = PROTECTION_REFUSED;
    uint64_t ignored;
    if (await(self, FT_YES, false, &ignored) == 0) {
        int result = copy_guest(self, shadow);
        while (result == 0 && await_need(self) == 0)
            result = take_checkpoint(self);
        end = self->current ? PROTECTION_CURRENT : PROTECTION_BROKEN;
    }
    qemu_close_migration(ft->qemu);
    ft_link_close(self->link);
    free(self);
    return end;
}

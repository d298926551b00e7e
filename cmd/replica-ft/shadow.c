#include "cmd/replica-ft/shadow.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/log.h"
#include "cmd/replica-ft/colo.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/gate.h"
#include "cmd/replica-ft/link.h"
#include "cmd/replica-ft/qemu.h"
#include "cmd/replica-ft/status.h"

#define TAKE_OVER_TIMEOUT_MS 60000

struct shadow {
    struct ft *ft;
    struct ft_link *link; /* NULL once the primary is lost; the shadow outlasts that */
    struct id id;
    int view_fd;  /* dead once this view has ended, even if another has begun */
    bool copied;  /* the first migration is over */
    uint64_t osn; /* not zero: QEMU and the view are both at the checkpoint with this OSN */
    uint64_t disk_us;
    struct colo_parser parser;
    struct buffer held; /* the end of the checkpoint that is arriving */
    struct error problem;
};

static void say_no(struct ft_link *link, const struct error *why)
{
    struct bytes text = {(const uint8_t *)why->text, strlen(why->text)};
    ft_link_send(link, (struct ft_message){FT_NO, .data = text});
}

/* QEMU drops a checkpoint of which it has only the pages. */
static void part(struct shadow *self)
{
    if (self->link != NULL && error_is_set(&self->problem))
        say_no(self->link, &self->problem);
    ft_link_close(self->link);
    self->link = NULL;
    if (self->ft->qemu != NULL)
        qemu_close_migration(self->ft->qemu);
    buffer_free(&self->held);
}

static void discard(struct shadow *self)
{
    part(self);
    qemu_end(self->ft);
    if (self->view_fd >= 0) {
        close(self->view_fd);
        ft_ask(self->ft, "standby", json_pack("{sb}", "start", false), NULL, NULL);
    }
    *self = (struct shadow){.ft = self->ft, .view_fd = -1, .problem = self->problem};
}

static int start(struct shadow *self)
{
    struct ft *ft = self->ft;
    struct error *error = &self->problem;
    int result = ft_ask(ft, "standby", json_pack("{sb}", "start", false), NULL, error);
    if (result == 0)
        result = ft_ask(ft, "standby", json_pack("{sb}", "start", true), NULL, error);
    if (result != 0)
        return result;
    ft_refresh(ft);
    self->view_fd = open(ft->directory.view_mount.text, O_PATH | O_CLOEXEC);
    if (self->view_fd < 0)
        return error_set(error, -EIO, "replicad has not mounted the standby view");
    result = qemu_start(ft, QEMU_SHADOW, error);
    return result != 0 ? result : qemu_migrate(ft, true, error);
}

static void answer_caller(struct shadow *self, struct ft_link *caller)
{
    struct ft *ft = self->ft;
    struct ft_message opening;
    struct error refusal = {0};
    if (ft_link_receive(caller, &opening, &refusal) != 0)
        error_wrap(&refusal, 0, "a call was not understood");
    else if (!id_equal(opening.fingerprint, ft->fingerprint))
        error_set(&refusal, 0, "the two nodes differ in QEMU's version or in their commands");
    else if (opening.kind > FT_POWERED_OFF)
        error_set(&refusal, 0, "a call began out of turn");
    else if (opening.kind == FT_INQUIRE && (self->osn == 0 || !id_equal(opening.shadow, self->id)))
        error_set(&refusal, 0, "there is no such shadow");

    if (error_is_set(&refusal)) {
        say_no(caller, &refusal);
    } else if (opening.kind == FT_PROTECT) {
        discard(self);
        self->link = caller;
        self->id = opening.shadow;
        if (start(self) != 0)
            discard(self);
        else
            ft_link_send(caller, (struct ft_message){.kind = FT_YES});
        return;
    } else {
        ft->powered_off = opening.kind == FT_POWERED_OFF;
        ft_link_send(caller, (struct ft_message){.kind = FT_YES});
    }
    ft_link_close(caller);
}

/* Checkpoints */

/* QEMU runs the shadow after each checkpoint, until it is asked for the next. So it is asked at
 * once. In that instant the shadow reaches only the view, and the next checkpoint undoes it. */
static int load(struct shadow *self)
{
    int fd = self->ft->qemu->migration_fd;
    put_u32(&self->held, COLO_REQUEST);
    int result = colo_write(fd, buffer_bytes(&self->held), &self->problem);
    self->held.size = 0;
    self->parser = (struct colo_parser){0};
    static const enum colo_word answers[] = {COLO_RECEIVED, COLO_LOADED, COLO_REPLY};
    for (size_t i = 0; i < ARRAY_SIZE(answers) && result == 0; i++)
        result = colo_expect(fd, answers[i], &self->problem);
    return result;
}

/* Both guests are paused, and all of the checkpoint is on this node. If the view moves, QEMU
 * follows, whatever becomes of the primary. If not, both stay at the checkpoint before. */
static int commit(struct shadow *self)
{
    json_t *reply = NULL;
    uint64_t began_us = ft_now_us();
    int result =
        ft_ask(self->ft, "checkpoint", json_pack("{sb}", "own_view", true), &reply, &self->problem);
    uint64_t osn = (uint64_t)json_number_at(reply, "osn");
    bool definite = json_true_at(reply, "own_view");
    json_decref(reply);
    if (result != 0)
        return error_wrap(&self->problem, result, "the disk's checkpoint has failed");
    self->osn = 0;
    if (!definite)
        return error_set(&self->problem, -ENOTSUP, "replicad is too old; upgrade and restart it");
    self->disk_us = ft_now_us() - began_us;
    ft_link_send(self->link, (struct ft_message){FT_COMMITTED, .number = self->disk_us});
    result = load(self);
    if (result != 0)
        return result;
    self->osn = osn;
    ft_link_send(self->link, (struct ft_message){.kind = FT_LOADED});
    return 0;
}

static int take_memory(struct shadow *self, struct bytes piece)
{
    size_t harmless = piece.size;
    int result = self->copied ? colo_parse(&self->parser, piece, &harmless, &self->problem) : 0;
    if (result == 0)
        result = colo_write(self->ft->qemu->migration_fd, (struct bytes){piece.data, harmless},
                            &self->problem);
    if (result != 0)
        return result;
    put_raw(&self->held, piece.data + harmless, piece.size - harmless);
    ft_link_send(self->link, (struct ft_message){FT_TAKEN, .number = piece.size});
    return self->parser.complete ? commit(self) : 0;
}

static int finish_copy(struct shadow *self)
{
    int fd = self->ft->qemu->migration_fd;
    int result = colo_read_return_path(fd, &self->problem);
    if (result <= 0)
        return result;
    result = colo_say(fd, COLO_REQUEST, &self->problem);
    if (result == 0)
        result = colo_expect(fd, COLO_REPLY, &self->problem);
    if (result == 0)
        ft_link_send(self->link, (struct ft_message){.kind = FT_COPIED});
    self->copied = result == 0;
    return result;
}

/* Does one thing. -EAGAIN if there is none to do. */
static int follow(struct shadow *self)
{
    struct pollfd migration = {.fd = self->ft->qemu->migration_fd, .events = POLLIN};
    if (!self->copied && poll(&migration, 1, 0) > 0)
        return finish_copy(self);
    struct ft_message message;
    int result = ft_link_receive(self->link, &message, &self->problem);
    if (result != 0)
        return result;
    if (message.kind == FT_MEMORY)
        return take_memory(self, message.data);
    if (message.kind != FT_RESUMED)
        return error_set(&self->problem, -EPROTO, "the peer has sent a message out of turn");
    ft_status_count_checkpoint(self->ft, message.number, self->disk_us);
    return 0;
}

/* Taking over */

static int check_claim(struct shadow *self, struct error *error)
{
    struct ft *ft = self->ft;
    struct id named;
    int result = fence_read(ft, &named, error);
    if (result != 0)
        return result;
    if (!id_equal(named, self->id))
        return error_set(error, -ESTALE, "the guest has gone on without it");
    if (ft->directory.view_osn != self->osn || !fence_probe(self->view_fd))
        return error_set(error, -ESTALE, "the standby view has been moved or has ended");
    return 0;
}

static int take_over(struct shadow *self, struct error *error)
{
    struct ft *ft = self->ft;
    part(self);
    /* Nothing may be promoted for a QEMU that could not use it. */
    ft->qemu->qmp.timeout_ms = TAKE_OVER_TIMEOUT_MS;
    int result = qmp_call(&ft->qemu->qmp, "query-status", NULL, NULL, error);
    if (result == 0)
        result = check_claim(self, error);
    if (result == 0)
        result = ft_ask(ft, "promote",
                        json_pack("{sb sb sb}", "from_standby", true, "accept_data_loss", true,
                                  "uncontested", true),
                        NULL, error);
    ft_refresh(ft);
    if (result == 0)
        result = fence_open(ft, error);
    if (result == 0)
        result = fence_name_shadow(ft->fence, (struct id){0}, error);
    if (result == 0)
        result = qemu_reopen_disks(ft, error);
    if (result != 0)
        return result;
    gate_set_mode(ft->gate, GATE_PASS);
    uint64_t deadline_ms = clock_now_ms() + TAKE_OVER_TIMEOUT_MS;
    while ((result = qemu_leave_colo(ft->qemu, error)) == -EAGAIN && clock_now_ms() < deadline_ms)
        ft_wait(ft, -1, 5);
    ft->qemu->qmp.timeout_ms = (int)ft->config.timeout_ms;
    return result;
}

static void report(struct shadow *self)
{
    struct ft *ft = self->ft;
    struct error doubt;
    const char *problem = self->problem.text;
    if (self->link != NULL && self->osn == 0)
        problem = "its memory is being copied to this node";
    else if (ft_check_pair(ft, &doubt) != 0)
        problem = doubt.text;
    else if (self->link != NULL)
        problem = NULL;
    ft_status_set(ft, ft->qemu != NULL ? FT_ROLE_SHADOW : FT_ROLE_NONE, problem);
}

static void step(struct shadow *self)
{
    struct ft *ft = self->ft;
    struct ft_link *caller = ft_link_accept(ft);
    if (caller != NULL)
        answer_caller(self, caller);
    int result = self->link != NULL ? follow(self) : -EAGAIN;
    if (result != 0 && result != -EAGAIN)
        part(self);
    if (ft->qemu != NULL && ft->qemu->qmp.closed) {
        error_set(&self->problem, 0, "the shadow's QEMU has exited");
        discard(self);
    } else if (ft->qemu != NULL && self->link == NULL && self->osn == 0) {
        discard(self);
    }
    report(self);
    ft_wait(ft, self->link != NULL && !self->copied ? ft->qemu->migration_fd : -1,
            result == 0 ? 0 : FT_POLL_MS);
}

bool shadow_run(struct ft *ft)
{
    struct shadow self = {.ft = ft, .view_fd = -1};
    error_set(&self.problem, 0, "the peer has not asked for a shadow");
    while (!ft->directory.serving && !ft->stopping && !ft->powered_off)
        step(&self);
    error_set(&self.problem, 0, ft->directory.serving ? "it has taken over" : "it is stopping");
    if (self.osn != 0 && ft->directory.serving) {
        struct error error;
        if (take_over(&self, &error) == 0) {
            log_info("the shadow continues as the guest");
            close(self.view_fd);
            return true;
        }
        log_warn("the shadow cannot continue: %s", error.text);
    }
    discard(&self);
    fence_close(ft);
    return false;
}

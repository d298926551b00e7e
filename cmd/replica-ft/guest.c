#include "cmd/replica-ft/guest.h"

#include "base/log.h"
#include "cmd/replica-ft/checks.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/gate.h"
#include "cmd/replica-ft/link.h"
#include "cmd/replica-ft/protect.h"
#include "cmd/replica-ft/qemu.h"
#include "cmd/replica-ft/status.h"

#define RETRY_MS 500
/* Each first copy pauses the guest, so attempts that keep failing become rare. */
#define RETRY_MAX_MS 30000
#define LASTING_MS 10000
#define HAND_OVER_TIMEOUT_MS 20000
#define POWER_OFF_TIMEOUT_MS 60000
#define DISK_RETRY_MS 1000

/* Booting */

static bool hand_over_to(struct ft *ft, struct id shadow)
{
    struct error error;
    uint64_t deadline_ms = clock_now_ms() + HAND_OVER_TIMEOUT_MS;
    while (ft_link_ask(ft, FT_INQUIRE, shadow, &error) == 0 && clock_now_ms() < deadline_ms) {
        /* On a secondary the same command would fetch the directory back. */
        ft_refresh(ft);
        if (!ft->directory.serving || ft_ask(ft, "switchover", NULL, NULL, &error) == 0) {
            log_info("the guest is the shadow's to continue");
            return true;
        }
        ft_pause(ft, RETRY_MS);
    }
    log_warn("no shadow continues the guest: %s", error.text);
    return false;
}

int guest_boot(struct ft *ft, struct error *error)
{
    struct id shadow;
    int result = fence_read(ft, &shadow, error);
    bool first = result == -ENOENT;
    if (result != 0 && !first)
        return result == -EPROTONOSUPPORT || result == -EBADMSG ? -EINVAL : result;
    if (id_is_set(shadow) && hand_over_to(ft, shadow))
        return -EAGAIN;
    result = check_disks(ft, error);
    /* Later, a stray file only keeps the guest from being protected. */
    if (result == 0 && first)
        result = check_directory_content(ft, error);
    if (result != 0)
        return result == -ENOENT && first ? -EINVAL : result;

    result = fence_open(ft, error);
    if (result == 0)
        result = fence_name_shadow(ft->fence, (struct id){0}, error);
    /* Until then an unprotected guest on the other node may not know that it has lost. */
    if (result == 0 && !first)
        ft_pause(ft, FENCE_PERMIT_MS * 5 / 4);
    if (result == 0 && (ft->stopping || !ft->directory.serving || fence_is_lost(ft->fence)))
        result = -EAGAIN;
    if (result == 0)
        result = qemu_start(ft, QEMU_GUEST, error);
    if (result != 0) {
        fence_close(ft);
        return result == -EINVAL ? -EIO : result;
    }
    log_info("booting the guest");
    gate_set_mode(ft->gate, GATE_PASS);
    return 0;
}

/* Running */

/* The order matters. While the fence names the shadow, no held packet may leave, and a guest that
 * is paused for a checkpoint may not write: the view might still move. */
static void go_alone(struct ft *ft)
{
    struct error error;
    /* A dying QEMU may close its migration before its monitor, and then the shadow is needed. */
    if (!guest_has_ended(ft))
        qmp_call(&ft->qemu->qmp, "query-status", NULL, NULL, NULL);
    while (!guest_has_ended(ft) && fence_name_shadow(ft->fence, (struct id){0}, &error) != 0) {
        ft_status_set(ft, FT_ROLE_GUEST, error.text);
        ft_wait(ft, -1, FT_POLL_MS);
    }
    if (guest_has_ended(ft))
        return;
    gate_set_mode(ft->gate, GATE_PASS);
    while (!guest_has_ended(ft) && qemu_leave_colo(ft->qemu, &error) != 0)
        ft_wait(ft, -1, 5);
}

/* Returns whether the guest has gone to its shadow. */
static bool protect(struct ft *ft, uint64_t *retry_ms)
{
    struct error error;
    uint64_t began_ms = clock_now_ms();
    enum protection_end end =
        check_directory_content(ft, &error) == 0 ? protect_guest(ft, &error) : PROTECTION_REFUSED;
    ft_status_set(ft, FT_ROLE_GUEST, error.text);
    if (end == PROTECTION_CURRENT && ft->stopping && ft->directory.serving &&
        !guest_has_ended(ft)) {
        if (ft_ask(ft, "switchover", NULL, NULL, &error) == 0)
            return true;
        log_warn("cannot move the guest to the peer: %s", error.text);
    }
    bool futile = end != PROTECTION_REFUSED && clock_now_ms() < began_ms + LASTING_MS;
    *retry_ms = futile || end == PROTECTION_BROKEN ? MIN(2 * *retry_ms, RETRY_MAX_MS) : RETRY_MS;
    if (end != PROTECTION_REFUSED)
        go_alone(ft);
    return false;
}

static void run_until_stopped(struct ft *ft, bool *moved)
{
    uint64_t retry_ms = RETRY_MS, protect_at_ms = 0, resume_at_ms = 0;
    while (!guest_has_ended(ft) && !ft->stopping) {
        struct error problem;
        ft_link_close(ft_link_accept(ft));
        if (ft_check_pair(ft, &problem) != 0) {
            ft_status_set(ft, FT_ROLE_GUEST, problem.text);
            protect_at_ms = 0;
        } else if (clock_now_ms() >= protect_at_ms) {
            *moved = protect(ft, &retry_ms);
            protect_at_ms = clock_now_ms() + retry_ms;
        }
        /* While it is protected, each checkpoint does this. */
        if (ft->qemu->qmp.disk_failed && !*moved && !guest_has_ended(ft) &&
            clock_now_ms() >= resume_at_ms) {
            ft->qemu->qmp.disk_failed = false;
            qmp_post(&ft->qemu->qmp, "cont", NULL);
            resume_at_ms = clock_now_ms() + DISK_RETRY_MS;
        }
        ft_wait(ft, -1, FT_POLL_MS);
    }
}

static void ask_to_power_off(struct ft *ft)
{
    log_info("asking the guest to power off, since no shadow can continue it");
    qmp_post(&ft->qemu->qmp, "system_powerdown", NULL);
    uint64_t deadline_ms = clock_now_ms() + POWER_OFF_TIMEOUT_MS;
    while (!guest_has_ended(ft) && clock_now_ms() < deadline_ms)
        ft_wait(ft, -1, FT_POLL_MS);
}

/* No shadow may bring it back to life, and its last packets may then leave. */
static void note_power_off(struct ft *ft)
{
    struct error error;
    log_info("the guest has powered off");
    ft->powered_off = true;
    int result = fence_name_shadow(ft->fence, (struct id){0}, &error);
    if (result == 0) {
        gate_set_mode(ft->gate, GATE_PASS);
        if (!ft->stopping)
            result = ft_link_ask(ft, FT_POWERED_OFF, (struct id){0}, &error);
    }
    if (result != 0)
        log_warn("the peer does not know that, and would boot it in a failover: %s", error.text);
}

void guest_run(struct ft *ft)
{
    bool moved = false;
    ft_status_set(ft, FT_ROLE_GUEST, "it has no shadow yet");
    run_until_stopped(ft, &moved);
    if (!moved && !guest_has_ended(ft))
        ask_to_power_off(ft);
    if (moved)
        log_info("the guest has moved to the peer");
    else if (ft->qemu->qmp.powered_off)
        note_power_off(ft);
    else if (fence_is_lost(ft->fence))
        log_warn("ending the guest's QEMU: this node no longer serves its disks");
    else
        log_warn("the guest's QEMU has ended");
    qemu_end(ft);
    ft_status_set(ft, FT_ROLE_NONE, "it has ended on this node");
    fence_close(ft);
    ft_refresh(ft);
}

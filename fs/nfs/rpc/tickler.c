#include "fs/nfs/rpc/tickler.h"

#include <netinet/tcp.h>

#include "base/log.h"
#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/rpc/tickle.h"

/* The longest that a Linux client can be told to wait before it sends a call again. */
#define CLIENT_TIMEOUT_MS (600 * 1000)
#define FIRST_SYN_ACK_ROUND 4
#define REPLIES_BEFORE_WARNING 4
/* So that thousands of clients do not hold up the directory's thread. */
#define BATCH_SIZE 32
#define BATCH_GAP_MS 5

/* A client replies to at most two tickles a second, and the first may beat our ARP announcement.
 * The last gap repeats. */
static const unsigned gaps_ms[] = {50, 150, 400, 600, 600, 1000, 1000, 2000};

static struct tickle_target *target_of(struct list *link)
{
    return container_of(link, struct tickle_target, link);
}

static uint64_t now_ms(const struct tickler *tickler)
{
    return host_now_ms(loop_host(tickler->loop));
}

static void wake_by(struct tickler *tickler, uint64_t due_ms)
{
    if (tickler->due_ms != 0 && tickler->due_ms <= due_ms)
        return;
    tickler->due_ms = due_ms;
    loop_timer_start(tickler->loop, &tickler->timer, due_ms - MIN(due_ms, now_ms(tickler)));
}

static void end(struct tickler *tickler, struct tickle_target *target)
{
    tickler_remove(target);
    tickler->ended(tickler);
}

static void warn_of_firewall(struct tickler *tickler, const struct ends *ends, const char *finding)
{
    char client[NET_TEXT_SIZE];
    if (tickler->told_of_firewall)
        return;
    tickler->told_of_firewall = true;
    log_warn("cannot wake the NFS client at %s, so it may pause for a minute: %s. Accept all "
             "outgoing TCP from port %u, before any rule on connection state",
             address_format_host(&ends->peer, client), finding, address_port(&ends->local));
}

static void note_outcome(struct tickler *tickler, const struct ends *ends, int result)
{
    if (result == -EPERM)
        warn_of_firewall(tickler, ends, "this node's firewall drops what we send it");
    if (result == -EACCES && !tickler->told_of_privilege) {
        log_warn("cannot tickle NFS clients without CAP_NET_RAW: they may pause for a minute");
        tickler->told_of_privilege = true;
    }
}

/* Our kernel resets a client at its first reply, so a second means that this did not work. */
static void on_reply(struct tickler *tickler, struct tickle_target *target, uint32_t acknowledged)
{
    target->replied = true;
    if (++target->replied_rounds == 1)
        return;
    if (rpc_is_connected(tickler->server, &target->ends)) {
        end(tickler, target); /* it is back from the same port, and has yet to call us */
        return;
    }
    note_outcome(tickler, &target->ends, tickle_send_reset(&target->ends, acknowledged));
    if (target->replied_rounds == REPLIES_BEFORE_WARNING)
        warn_of_firewall(tickler, &target->ends,
                         "it replies, but a firewall here or on the way drops our resets");
}

static void on_segment(struct tickler *tickler, const struct captured_segment *segment)
{
    list_each (link, &tickler->targets) {
        struct tickle_target *target = target_of(link);
        if (!ends_same(&target->ends, &segment->ends))
            continue;
        if (segment->flags & TH_SYN)
            end(tickler, target);
        else if (segment->flags & TH_RST)
            target->refused = true;
        else if (!target->replied)
            on_reply(tickler, target, segment->acknowledged);
        return;
    }
}

static void on_ipv4(struct capture *capture, const struct captured_segment *segment)
{
    on_segment(container_of(capture, struct tickler, ipv4), segment);
}

static void on_ipv6(struct capture *capture, const struct captured_segment *segment)
{
    on_segment(container_of(capture, struct tickler, ipv6), segment);
}

static void capture_latest(struct tickler *tickler)
{
    const struct ends *latest[CAPTURE_CONNECTIONS_MAX];
    size_t count = 0;
    for (struct list *link = tickler->targets.prev;
         link != &tickler->targets && count < ARRAY_SIZE(latest); link = link->prev)
        latest[count++] = &target_of(link)->ends;
    capture_set(&tickler->ipv4, latest, count);
    capture_set(&tickler->ipv6, latest, count);
}

static void run_round(struct tickler *tickler, struct tickle_target *target)
{
    ASSERT(target->active);
    /* Many firewalls drop an unasked SYN-ACK on its way out, and do no harm by that. */
    if (target->round >= FIRST_SYN_ACK_ROUND && target->round % 2 == 0)
        tickle_send_syn_ack(&target->ends);
    else
        note_outcome(tickler, &target->ends, tickle_send_acks(&target->ends));
    target->replied = target->refused = false;
    target->due_ms = now_ms(tickler) + gaps_ms[MIN(target->round, ARRAY_SIZE(gaps_ms) - 1)];
    target->round++;
}

static void on_timer(struct timer *timer)
{
    struct tickler *tickler = container_of(timer, struct tickler, timer);
    struct tickle_target *batch[BATCH_SIZE];
    size_t count = 0;
    uint64_t start_ms = now_ms(tickler);
    tickler->due_ms = 0;
    list_each (link, &tickler->targets) {
        struct tickle_target *target = target_of(link);
        if (target->due_ms > start_ms)
            continue;
        /* A client's firewall may refuse some tickles while the client replies to another. */
        if ((target->refused && !target->replied) || start_ms >= target->end_ms)
            end(tickler, target);
        else if (count < ARRAY_SIZE(batch))
            batch[count++] = target;
    }
    for (size_t i = 0; i < count; i++) {
        list_remove(&batch[i]->link);
        list_append(&tickler->targets, &batch[i]->link);
    }
    capture_latest(tickler);
    for (size_t i = 0; i < count; i++)
        run_round(tickler, batch[i]);
    uint64_t earliest_ms = now_ms(tickler) + BATCH_GAP_MS;
    list_each (link, &tickler->targets)
        wake_by(tickler, MAX(target_of(link)->due_ms, earliest_ms));
}

void tickler_add(struct tickler *tickler, struct tickle_target *target, uint64_t delay_ms)
{
    tickler_remove(target);
    uint64_t due_ms = now_ms(tickler) + delay_ms;
    *target = (struct tickle_target){target->ends, .active = true, .due_ms = due_ms,
                                     .end_ms = due_ms + CLIENT_TIMEOUT_MS};
    list_append(&tickler->targets, &target->link);
    wake_by(tickler, due_ms);
}

void tickler_remove(struct tickle_target *target)
{
    if (target->active)
        list_remove(&target->link);
    target->active = false;
}

void tickler_start(struct tickler *tickler, struct loop *loop, struct rpc_server *server,
                   void (*ended)(struct tickler *tickler))
{
    *tickler = (struct tickler){
        .loop = loop,
        .server = server,
        .ended = ended,
        .timer.fire = on_timer,
        .ipv4 = {.loop = loop, .family = AF_INET, .seen = on_ipv4},
        .ipv6 = {.loop = loop, .family = AF_INET6, .seen = on_ipv6},
    };
    list_init(&tickler->targets);
}

void tickler_stop(struct tickler *tickler)
{
    loop_timer_stop(tickler->loop, &tickler->timer);
    list_each (link, &tickler->targets)
        tickler_remove(target_of(link));
    capture_latest(tickler);
}

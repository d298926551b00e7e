#include "cmd/replicad/peer/probe.h"

#include "quorum/witness_client.h"

#define CONNECT_TIMEOUT_MS 3000
#define PROBE_TIMEOUT_MS 6000

struct probe {
    struct loop *loop;
    struct timer deadline;
    const char *address;
    int result;
    struct error *error;

    struct channel *channel;
    struct connect_request connect_request;
    struct connect_answer *answer;
    uint64_t sent_us, answered_us;
};

static void finish(struct probe *probe, int result)
{
    probe->result = result;
    if (probe->channel != NULL)
        channel_close(probe->channel);
    probe->channel = NULL;
    loop_timer_stop(probe->loop, &probe->deadline);
    loop_stop(probe->loop);
}

/* A probe's timeout is a fault to mend, not a refusal, so it does not come back as -ETIMEDOUT. */
static void on_failed(void *context, int code, const struct error *error)
{
    struct probe *probe = context;
    *probe->error = *error;
    finish(probe, code == -ETIMEDOUT ? -EHOSTUNREACH : code);
}

static void on_deadline(struct timer *timer)
{
    struct probe *probe = container_of(timer, struct probe, deadline);
    finish(probe, error_set(probe->error, -EHOSTUNREACH, "%s does not answer", probe->address));
}

static void run(struct probe *probe)
{
    probe->deadline.fire = on_deadline;
    loop_timer_start(probe->loop, &probe->deadline, PROBE_TIMEOUT_MS);
    loop_run(probe->loop);
}

static uint64_t now_us(const struct probe *probe)
{
    struct host *host = loop_host(probe->loop);
    return host->now_us(host);
}

static void on_opened(void *context, struct channel *channel)
{
    struct probe *probe = context;
    probe->sent_us = now_us(probe);
    connect_request_send(channel, &probe->connect_request);
}

static void on_answer(void *context, struct channel *channel, struct bytes message)
{
    (void)channel;
    struct probe *probe = context;
    probe->answered_us = now_us(probe);
    answer_decode(message, probe->answer);
    finish(probe, 0);
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    (void)channel;
    on_failed(context, code, error);
}

static int ask_peer(struct directory *directory, struct probe *probe)
{
    int result = loop_new(&probe->loop, probe->error);
    if (result != 0)
        return result;
    struct channel_handler handler = {probe, on_opened, on_answer, on_closed};
    probe->channel = channel_dial(probe->loop, directory->node->keyring, SERVICE_NODE,
                                  probe->address, CONNECT_TIMEOUT_MS, &handler);
    run(probe);
    loop_free(probe->loop);
    return probe->result;
}

int probe_peer(struct directory *directory, const struct replica_status *status,
               const char *address, const char *cluster_ip, struct connect_answer *answer,
               uint64_t *round_trip_us, struct error *error)
{
    struct probe probe = {.address = address,
                          .error = error,
                          .connect_request = link_connect_request(directory, status, PURPOSE_PROBE),
                          .answer = answer};
    text_copy(probe.connect_request.cluster_ip, sizeof(probe.connect_request.cluster_ip),
              cluster_ip);
    int result = ask_peer(directory, &probe);
    if (round_trip_us != NULL)
        *round_trip_us = probe.answered_us - probe.sent_us;
    return result;
}

int probe_mount_users(struct directory *directory, const struct replica_status *status,
                      struct mount_users *users, struct error *error)
{
    if ((status->peer.features & FEATURE_SITE) == 0)
        return error_set(error, -EOPNOTSUPP, "node %s runs an older version", status->peer.name);
    struct connect_answer answer = {0};
    struct probe probe = {.address = status->peer.address,
                          .error = error,
                          .connect_request = link_connect_request(directory, status, PURPOSE_PROBE),
                          .answer = &answer};
    probe.connect_request.asks_users = true;
    int result = ask_peer(directory, &probe);
    if (result == 0 && answer.verdict != VERDICT_ACCEPTED)
        result = error_set(error, -EBUSY, "%s", answer.cause.text);
    *users = answer.users;
    return result;
}

static void on_replied(void *probe, const struct witness_reply *reply)
{
    (void)reply;
    finish(probe, 0);
}

int probe_witness(struct node *node, const char *address, struct id directory, struct error *error)
{
    struct probe probe = {.address = address, .error = error};
    int result = loop_new(&probe.loop, error);
    if (result != 0)
        return result;
    struct witness_client_config config = {.loop = probe.loop,
                                           .keyring = node->keyring,
                                           .address = address,
                                           .context = &probe,
                                           .replied = on_replied,
                                           .failed = on_failed};
    struct witness_client *client;
    probe.result = witness_client_new(&config, &client, error);
    if (probe.result == 0) {
        witness_client_ask(client, &(struct witness_request){.serial = 1, .directory = directory});
        run(&probe);
        witness_client_free(client);
    }
    loop_free(probe.loop);
    return probe.result;
}

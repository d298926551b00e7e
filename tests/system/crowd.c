/* Opens authenticated connections and says nothing on them. It prints a line when all have been
 * opened, and one with its age in milliseconds when any is closed. It ends with the last. */
#include <stdio.h>
#include <stdlib.h>

#include "base/channel.h"

#define DIALS_AT_ONCE (LISTENER_PENDING_MAX / 2)
#define LIFE_MS 120000

static struct loop *loop;
static struct keyring *keyring;
static enum channel_service service;
static const char *address;
static size_t wanted, dialed, opened, closed;
static uint64_t *dialed_ms;

static void dial_next(void);

static void on_opened(void *context, struct channel *channel)
{
    (void)context, (void)channel;
    if (++opened == wanted)
        printf("opened\n");
    dial_next();
}

static void on_closed(void *since_ms, struct channel *channel, int code, const struct error *error)
{
    (void)channel;
    if (code != -ECONNRESET)
        fprintf(stderr, "crowd: %s\n", error->text);
    printf("closed %zu\n", (size_t)(host_now_ms(loop_host(loop)) - *(uint64_t *)since_ms));
    if (++closed == wanted)
        loop_stop(loop);
}

static void dial_next(void)
{
    if (dialed == wanted)
        return;
    dialed_ms[dialed] = host_now_ms(loop_host(loop));
    channel_dial(loop, keyring, service, address, LIFE_MS,
                 &(struct channel_handler){&dialed_ms[dialed++], on_opened, NULL, on_closed});
}

static void on_old_age(struct timer *timer)
{
    (void)timer;
    _Exit(1);
}

int main(int count, char **words)
{
    if (count != 5) {
        fprintf(stderr, "usage: crowd KEY replicad|replica-witness ADDRESS COUNT\n");
        return 2;
    }
    service = strcmp(words[2], "replicad") == 0 ? SERVICE_NODE : SERVICE_WITNESS;
    address = words[3];
    wanted = strtoul(words[4], NULL, 10);
    struct error error;
    if (loop_new(&loop, &error) != 0 ||
        keyring_open(words[1], SERVICE_NODE, &keyring, &error) != 0) {
        fprintf(stderr, "crowd: %s\n", error.text);
        return 1;
    }
    setlinebuf(stdout);
    dialed_ms = xzalloc(wanted * sizeof(*dialed_ms));
    struct timer life = {.fire = on_old_age};
    loop_timer_start(loop, &life, LIFE_MS);
    for (unsigned i = 0; i < DIALS_AT_ONCE; i++)
        dial_next();
    loop_run(loop);
    loop_timer_stop(loop, &life);
    loop_free(loop);
    keyring_free(keyring);
    free(dialed_ms);
    return 0;
}

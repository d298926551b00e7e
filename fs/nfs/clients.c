#include "fs/nfs/clients.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/nfs/node.h"
#include "fs/nfs/tickle.h"

/* A note's key is the prefix, and the address and the port of each end. Its value is a version. */
#define NOTE_PREFIX 'C'
#define NOTE_VERSION 1
#define CLIENTS_MAX 4096
#define NOTES_PER_CHANGE 256
#define SWEEP_MS 10000

/* A client answers at most two tickles a second, and the first may beat our ARP announcement. */
static const unsigned tickle_gaps_ms[] = {50, 150, 400, 600, 1000, 2000, 4000};

struct client {
    struct ends ends;
    unsigned connection_count;
    bool inherited; /* it was connected before we began to serve, and has not come back */
    bool noted;
    struct list link;
};

static struct client *client_of(struct list *link)
{
    return container_of(link, struct client, link);
}

static struct client *find(struct clients *clients, const struct ends *ends)
{
    list_each (link, &clients->all) {
        struct client *client = client_of(link);
        if (address_same(&client->ends.peer, &ends->peer) &&
            address_same(&client->ends.local, &ends->local))
            return client;
    }
    return NULL;
}

static struct client *add(struct clients *clients, const struct ends *ends)
{
    struct client *client = xzalloc(sizeof(*client));
    client->ends = *ends;
    list_append(&clients->all, &client->link);
    clients->count++;
    return client;
}

static void put_address(struct buffer *key, const union address *address)
{
    put_bytes(key, address_bytes(address));
    put_u16(key, address_port(address));
}

static void get_address(struct reader *key, union address *address)
{
    struct bytes host = get_bytes(key);
    *address = (union address){.v6 = {0}};
    address->any.sa_family = host.size == 4 ? AF_INET : AF_INET6;
    if (host.size == 4)
        memcpy(&address->v4.sin_addr, host.data, host.size);
    else if (host.size == 16)
        memcpy(&address->v6.sin6_addr, host.data, host.size);
    else
        key->failed = true;
    address_set_port(address, get_u16(key));
}

static void put_note(struct buffer *notes, const struct ends *ends, bool present)
{
    static const uint8_t version = NOTE_VERSION;
    struct buffer key = {0};
    put_u8(&key, NOTE_PREFIX);
    put_address(&key, &ends->local);
    put_address(&key, &ends->peer);
    put_bytes(notes, buffer_bytes(&key));
    put_bytes(notes, (struct bytes){&version, present ? 1 : 0});
    buffer_free(&key);
}

static void submit(struct clients *clients)
{
    clients->busy = true;
    clients->request.caller.permitted = true;
    clients->request.data = buffer_bytes(&clients->notes);
    clients->fs->submit(clients->fs, &clients->request);
}

static void write_notes(struct clients *clients);

/* A note that could not be written costs a client a longer pause and no more: no second try. */
static void on_written(struct fs_request *request)
{
    struct clients *clients = container_of(request, struct clients, request);
    clients->busy = false;
    write_notes(clients);
}

static void write_notes(struct clients *clients)
{
    if (clients->busy)
        return;
    unsigned count = 0;
    bool tickling = clients->tickle.due_us != 0;
    clients->notes.size = 0;
    list_each (link, &clients->all) {
        struct client *client = client_of(link);
        if (count == NOTES_PER_CHANGE)
            break;
        if (client->connection_count > 0 && !client->noted) {
            put_note(&clients->notes, &client->ends, true);
            client->noted = true;
            count++;
        } else if (client->connection_count == 0 && clients->sweep_due &&
                   !(client->inherited && tickling)) {
            put_note(&clients->notes, &client->ends, false);
            list_remove(link);
            free(client);
            clients->count--;
            count++;
        }
    }
    if (count < NOTES_PER_CHANGE)
        clients->sweep_due = false;
    if (count == 0)
        return;
    clients->request = (struct fs_request){.op = FS_SET_NOTES, .done = on_written};
    submit(clients);
}

static void on_sweep(struct timer *timer)
{
    struct clients *clients = container_of(timer, struct clients, sweep);
    clients->sweep_due = true;
    write_notes(clients);
}

static void sweep_later(struct clients *clients)
{
    if (clients->sweep.due_us == 0)
        loop_timer_start(clients->loop, &clients->sweep, SWEEP_MS);
}

void clients_update(struct clients *clients, const struct ends *ends, bool connected)
{
    struct client *client = find(clients, ends);
    if (!connected) {
        if (client != NULL && client->connection_count > 0)
            client->connection_count--;
        sweep_later(clients);
        return;
    }
    if (client == NULL && clients->count >= CLIENTS_MAX)
        return;
    if (client == NULL)
        client = add(clients, ends);
    client->connection_count++;
    client->inherited = false;
    write_notes(clients);
}

static void on_tickle(struct timer *timer)
{
    struct clients *clients = container_of(timer, struct clients, tickle);
    list_each (link, &clients->all) {
        struct client *client = client_of(link);
        int result = client->inherited ? tickle_send(&client->ends) : 0;
        if (result == -EPERM && !clients->told_of_failure) {
            log_warn("cannot tickle NFS clients without CAP_NET_RAW: they may pause for a minute");
            clients->told_of_failure = true;
        }
    }
    if (clients->tickle_round < ARRAY_SIZE(tickle_gaps_ms))
        loop_timer_start(clients->loop, timer, tickle_gaps_ms[clients->tickle_round++]);
    else
        sweep_later(clients);
}

void clients_tickle(struct clients *clients)
{
    clients->tickle_round = 0;
    on_tickle(&clients->tickle);
}

static bool on_note(struct fs_request *request, struct bytes key, struct bytes value)
{
    struct clients *clients = container_of(request, struct clients, request);
    struct reader reader = reader_of(key);
    struct ends ends;
    get_u8(&reader);
    get_address(&reader, &ends.local);
    get_address(&reader, &ends.peer);
    if (reader_done(&reader) && value.size > 0 && value.data[0] == NOTE_VERSION &&
        find(clients, &ends) == NULL) {
        struct client *client = add(clients, &ends);
        client->inherited = client->noted = true;
    }
    return true;
}

static void on_loaded(struct fs_request *request)
{
    struct clients *clients = container_of(request, struct clients, request);
    if (request->result == 0)
        clients_tickle(clients);
    on_written(request);
}

void clients_start(struct clients *clients, struct loop *loop, struct fs *fs)
{
    *clients = (struct clients){
        .loop = loop,
        .fs = fs,
        .tickle.fire = on_tickle,
        .sweep.fire = on_sweep,
        .request = {.op = FS_NOTES, .note = on_note, .done = on_loaded},
    };
    list_init(&clients->all);
    put_u8(&clients->notes, NOTE_PREFIX);
    submit(clients);
}

void clients_stop(struct clients *clients)
{
    ASSERT(!clients->busy);
    loop_timer_stop(clients->loop, &clients->tickle);
    loop_timer_stop(clients->loop, &clients->sweep);
    list_each (link, &clients->all)
        free(client_of(link));
    buffer_free(&clients->notes);
}

#include "fs/nfs/rpc/clients.h"

#include <stdlib.h>

/* A note's key is the prefix, and the address and the port of each end. Its value is a version. */
#define NOTE_PREFIX 'C'
#define NOTE_VERSION 1
#define CLIENTS_MAX 4096
#define NOTES_PER_CHANGE 256
#define SWEEP_MS 10000
#define RETRY_MS 1000
#define RECONNECT_MS 1000 /* a client that saw its connection end is usually back by then */

enum note_state {
    NOTE_MISSING,
    NOTE_WRITING,
    NOTE_WRITTEN,
};

struct known_client {
    struct tickle_target target; /* active only while there is no connection */
    unsigned connection_count;
    enum note_state note;
    struct list link;
};

static struct known_client *client_of(struct list *link)
{
    return container_of(link, struct known_client, link);
}

static struct known_client *find(struct clients *clients, const struct ends *ends)
{
    list_each (link, &clients->all) {
        struct known_client *client = client_of(link);
        if (ends_same(&client->target.ends, ends))
            return client;
    }
    return NULL;
}

static struct known_client *add(struct clients *clients, const struct ends *ends)
{
    struct known_client *client = xzalloc(sizeof(*client));
    client->target.ends = *ends;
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
    ASSERT(!clients->busy);
    clients->busy = true;
    clients->request.caller.permitted = true;
    clients->request.data = buffer_bytes(&clients->notes);
    clients->fs->submit(clients->fs, &clients->request);
}

static void write_notes(struct clients *clients);

/* A note that could not be deleted costs the next primary a tickle: no second try for those. */
static void on_done(struct fs_request *request)
{
    struct clients *clients = container_of(request, struct clients, request);
    clients->busy = false;
    list_each (link, &clients->all) {
        if (client_of(link)->note == NOTE_WRITING)
            client_of(link)->note = request->result == 0 ? NOTE_WRITTEN : NOTE_MISSING;
    }
    if (request->result != 0) {
        loop_timer_start(clients->loop, &clients->retry, RETRY_MS);
        return;
    }
    clients->loaded = true;
    write_notes(clients);
}

static void write_notes(struct clients *clients)
{
    if (clients->busy || !clients->loaded)
        return;
    unsigned count = 0;
    clients->notes.size = 0;
    list_each (link, &clients->all) {
        struct known_client *client = client_of(link);
        /* A tickle could end a connection that is in use. */
        ASSERT(client->connection_count == 0 || !client->target.active);
        bool wanted = client->connection_count > 0 || client->target.active;
        if (count == NOTES_PER_CHANGE)
            break;
        if (wanted && client->note == NOTE_MISSING) {
            put_note(&clients->notes, &client->target.ends, true);
            client->note = NOTE_WRITING;
            count++;
        } else if (!wanted && clients->sweep_due) {
            put_note(&clients->notes, &client->target.ends, false);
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
    clients->request = (struct fs_request){.op = FS_SET_NOTES, .done = on_done};
    submit(clients);
}

static void on_sweep(struct timer *timer)
{
    struct clients *clients = container_of(timer, struct clients, sweep);
    clients->sweep_due = true;
    write_notes(clients);
}

static void on_tickled(struct tickler *tickler)
{
    struct clients *clients = container_of(tickler, struct clients, tickler);
    if (clients->sweep.due_us == 0)
        loop_timer_start(clients->loop, &clients->sweep, SWEEP_MS);
}

/* Connections that have ended must not keep live ones off the list: the oldest give way. */
static void make_room(struct clients *clients)
{
    size_t excess = clients->count - MIN(clients->count, CLIENTS_MAX - NOTES_PER_CHANGE);
    list_each (link, &clients->all) {
        if (excess > 0 && client_of(link)->connection_count == 0) {
            tickler_remove(&client_of(link)->target);
            excess--;
        }
    }
    clients->sweep_due = true;
}

void clients_update(struct clients *clients, const struct ends *ends, bool connected)
{
    struct known_client *client = find(clients, ends);
    if (!connected) {
        if (client != NULL && client->connection_count > 0 && --client->connection_count == 0)
            tickler_add(&clients->tickler, &client->target, RECONNECT_MS);
        return;
    }
    if (client == NULL && clients->count >= CLIENTS_MAX - NOTES_PER_CHANGE / 2)
        make_room(clients);
    if (client == NULL && clients->count < CLIENTS_MAX)
        client = add(clients, ends);
    if (client != NULL) {
        client->connection_count++;
        tickler_remove(&client->target);
    }
    write_notes(clients);
}

void clients_each_open(const struct clients *clients,
                       void (*visit)(void *context, const union address *peer), void *context)
{
    list_each (link, &clients->all) {
        if (client_of(link)->connection_count > 0)
            visit(context, &client_of(link)->target.ends.peer);
    }
}

void clients_tickle(struct clients *clients)
{
    list_each (link, &clients->all) {
        if (client_of(link)->target.active)
            tickler_add(&clients->tickler, &client_of(link)->target, 0);
    }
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
        ends.local.any.sa_family == ends.peer.any.sa_family && find(clients, &ends) == NULL) {
        struct known_client *client = add(clients, &ends);
        client->note = NOTE_WRITTEN;
        tickler_add(&clients->tickler, &client->target, 0);
    }
    return true;
}

static void load(struct clients *clients)
{
    clients->request = (struct fs_request){.op = FS_NOTES, .note = on_note, .done = on_done};
    clients->notes.size = 0;
    put_u8(&clients->notes, NOTE_PREFIX);
    submit(clients);
}

static void on_retry(struct timer *timer)
{
    struct clients *clients = container_of(timer, struct clients, retry);
    if (clients->loaded)
        write_notes(clients);
    else
        load(clients);
}

void clients_start(struct clients *clients, struct loop *loop, struct fs *fs,
                   struct rpc_server *server)
{
    *clients =
        (struct clients){.loop = loop, .fs = fs, .sweep.fire = on_sweep, .retry.fire = on_retry};
    list_init(&clients->all);
    tickler_start(&clients->tickler, loop, server, on_tickled);
    load(clients);
}

void clients_stop(struct clients *clients)
{
    ASSERT(!clients->busy);
    tickler_stop(&clients->tickler);
    loop_timer_stop(clients->loop, &clients->sweep);
    loop_timer_stop(clients->loop, &clients->retry);
    list_each (link, &clients->all)
        free(client_of(link));
    buffer_free(&clients->notes);
}

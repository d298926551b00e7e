#include "fs/nfs/v4/registry.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/nfs/v4/holders.h"

#define TICK_MS UINT64_C(500)
/* A renewal that was sent in time may be on its way. */
#define LEASE_MARGIN_MS 1000
#define CACHED_BYTES_MAX (64 * MIB)

static struct nfs4_client *client_of(struct list *link)
{
    return container_of(link, struct nfs4_client, link);
}

static struct nfs4_session *session_of(struct list *link)
{
    return container_of(link, struct nfs4_session, link);
}

static size_t visit_count(const struct nfs4_client *client)
{
    return client->visits.size / sizeof(struct visit);
}

static struct visit *visit_at(const struct nfs4_client *client, size_t index)
{
    return (struct visit *)client->visits.data + index;
}

static struct visit *find_visit(const struct nfs4_client *client, uint64_t export_serial)
{
    for (size_t i = 0; i < visit_count(client); i++) {
        if (visit_at(client, i)->export_serial == export_serial)
            return visit_at(client, i);
    }
    return NULL;
}

struct visit *client_visit(struct nfs4_client *client, uint64_t export_serial)
{
    if (find_visit(client, export_serial) == NULL)
        put_raw(&client->visits, &(struct visit){export_serial, false}, sizeof(struct visit));
    return find_visit(client, export_serial);
}

bool client_has_state(const struct nfs4_client *client)
{
    for (size_t i = 0; i < visit_count(client); i++) {
        if (visit_at(client, i)->has_state)
            return true;
    }
    return false;
}

static void dismiss(struct v4_server *registry, const struct nfs4_client *client, struct id session)
{
    for (size_t i = 0; i < visit_count(client); i++) {
        struct nfs_export *export =
            server_find_export(registry->server, visit_at(client, i)->export_serial);
        if (export != NULL)
            holders_dismiss(export, client->identity.id, session);
    }
}

/* Sessions */

static struct list *bucket_of(struct v4_server *registry, struct id id)
{
    return &registry->sessions[load_be64(id.bytes + 8) % REGISTRY_BUCKETS];
}

struct nfs4_session *session_new(struct v4_server *registry, struct nfs4_client *client,
                                 const struct session_identity *identity)
{
    if (client->session_count == SESSIONS_PER_CLIENT_MAX ||
        registry->session_count >= NFS4_SESSIONS_MAX)
        return NULL;
    struct nfs4_session *session =
        xzalloc(sizeof(*session) + identity->limits.slots * sizeof(struct slot));
    session->identity = *identity;
    session->client = client;
    for (uint32_t i = 0; i < identity->limits.slots; i++)
        session->slots[i].known = true;
    list_append(&client->sessions, &session->link);
    list_append(bucket_of(registry, identity->id), &session->in_bucket);
    client->session_count++;
    registry->session_count++;
    return session;
}

struct nfs4_session *session_find(struct v4_server *registry, struct id id)
{
    list_each (link, bucket_of(registry, id)) {
        struct nfs4_session *session = container_of(link, struct nfs4_session, in_bucket);
        if (id_equal(session->identity.id, id))
            return session;
    }
    return NULL;
}

void slot_keep(struct v4_server *registry, struct slot *slot, struct bytes reply)
{
    registry->cached_bytes -= slot->reply.capacity;
    slot->reply.size = 0;
    if (reply.size > 0 && reply.size <= CACHED_REPLY_MAX &&
        registry->cached_bytes < CACHED_BYTES_MAX)
        put_raw(&slot->reply, reply.data, reply.size);
    registry->cached_bytes += slot->reply.capacity;
}

static void free_session_if_unused(struct v4_server *registry, struct nfs4_session *session)
{
    if (!session->dead || session->running_count > 0)
        return;
    for (uint32_t i = 0; i < session->identity.limits.slots; i++) {
        registry->cached_bytes -= session->slots[i].reply.capacity;
        buffer_free(&session->slots[i].reply);
    }
    registry->session_count--;
    free(session);
}

static void remove_session(struct v4_server *registry, struct nfs4_session *session)
{
    list_remove(&session->link);
    list_remove(&session->in_bucket);
    session->client->session_count--;
    session->dead = true;
    free_session_if_unused(registry, session);
}

void session_destroy(struct v4_server *registry, struct nfs4_session *session)
{
    dismiss(registry, session->client, session->identity.id);
    remove_session(registry, session);
}

bool session_is_bound(const struct nfs4_session *session, const struct ends *ends)
{
    for (size_t i = 0; i < MIN(session->bound_count, BOUND_CONNECTIONS_MAX); i++) {
        if (ends_same(&session->bound[i], ends))
            return true;
    }
    return false;
}

void session_bind(struct nfs4_session *session, const struct ends *ends)
{
    if (!session_is_bound(session, ends))
        session->bound[session->bound_count++ % BOUND_CONNECTIONS_MAX] = *ends;
}

/* Clients */

static void free_client_if_unused(struct nfs4_client *client)
{
    if (!client->dead || client->running_count > 0)
        return;
    buffer_free(&client->created);
    buffer_free(&client->visits);
    free(client);
}

void session_hold(struct nfs4_session *session)
{
    session->running_count++;
    session->client->running_count++;
}

void session_release(struct v4_server *registry, struct nfs4_session *session)
{
    struct nfs4_client *client = session->client;
    ASSERT(session->running_count > 0 && client->running_count > 0);
    session->running_count--;
    client->running_count--;
    free_session_if_unused(registry, session);
    free_client_if_unused(client);
}

static struct nfs4_client *add_client(struct v4_server *registry,
                                      const struct client_identity *identity)
{
    struct nfs4_client *client = xzalloc(sizeof(*client));
    client->identity = *identity;
    list_init(&client->sessions);
    list_append(&registry->clients, &client->link);
    registry->client_count++;
    if (registry->tick.due_us == 0) {
        registry->ticked_ms = host_now_ms(loop_host(registry->server->rpc.loop));
        loop_timer_start(registry->server->rpc.loop, &registry->tick, TICK_MS);
    }
    return client;
}

/* Those that never made a session must not keep out one that would. */
struct nfs4_client *client_new(struct v4_server *registry, const struct client_identity *identity)
{
    list_each (link, &registry->clients) {
        if (registry->client_count < NFS4_CLIENTS_MAX)
            break;
        if (!client_of(link)->confirmed)
            client_destroy(registry, client_of(link));
    }
    return registry->client_count < NFS4_CLIENTS_MAX ? add_client(registry, identity) : NULL;
}

struct nfs4_client *client_find(struct v4_server *registry, uint64_t id)
{
    list_each (link, &registry->clients) {
        if (client_of(link)->identity.id == id)
            return client_of(link);
    }
    return NULL;
}

void client_destroy(struct v4_server *registry, struct nfs4_client *client)
{
    dismiss(registry, client, (struct id){0});
    list_each (link, &client->sessions)
        remove_session(registry, session_of(link));
    list_remove(&client->link);
    registry->client_count--;
    client->dead = true;
    free_client_if_unused(client);
}

/* Leases */

static bool is_address_of(const struct declaration *declaration, const union address *address)
{
    const union address *own = declaration->export != NULL ? &declaration->export->offer.address
                                                           : &declaration->outlook.address;
    return own->any.sa_family == address->any.sa_family && address_same_host(own, address);
}

/* A cluster IP is as reachable as its directory, and another address as the best of those that the
 * client uses. A cluster IP that stays away must not keep a dead host's locks here for ever. */
static bool can_renew(struct v4_server *registry, const struct nfs4_client *client)
{
    struct cidr used;
    bool known = cidr_parse(client->identity.server, &used, NULL) == 0;
    bool any_reachable = false, any_unreachable = false;
    list_each (link, &registry->server->declarations) {
        const struct declaration *declaration = container_of(link, struct declaration, link);
        const struct nfs_export *export = declaration->export;
        if (known && is_address_of(declaration, &used.address))
            return export != NULL ? !export->offer.unreachable : declaration->outlook.stays_away;
        if (export != NULL && find_visit(client, export->serial) != NULL) {
            any_reachable |= !export->offer.unreachable;
            any_unreachable |= export->offer.unreachable;
        }
    }
    return any_reachable || !any_unreachable;
}

static void on_tick(struct timer *timer)
{
    struct v4_server *registry = container_of(timer, struct v4_server, tick);
    struct loop *loop = registry->server->rpc.loop;
    uint64_t now_ms = host_now_ms(loop_host(loop));
    /* After a longer gap it was this node that stood still. */
    uint64_t elapsed_ms = MIN(now_ms - registry->ticked_ms, 2 * TICK_MS);
    registry->ticked_ms = now_ms;
    list_each (link, &registry->clients) {
        struct nfs4_client *client = client_of(link);
        bool runs = client->running_count == 0 && can_renew(registry, client);
        client->idle_ms = runs ? client->idle_ms + elapsed_ms : 0;
        if (client->idle_ms <= client->identity.lease_ms + LEASE_MARGIN_MS)
            continue;
        if (client_has_state(client))
            log_info("freed the opens and locks of NFS client %s (%s), whose lease has run out",
                     client->identity.name, client->identity.address);
        client_destroy(registry, client);
    }
    if (registry->client_count > 0)
        loop_timer_start(loop, timer, TICK_MS);
}

/* Moving between nodes */

static void doubt_slots(struct nfs4_session *session)
{
    session->inherited = true;
    for (uint32_t i = 0; i < session->identity.limits.slots; i++)
        session->slots[i].known = false;
}

void registry_adopt(struct v4_server *registry, const struct nfs_export *export,
                    const struct client_record *record, bool has_state)
{
    struct nfs4_client *client = client_find(registry, record->client.id);
    if (client == NULL)
        client = add_client(registry, &record->client);
    client->confirmed = client->inherited = client->may_lock = true;
    client->idle_ms = 0;
    client_visit(client, export->serial)->has_state = has_state;
    for (size_t i = 0; i < record->session_count; i++) {
        struct nfs4_session *session = session_find(registry, record->sessions[i].id);
        if (session == NULL)
            session = session_new(registry, client, &record->sessions[i]);
        if (session != NULL)
            doubt_slots(session);
    }
}

/* The clients stay for the rest of their leases: they may use other exports, or this one may
 * return.
 */
void registry_forget_export(struct v4_server *registry, uint64_t export_serial)
{
    list_each (link, &registry->clients) {
        struct nfs4_client *client = client_of(link);
        struct visit *visit = find_visit(client, export_serial);
        if (visit == NULL)
            continue;
        *visit = *visit_at(client, visit_count(client) - 1);
        client->visits.size -= sizeof(*visit);
        list_each (each, &client->sessions)
            doubt_slots(session_of(each));
    }
}

void registry_init(struct v4_server *registry, struct nfs_server *server)
{
    *registry = (struct v4_server){.server = server, .tick.fire = on_tick};
    list_init(&registry->clients);
    list_init(&registry->parked);
    for (size_t i = 0; i < REGISTRY_BUCKETS; i++)
        list_init(&registry->sessions[i]);
}

void registry_clear(struct v4_server *registry)
{
    loop_timer_stop(registry->server->rpc.loop, &registry->tick);
    list_each (link, &registry->clients)
        client_destroy(registry, client_of(link));
    ASSERT(registry->session_count == 0 && registry->cached_bytes == 0);
}

/* The operations that make, use and end clients and sessions, on the server's thread. */
#include "base/hash128.h"
#include "base/log.h"
#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/registry.h"

#define EXCHGID4_FLAG_USE_NON_PNFS 0x00010000U
#define EXCHGID4_FLAG_UPD_CONFIRMED_REC_A 0x40000000U
#define EXCHGID4_FLAG_CONFIRMED_R 0x80000000U
#define EXCHGID4_FLAG_MASK_A 0x40070103U
#define CREATE_SESSION4_FLAG_CONN_BACK_CHAN 0x2U
#define CREATE_SESSION4_FLAG_MASK 0x7U
#define SP4_MACH_CRED 1

enum {
    CDFC4_FORE = 1,
    CDFC4_BACK = 2,
    CDFC4_FORE_OR_BOTH = 3,
    CDFC4_BACK_OR_BOTH = 7
};

#define RPC_REPLY_HEAD_SIZE (REPLY_HEAD_SIZE - RECORD_MARK_SIZE)
/* An RPC header, and a COMPOUND with nothing but its SEQUENCE. */
#define REQUEST_SIZE_MIN 88
#define REPLY_SIZE_MIN 80
#define USUAL_SLOTS 64
#define AMPLE_SESSIONS_MAX 1024

static struct host *host_of(const struct compound *compound)
{
    return loop_host(compound->call->server->rpc.loop);
}

/* Clients that are not known yet */

static bool is_loading(const struct nfs_export *export)
{
    return export != NULL && !export->v4->adopted;
}

static nfs4_status park(struct compound *compound, nfs4_step *again)
{
    compound->next = again;
    list_append(&compound->registry->parked, &compound->link);
    return NFS4_PENDING;
}

void nfs4_wake_parked(struct v4_server *registry)
{
    struct list parked;
    list_init(&parked);
    list_splice(&parked, &registry->parked);
    while (!list_empty(&parked)) {
        struct compound *compound = container_of(list_shift(&parked), struct compound, link);
        compound_resume(compound, compound->next);
    }
}

/* A client that is told that its session is gone sends its calls as new ones, and loses its locks.
 * So it is told `status` only once no directory can still turn out to know it. */
static nfs4_status disown(struct compound *compound, nfs4_step *again, nfs4_status status)
{
    const struct nfs_export *home = nfs4_home_of(compound->call);
    if (home != NULL)
        return is_loading(home) ? park(compound, again) : status;
    bool served = false, unserved = false, awaited = false;
    list_each (link, &compound->call->server->declarations) {
        const struct declaration *declaration = container_of(link, struct declaration, link);
        if (is_loading(declaration->export))
            return park(compound, again);
        served |= declaration->export != NULL;
        unserved |= declaration->export == NULL;
        awaited |= !declaration->was_exported && !declaration->outlook.stays_away;
    }
    bool doubtful = status != NFS4_OK && unserved && (!served || awaited);
    return doubtful ? compound_abandon(compound) : status;
}

/* EXCHANGE_ID */

static struct client_identity identify(struct compound *compound, const char *server)
{
    const struct rpc_call *rpc = &compound->call->rpc;
    const struct arguments *arguments = arguments_of(compound);
    struct client_identity identity = {.verifier = arguments->exchange.verifier,
                                       .principal = rpc->caller.uid};
    struct buffer owner = {0};
    put_text(&owner, server);
    put_bytes(&owner, arguments->name);
    identity.owner = hash128(owner.data, owner.size);
    buffer_free(&owner);

    char address[NET_TEXT_SIZE];
    text_copy(identity.address, sizeof(identity.address),
              address_format_host(&rpc->ends.peer, address));
    address_format_host(&rpc->ends.local, address);
    address[strcspn(address, "%")] = '\0';
    text_copy(identity.server, sizeof(identity.server), address);
    span machine = rpc_machine_name(rpc);
    span_to_printable(machine.size > 0 ? machine : arguments->name, identity.name,
                      sizeof(identity.name));
    return identity;
}

/* Of several, as when a directory has brought an earlier boot along, that of this boot. */
static struct nfs4_client *find_owner(struct v4_server *registry,
                                      const struct client_identity *identity, bool confirmed)
{
    struct nfs4_client *found = NULL;
    list_each (link, &registry->clients) {
        struct nfs4_client *client = container_of(link, struct nfs4_client, link);
        if (client->confirmed == confirmed && id_equal(client->identity.owner, identity->owner) &&
            (found == NULL || client->identity.verifier == identity->verifier))
            found = client;
    }
    return found;
}

/* The cases of RFC 8881, 18.35.4. Leaves `*client` NULL if a new one is due. */
static nfs4_status match_client(struct compound *compound, const struct client_identity *identity,
                                struct nfs4_client **client)
{
    struct nfs4_client *known = find_owner(compound->registry, identity, true);
    bool same_user = known != NULL && known->identity.principal == identity->principal;
    bool same_boot = known != NULL && known->identity.verifier == identity->verifier;
    if (same_user && same_boot) {
        *client = known;
        return NFS4_OK;
    }
    if (arguments_of(compound)->exchange.flags & EXCHGID4_FLAG_UPD_CONFIRMED_REC_A)
        return known == NULL ? NFS4ERR_NOENT : same_user ? NFS4ERR_NOT_SAME : NFS4ERR_PERM;
    if (known != NULL && !same_user) {
        if (known->session_count > 0 || client_has_state(known))
            return NFS4ERR_CLID_INUSE;
        client_destroy(compound->registry, known);
    }
    struct nfs4_client *unconfirmed = find_owner(compound->registry, identity, false);
    if (unconfirmed != NULL)
        client_destroy(compound->registry, unconfirmed);
    return NFS4_OK;
}

static void put_exchanged(struct buffer *reply, const struct nfs4_client *client, span server)
{
    put_u64(reply, client->identity.id);
    put_u32(reply, client->sequence + 1);
    put_u32(reply,
            EXCHGID4_FLAG_USE_NON_PNFS | (client->confirmed ? EXCHGID4_FLAG_CONFIRMED_R : 0));
    put_u32(reply, 0); /* no state protection */
    put_u64(reply, 0); /* the server's owner: its minor and major id */
    put_opaque(reply, server);
    put_opaque(reply, server); /* its scope */
    put_u32(reply, 0);         /* its make */
}

nfs4_status nfs4_exchange_id(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->exchange.flags & ~EXCHGID4_FLAG_MASK_A)
        return NFS4ERR_INVAL;
    /* Both kinds of protection need RPCSEC_GSS. */
    if (arguments->exchange.protection != 0)
        return arguments->exchange.protection == SP4_MACH_CRED ? NFS4ERR_INVAL
                                                               : NFS4ERR_ENCR_ALG_UNSUPP;
    struct nfs_export *host = NULL;
    int result = nfs4_find_host(compound->call, &host);
    nfs4_status status =
        result < 0 ? nfs4_fail(compound, result) : disown(compound, nfs4_exchange_id, NFS4_OK);
    if (status != NFS4_OK)
        return status;

    char server[NET_TEXT_SIZE];
    address_format(&compound->call->rpc.ends.local, server);
    server[strcspn(server, "%")] = '\0'; /* an interface's name is one node's own */
    struct client_identity identity = identify(compound, server);
    struct nfs4_client *client = NULL;
    status = match_client(compound, &identity, &client);
    if (status != NFS4_OK)
        return status;
    if (client == NULL) {
        identity.id = load_be64(host_new_id(host_of(compound)).bytes) | 1;
        identity.lease_ms = host->offer.lease_ms;
        client = client_new(compound->registry, &identity);
    }
    if (client == NULL)
        return NFS4ERR_DELAY;
    put_exchanged(&compound->reply, client, span_of_text(server));
    return NFS4_OK;
}

/* CREATE_SESSION */

static bool is_too_small(const struct channel_limits *limits)
{
    return limits->request_size < REQUEST_SIZE_MIN || limits->reply_size < REPLY_SIZE_MIN;
}

static void put_channel(struct buffer *reply, const struct channel_limits *limits)
{
    put_u32(reply, 0);
    put_u32(reply, limits->request_size);
    put_u32(reply, limits->reply_size);
    put_u32(reply, limits->cached_size);
    put_u32(reply, limits->operations);
    put_u32(reply, limits->slots);
    put_u32(reply, 0);
}

/* The client's earlier boots go, with all that they held. */
static void confirm(struct v4_server *registry, struct nfs4_client *client)
{
    list_each (link, &registry->clients) {
        struct nfs4_client *other = container_of(link, struct nfs4_client, link);
        if (other == client || !id_equal(other->identity.owner, client->identity.owner))
            continue;
        if (client_has_state(other))
            log_info("freed the opens and locks of NFS client %s (%s), which has restarted",
                     other->identity.name, other->identity.address);
        client_destroy(registry, other);
    }
    client->confirmed = true;
}

/* Calls that wait for a guest's limit keep their slots, and Linux has all its guests share the 64
 * that it asks for. It takes more, which memory allows for a part of the sessions. */
static uint32_t slots_for(const struct v4_server *registry, uint32_t asked)
{
    bool ample = asked >= USUAL_SLOTS && registry->session_count < AMPLE_SESSIONS_MAX;
    return ample ? SLOTS_MAX : MIN(asked, USUAL_SLOTS);
}

static nfs4_status make_session(struct compound *compound, struct nfs4_client *client)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct channel_limits *asked = &arguments->create_session.fore;
    struct session_identity identity = {
        .id = host_new_id(host_of(compound)),
        .limits = {.request_size = MIN(asked->request_size, RECORD_MAX),
                   .reply_size = MIN(asked->reply_size, RECORD_MAX),
                   .cached_size = MIN(asked->cached_size, CACHED_REPLY_MAX),
                   .operations = MIN(asked->operations, OPERATIONS_MAX),
                   .slots = slots_for(compound->registry, asked->slots)},
    };
    struct nfs4_session *session = session_new(compound->registry, client, &identity);
    if (session == NULL)
        return NFS4ERR_NOSPC;
    session_bind(session, &compound->call->rpc.ends);
    if (!client->confirmed)
        confirm(compound->registry, client);

    struct buffer *results = &client->created;
    results->size = 0;
    put_id(results, identity.id);
    put_u32(results, arguments->create_session.sequence);
    put_u32(results, arguments->create_session.flags & CREATE_SESSION4_FLAG_CONN_BACK_CHAN);
    put_channel(results, &identity.limits);
    put_channel(results, &arguments->create_session.back);
    client->sequence = arguments->create_session.sequence;
    client->inherited = false;
    return NFS4_OK;
}

nfs4_status nfs4_create_session(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct channel_limits *fore = &arguments->create_session.fore;
    uint32_t sequence = arguments->create_session.sequence;
    struct nfs4_client *client = client_find(compound->registry, arguments->create_session.client);
    if (client == NULL)
        return disown(compound, nfs4_create_session, NFS4ERR_STALE_CLIENTID);
    if (client->created.size == 0 || sequence != client->sequence) {
        if (sequence != client->sequence + 1 && !client->inherited)
            return NFS4ERR_SEQ_MISORDERED;
        if (!client->confirmed && client->identity.principal != compound->call->rpc.caller.uid)
            return NFS4ERR_CLID_INUSE;
        if (arguments->create_session.flags & ~CREATE_SESSION4_FLAG_MASK)
            return NFS4ERR_INVAL;
        if (is_too_small(fore) || is_too_small(&arguments->create_session.back) ||
            fore->slots == 0 || fore->operations == 0)
            return NFS4ERR_TOOSMALL;
        nfs4_status status = make_session(compound, client);
        if (status != NFS4_OK)
            return status;
    }
    client->idle_ms = 0;
    put_raw(&compound->reply, client->created.data, client->created.size);
    return NFS4_OK;
}

/* SEQUENCE */

/* Every release must compute this alike. */
static struct id call_id_of(const struct compound *compound, const struct arguments *arguments)
{
    uint8_t parts[2 * sizeof(struct id) + 2 * sizeof(uint32_t)];
    uint8_t *at = mempcpy(parts, arguments->session.id.bytes, sizeof(struct id));
    at = mempcpy(at, compound->digest.bytes, sizeof(struct id));
    store_be32(at, arguments->session.slot);
    store_be32(at + sizeof(uint32_t), arguments->session.sequence);
    return hash128(parts, sizeof(parts));
}

static nfs4_status refuse_as_busy(struct compound *compound)
{
    (void)compound;
    return NFS4ERR_DELAY;
}

/* A client that has reconnected sends a call again while the first copy may still run. It would
 * take NFS4ERR_DELAY as a reason to pause for seconds. */
static nfs4_status wait_for_slot(struct compound *compound, struct slot *slot)
{
    struct compound *earlier = slot->next;
    slot->next = compound;
    if (earlier != NULL)
        compound_resume(earlier, refuse_as_busy);
    return NFS4_PENDING;
}

static nfs4_status take_slot(struct compound *compound, struct nfs4_session *session)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct channel_limits *limits = &session->identity.limits;
    bool cached = arguments->session.cache && limits->cached_size < limits->reply_size;
    size_t size = cached ? limits->cached_size : limits->reply_size;
    nfs4_status too_big = cached ? NFS4ERR_REP_TOO_BIG_TO_CACHE : NFS4ERR_REP_TOO_BIG;

    struct buffer *reply = &compound->reply;
    put_id(reply, session->identity.id);
    put_u32(reply, arguments->session.sequence);
    put_u32(reply, arguments->session.slot);
    put_u32(reply, limits->slots - 1);
    put_u32(reply, limits->slots - 1);
    put_u32(reply, 0); /* no status flag: a client loses all of its state or none */
    if (RPC_REPLY_HEAD_SIZE + reply->size > size)
        return too_big;

    struct slot *slot = &session->slots[arguments->session.slot];
    slot->sequence = arguments->session.sequence;
    slot->known = slot->used = true;
    slot->call = compound->id;
    slot->running = compound;
    session_hold(session);
    compound->session = session;
    compound->slot = slot;
    compound->slot_number = arguments->session.slot;
    compound->may_lock = session->client->may_lock;
    compound->limit = size - RPC_REPLY_HEAD_SIZE;
    compound->too_big = too_big;
    return NFS4_OK;
}

/* A client that only renews must be woken after a failover too, or its lease would run out. */
static void renew(struct nfs_call *call, struct nfs4_client *client)
{
    struct nfs_export *home = nfs4_home_of(call);
    if (home != NULL && export_admits(home, &call->rpc.ends.peer))
        export_note_connection(home, call);
    if (exports_admit(call->server, &call->rpc.ends.peer))
        client->idle_ms = 0;
}

nfs4_status nfs4_sequence(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct nfs_call *call = compound->call;
    struct nfs4_session *session = session_find(compound->registry, arguments->session.id);
    if (session == NULL)
        return disown(compound, nfs4_sequence, NFS4ERR_BADSESSION);
    /* The client sends it again if it still waits for the answer. */
    if (call->rpc.overdue)
        return compound_abandon(compound);
    const struct channel_limits *limits = &session->identity.limits;
    if (arguments->session.slot >= limits->slots)
        return NFS4ERR_BADSLOT;
    if (compound->claimed_count > limits->operations)
        return NFS4ERR_TOO_MANY_OPS;
    if (call->rpc.record->size > limits->request_size)
        return NFS4ERR_REQ_TOO_BIG;

    struct slot *slot = &session->slots[arguments->session.slot];
    bool again = slot->used && arguments->session.sequence == slot->sequence;
    if (slot->known && !again && arguments->session.sequence != slot->sequence + 1)
        return NFS4ERR_SEQ_MISORDERED;
    if (slot->running != NULL)
        return wait_for_slot(compound, slot);
    compound->id = call_id_of(compound, arguments);
    if (again && !id_equal(compound->id, slot->call))
        return NFS4ERR_SEQ_FALSE_RETRY;
    session_bind(session, &call->rpc.ends);
    renew(call, session->client);
    if (again && slot->reply.size > 0 && slot->reply.size <= compound->reply.capacity)
        return compound_replay(compound, buffer_bytes(&slot->reply));
    return take_slot(compound, session);
}

void nfs4_leave_session(struct compound *compound, struct bytes reply)
{
    struct slot *slot = compound->slot;
    struct compound *next = slot->next;
    slot_keep(compound->registry, slot, reply);
    slot->running = slot->next = NULL;
    session_release(compound->registry, compound->session);
    if (next != NULL)
        compound_resume(next, nfs4_sequence);
}

/* The rest */

nfs4_status nfs4_bind_conn_to_session(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    uint32_t direction = arguments->session.direction;
    if (compound->index > 0)
        return NFS4ERR_NOT_ONLY_OP;
    struct nfs4_session *session = session_find(compound->registry, arguments->session.id);
    if (session == NULL)
        return disown(compound, nfs4_bind_conn_to_session, NFS4ERR_BADSESSION);
    if (direction != CDFC4_FORE && direction != CDFC4_BACK && direction != CDFC4_FORE_OR_BOTH &&
        direction != CDFC4_BACK_OR_BOTH)
        return NFS4ERR_INVAL;
    session_bind(session, &compound->call->rpc.ends);
    put_id(&compound->reply, session->identity.id);
    put_u32(&compound->reply, direction & (CDFC4_FORE | CDFC4_BACK));
    put_u32(&compound->reply, false); /* RDMA */
    return NFS4_OK;
}

nfs4_status nfs4_destroy_session(struct compound *compound)
{
    struct nfs4_session *session =
        session_find(compound->registry, arguments_of(compound)->session.id);
    if (session == NULL)
        return disown(compound, nfs4_destroy_session, NFS4ERR_BADSESSION);
    if (session == compound->session && compound->index + 1 < compound->claimed_count)
        return NFS4ERR_NOT_ONLY_OP;
    if (!session->inherited && !session_is_bound(session, &compound->call->rpc.ends))
        return NFS4ERR_CONN_NOT_BOUND_TO_SESSION;
    session_destroy(compound->registry, session);
    return NFS4_OK;
}

nfs4_status nfs4_destroy_clientid(struct compound *compound)
{
    struct nfs4_client *client = client_find(compound->registry, arguments_of(compound)->client);
    if (client == NULL)
        return disown(compound, nfs4_destroy_clientid, NFS4ERR_STALE_CLIENTID);
    if (client->session_count > 0 || client_has_state(client))
        return NFS4ERR_CLIENTID_BUSY;
    client_destroy(compound->registry, client);
    return NFS4_OK;
}

/* No file system is ever migrated, so there is nothing to complete for just one. */
nfs4_status nfs4_reclaim_complete(struct compound *compound)
{
    struct nfs4_client *client = compound->session->client;
    if (arguments_of(compound)->number)
        return compound->current.id != 0 ? NFS4_OK : NFS4ERR_NOFILEHANDLE;
    if (client->reclaim_complete)
        return NFS4ERR_COMPLETE_ALREADY;
    client->reclaim_complete = client->may_lock = compound->may_lock = true;
    return NFS4_OK;
}

/* No client has been given SP4_SSV. */
nfs4_status nfs4_set_ssv(struct compound *compound)
{
    (void)compound;
    return NFS4ERR_INVAL;
}

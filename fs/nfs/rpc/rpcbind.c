#include "fs/nfs/rpc/rpcbind.h"

#include <netconfig.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/nfs/rpc/call.h"

#define QUERY_TIMEOUT_S 2

static const char *const netids[] = {"tcp", "udp", "tcp6", "udp6"};

static const char *const problems[] = {
    [REGISTRATION_NSM_TAKEN] =
        "rpcbind maps NSM to another program, so the locks of a client that reboots are not freed: "
        "stop rpc.statd on this node, and mount NFS here with nolock or version 4",
    [REGISTRATION_NLM_TAKEN] =
        "rpcbind maps NLM to another server, so clients' locks do not reach replicad: stop the "
        "other NFS server on this node",
    [REGISTRATION_NFS_TAKEN] =
        "rpcbind maps NFS or MOUNT to another server, so clients cannot mount: stop the other NFS "
        "server on this node",
    [REGISTRATION_REFUSED] = "rpcbind refuses to register NFS, so clients cannot mount",
    [REGISTRATION_NO_RPCBIND] =
        "port 111 is not ours and no rpcbind answers there, so clients cannot mount or lock",
};

static union address wildcard_address(const struct netconfig *transport, uint16_t port)
{
    union address address = {.v6 = {0}};
    address.any.sa_family = strcmp(transport->nc_protofmly, NC_INET6) == 0 ? AF_INET6 : AF_INET;
    address_set_port(&address, port);
    return address;
}

/* Asks on port 111, as clients do. With a socket of our own, libtirpc takes no reserved port. */
static bool list_mappings(rpcblist_ptr *mappings)
{
    struct sockaddr_in address = {AF_INET, htons(PORTMAP_PORT), {htonl(INADDR_LOOPBACK)}, {0}};
    struct netbuf where = {sizeof(address), sizeof(address), &address};
    struct timeval timeout = {.tv_sec = QUERY_TIMEOUT_S};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
    CLIENT *client = connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0
                         ? clnt_vc_create(fd, &where, RPCBPROG, RPCBVERS, 0, 0)
                         : NULL;
    bool listed = client != NULL &&
                  clnt_call(client, RPCBPROC_DUMP, XDR_ROUTINE(xdr_void), NULL,
                            XDR_ROUTINE(xdr_rpcblist_ptr), mappings, timeout) == RPC_SUCCESS;
    if (client != NULL)
        clnt_destroy(client);
    close(fd);
    return listed;
}

static uint16_t port_in(const RPCB *mapping, const struct netconfig *transport)
{
    struct netbuf *found = uaddr2taddr(transport, mapping->r_addr);
    if (found == NULL)
        return 0;
    uint16_t port = address_port(found->buf);
    free(found->buf);
    free(found);
    return port;
}

/* Zero if there is none. */
static uint16_t mapped_port(const rpcblist *mappings, uint32_t number, uint32_t version,
                            const struct netconfig *transport)
{
    for (; mappings != NULL; mappings = mappings->rpcb_next) {
        const RPCB *mapping = &mappings->rpcb_map;
        if (mapping->r_prog == number && mapping->r_vers == version &&
            strcmp(mapping->r_netid, transport->nc_netid) == 0)
            return port_in(mapping, transport);
    }
    return 0;
}

/* rpcbind keeps the mapping of a server that crashed. Its port is then free to bind. */
static bool is_left_over(const struct netconfig *transport, uint16_t port)
{
    union address address = wildcard_address(transport, port);
    bool tcp = strcmp(transport->nc_proto, NC_TCP) == 0;
    int fd = socket(address.any.sa_family, (tcp ? SOCK_STREAM : SOCK_DGRAM) | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){tcp}, sizeof(int));
    bool unused = bind(fd, &address.any, address_size(&address)) == 0;
    close(fd);
    return unused;
}

/* The kernel's lockd, which registers versions 1 and 3 too, starts with any NFSv3 mount. With no
 * NFS server behind it, it refuses every lock, and uses the mapping only to hear early that a lock
 * which this machine waits for is free. It also asks for that every 30 s, so we can have it. */
static bool is_lockd_of_a_client(const rpcblist *mappings, const struct netconfig *transport,
                                 uint16_t port, uint16_t our_port)
{
    for (const rpcblist *each = mappings; each != NULL; each = each->rpcb_next) {
        const RPCB *mapping = &each->rpcb_map;
        if (mapping->r_prog == NFS_PROGRAM && strcmp(mapping->r_netid, transport->nc_netid) == 0 &&
            port_in(mapping, transport) != our_port)
            return false;
        if (mapping->r_prog == NFS_PROGRAM && mapping->r_vers != nfs3_program.version)
            return false;
    }
    return mapped_port(mappings, NLM_PROGRAM, 1, transport) == port &&
           mapped_port(mappings, NLM_PROGRAM, 3, transport) == port;
}

static enum registration_state taken(const struct rpc_program *program)
{
    if (program->number == NSM_PROGRAM)
        return REGISTRATION_NSM_TAKEN;
    return program->number == NLM_PROGRAM ? REGISTRATION_NLM_TAKEN : REGISTRATION_NFS_TAKEN;
}

/* Brings one mapping into line. */
static enum registration_state repair(struct registration *registration, const rpcblist *mappings,
                                      const struct rpc_program *program,
                                      struct netconfig *transport)
{
    uint16_t wanted = registration->next_port;
    uint16_t port = mapped_port(mappings, program->number, program->version, transport);
    if (port == wanted)
        return REGISTRATION_COMPLETE;
    if (port != 0 && port != registration->port) {
        if (wanted == 0)
            return REGISTRATION_COMPLETE;
        if (!is_left_over(transport, port) &&
            !(program->number == NLM_PROGRAM && registration->found < REGISTRATION_NFS_TAKEN &&
              is_lockd_of_a_client(mappings, transport, port, wanted)))
            return taken(program);
    }
    if (port != 0)
        rpcb_unset(program->number, program->version, transport);
    if (wanted == 0)
        return REGISTRATION_COMPLETE;
    union address address = wildcard_address(transport, wanted);
    struct netbuf where = {address_size(&address), address_size(&address), &address};
    if (!rpcb_set(program->number, program->version, transport, &where))
        return REGISTRATION_REFUSED;
    registration->added = true;
    return REGISTRATION_COMPLETE;
}

static void repair_all(struct registration *registration, const rpcblist *mappings,
                       struct netconfig *transport)
{
    for (const struct rpc_program *const *each = programs; *each != NULL; each++) {
        if ((*each)->number == PORTMAP_PROGRAM ||
            ((*each)->tcp_only && strcmp(transport->nc_proto, NC_TCP) != 0))
            continue;
        enum registration_state state = repair(registration, mappings, *each, transport);
        registration->found = MAX(registration->found, state);
    }
}

static void work(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    rpcblist_ptr mappings = NULL;
    bool listed = list_mappings(&mappings);
    registration->added = false;
    registration->found =
        listed || registration->next_port == 0 ? REGISTRATION_COMPLETE : REGISTRATION_NO_RPCBIND;
    for (size_t i = 0; listed && i < ARRAY_SIZE(netids); i++) {
        struct netconfig *transport = getnetconfigent(netids[i]);
        if (transport == NULL)
            continue;
        repair_all(registration, mappings, transport);
        freenetconfigent(transport);
    }
    xdr_free(XDR_ROUTINE(xdr_rpcblist_ptr), &mappings);
    registration->port = registration->next_port;
}

static void report(const struct registration *registration)
{
    enum registration_state found = registration->found;
    uint16_t port = registration->port;
    bool changed = found != registration->state;
    if (registration->added || (changed && port != 0 && found == REGISTRATION_COMPLETE))
        log_info("registered NFS on port %u with rpcbind", port);
    if (changed && found == REGISTRATION_NO_RPCBIND)
        log_warn("port 111 is not ours and no rpcbind took our registration: NFS clients must "
                 "mount with port=%u,mountport=%u,nolock",
                 port, port);
    else if (changed && found != REGISTRATION_COMPLETE)
        log_warn("%s", problems[found]);
}

static void on_done(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    bool absent = registration->found == REGISTRATION_NO_RPCBIND;
    registration->busy = false;
    report(registration);
    registration->state = registration->found;
    registration->absences = absent ? registration->absences + 1 : 0;
    registration->required |= !absent && registration->port != 0;
    registration->problem =
        absent && !registration->required ? NULL : problems[registration->state];
    registration_want(registration, registration->wanted_port);
}

void registration_refresh(struct registration *registration)
{
    if (registration->busy || registration->closing ||
        (registration->wanted_port == 0 && registration->port == 0))
        return;
    registration->busy = true;
    registration->next_port = registration->wanted_port;
    registration->job = (struct job){.work = work, .done = on_done};
    registration->host->run(registration->host, &registration->job);
}

void registration_want(struct registration *registration, uint16_t port)
{
    registration->wanted_port = port;
    if (!registration->busy && registration->port != port)
        registration_refresh(registration);
}

void registration_end(struct registration *registration)
{
    registration->next_port = 0;
    if (registration->port != 0)
        work(&registration->job);
}

bool rpcbind_is_running(void)
{
    struct sockaddr_un address = {AF_UNIX, _PATH_RPCBINDSOCK};
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool running = connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0;
    close(fd);
    return running;
}

#include "fs/nfs/rpc/rpcbind.h"

#include <netconfig.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "base/net.h"
#include "fs/nfs/rpc/portmap_xdr.h"

#define QUERY_TIMEOUT_S 2

static const char *const netids[] = {"tcp", "udp", "tcp6", "udp6"};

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

uint16_t rpcbind_port_in(const RPCB *mapping, const struct netconfig *transport)
{
    struct netbuf *found = uaddr2taddr(transport, mapping->r_addr);
    if (found == NULL)
        return 0;
    uint16_t port = address_port(found->buf);
    free(found->buf);
    free(found);
    return port;
}

uint16_t rpcbind_mapped_port(const struct rpcbind_listing *listing, uint32_t number,
                             uint32_t version)
{
    for (const rpcblist *each = listing->mappings; each != NULL; each = each->rpcb_next) {
        const RPCB *mapping = &each->rpcb_map;
        if (mapping->r_prog == number && mapping->r_vers == version &&
            strcmp(mapping->r_netid, listing->transport->nc_netid) == 0)
            return rpcbind_port_in(mapping, listing->transport);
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

static bool may_displace(const struct registration *registration,
                         const struct rpcbind_listing *listing, size_t index, uint16_t port)
{
    const struct rpc_program *program = registration->programs[index];
    struct registration_outcome found = registration->found;
    bool earlier_are_ours = found.state == REGISTRATION_COMPLETE ||
                            (found.state == REGISTRATION_TAKEN && found.taken >= index);
    return earlier_are_ours && program->may_displace != NULL &&
           program->may_displace(listing, port, registration->next_port);
}

/* Brings one mapping into line. */
static enum registration_state repair(struct registration *registration,
                                      const struct rpcbind_listing *listing, size_t index)
{
    const struct rpc_program *program = registration->programs[index];
    struct netconfig *transport = (struct netconfig *)listing->transport; /* libtirpc lacks const */
    uint16_t wanted = registration->next_port;
    uint16_t port = rpcbind_mapped_port(listing, program->number, program->version);
    if (port == wanted)
        return REGISTRATION_COMPLETE;
    if (port != 0 && port != registration->port) {
        if (wanted == 0)
            return REGISTRATION_COMPLETE;
        if (!is_left_over(transport, port) && !may_displace(registration, listing, index, port))
            return REGISTRATION_TAKEN;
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

static void repair_all(struct registration *registration, const struct rpcbind_listing *listing)
{
    struct registration_outcome *found = &registration->found;
    for (size_t i = 0; registration->programs[i] != NULL; i++) {
        const struct rpc_program *program = registration->programs[i];
        if (program->number == PORTMAP_PROGRAM ||
            (program->tcp_only && strcmp(listing->transport->nc_proto, NC_TCP) != 0))
            continue;
        enum registration_state state = repair(registration, listing, i);
        if (state > found->state || (state == found->state && i < found->taken))
            *found = (struct registration_outcome){state, i};
    }
}

static void work(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    rpcblist_ptr mappings = NULL;
    bool listed = list_mappings(&mappings);
    registration->added = false;
    registration->found.state =
        listed || registration->next_port == 0 ? REGISTRATION_COMPLETE : REGISTRATION_NO_RPCBIND;
    for (size_t i = 0; listed && i < ARRAY_SIZE(netids); i++) {
        struct netconfig *transport = getnetconfigent(netids[i]);
        if (transport == NULL)
            continue;
        repair_all(registration, &(struct rpcbind_listing){mappings, transport});
        freenetconfigent(transport);
    }
    xdr_free(XDR_ROUTINE(xdr_rpcblist_ptr), &mappings);
    registration->port = registration->next_port;
}

static const char *problem_of(const struct registration *registration,
                              struct registration_outcome outcome)
{
    switch (outcome.state) {
    case REGISTRATION_TAKEN:
        return registration->programs[outcome.taken]->problem_if_taken;
    case REGISTRATION_REFUSED:
        return "rpcbind refuses to register NFS, so clients cannot mount";
    case REGISTRATION_NO_RPCBIND:
        return "port 111 is not ours and no rpcbind answers there, so clients cannot mount or lock";
    default:
        return NULL;
    }
}

static void warn_unmapped(const struct registration *registration)
{
    for (const struct rpc_program *const *each = registration->programs; *each != NULL; each++) {
        if ((*each)->warn_unmapped != NULL)
            (*each)->warn_unmapped(registration->port);
    }
}

static void report(const struct registration *registration)
{
    const char *problem = problem_of(registration, registration->found);
    bool changed = problem != problem_of(registration, registration->outcome);
    if (registration->added || (changed && registration->port != 0 && problem == NULL))
        log_info("registered NFS on port %u with rpcbind", registration->port);
    if (changed && registration->found.state == REGISTRATION_NO_RPCBIND)
        warn_unmapped(registration);
    else if (changed && problem != NULL)
        log_warn("%s", problem);
}

static void on_done(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    bool absent = registration->found.state == REGISTRATION_NO_RPCBIND;
    registration->busy = false;
    report(registration);
    registration->outcome = registration->found;
    registration->absences = absent ? registration->absences + 1 : 0;
    registration->required |= !absent && registration->port != 0;
    registration->problem =
        absent && !registration->required ? NULL : problem_of(registration, registration->outcome);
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
    ASSERT(registration->closing && !registration->busy);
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

#include "fs/nfs/rpcbind.h"

#include <netconfig.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/nfs/call.h"

#define QUERY_TIMEOUT_S 5

static const char *const netids[] = {"tcp", "udp", "tcp6", "udp6"};

static union address wildcard_address(const struct netconfig *transport, uint16_t port)
{
    union address address = {.v6 = {0}};
    address.any.sa_family = strcmp(transport->nc_protofmly, NC_INET6) == 0 ? AF_INET6 : AF_INET;
    address_set_port(&address, port);
    return address;
}

static CLIENT *connect_to_rpcbind(struct netconfig *transport)
{
    union address address = wildcard_address(transport, PORTMAP_PORT);
    if (address.any.sa_family == AF_INET)
        address.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    else
        address.v6.sin6_addr = in6addr_loopback;
    struct netbuf where = {address_size(&address), address_size(&address), &address};
    return clnt_tli_create(RPC_ANYFD, transport, &where, RPCBPROG, RPCBVERS, 0, 0);
}

/* Zero if there is none. rpcb_getaddr does the same, but leaks before libtirpc 1.3.5. */
static uint16_t mapped_port(const struct program *program, struct netconfig *transport)
{
    CLIENT *client = connect_to_rpcbind(transport);
    if (client == NULL)
        return 0;
    RPCB query = {program->number, program->version, transport->nc_netid, "", ""};
    char *text = NULL;
    struct netbuf *found = NULL;
    if (clnt_call(client, RPCBPROC_GETADDR, (xdrproc_t)xdr_rpcb, &query, (xdrproc_t)xdr_wrapstring,
                  &text, (struct timeval){.tv_sec = QUERY_TIMEOUT_S}) == RPC_SUCCESS)
        found = uaddr2taddr(transport, text);
    clnt_destroy(client);
    free(text);
    if (found == NULL)
        return 0;
    uint16_t port = address_port(found->buf);
    free(found->buf);
    free(found);
    return port;
}

/* rpcbind keeps the mapping of a server that crashed. Its port is then free to bind. */
static bool is_left_over(const struct program *program, struct netconfig *transport)
{
    union address address = wildcard_address(transport, mapped_port(program, transport));
    if (address_port(&address) == 0)
        return false;
    bool tcp = strcmp(transport->nc_proto, NC_TCP) == 0;
    int fd = socket(address.any.sa_family, (tcp ? SOCK_STREAM : SOCK_DGRAM) | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){tcp}, sizeof(int));
    bool unused = bind(fd, &address.any, address_size(&address)) == 0;
    close(fd);
    return unused;
}

/* Whether rpcbind now maps the program to this port. Setting the same mapping again succeeds. */
static bool add(const struct program *program, struct netconfig *transport, uint16_t port)
{
    union address address = wildcard_address(transport, port);
    struct netbuf where = {address_size(&address), address_size(&address), &address};
    if (rpcb_set(program->number, program->version, transport, &where))
        return true;
    return is_left_over(program, transport) &&
           rpcb_unset(program->number, program->version, transport) &&
           rpcb_set(program->number, program->version, transport, &where);
}

static void change(struct registration *registration, const struct program *program,
                   const char *netid, uint32_t bit)
{
    struct netconfig *transport = getnetconfigent(netid);
    if (transport == NULL)
        return;
    if (registration->registered & bit)
        rpcb_unset(program->number, program->version, transport);
    registration->registered &= ~bit;
    if (registration->next_port != 0 && add(program, transport, registration->next_port))
        registration->registered |= bit;
    freenetconfigent(transport);
}

static void report(uint16_t port, unsigned tried, unsigned refused)
{
    if (refused == 0)
        log_info("registered NFS on port %u with rpcbind", port);
    else if (refused == tried)
        log_warn("port 111 is not ours and no rpcbind took our registration: NFS clients must "
                 "mount with port=%u,mountport=%u,nolock",
                 port, port);
    else
        log_warn("rpcbind maps some NFS services to another server: stop rpc.statd and the "
                 "kernel's NFS server here, or clients' locks will not reach this daemon");
}

static void work(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    uint32_t bit = 1;
    unsigned tried = 0, refused = 0;
    for (const struct program *const *each = programs; *each != NULL; each++) {
        for (size_t i = 0; i < ARRAY_SIZE(netids) && (*each)->number != PORTMAP_PROGRAM; i++) {
            if ((*each)->tcp_only && netids[i][0] != 't')
                continue;
            change(registration, *each, netids[i], bit);
            tried++;
            refused += !(registration->registered & bit);
            bit <<= 1;
        }
    }
    registration->port = registration->next_port;
    if (registration->port != 0)
        report(registration->port, tried, refused);
}

static void on_done(struct job *job)
{
    struct registration *registration = container_of(job, struct registration, job);
    registration->busy = false;
    registration_want(registration, registration->wanted_port);
}

void registration_want(struct registration *registration, uint16_t port)
{
    registration->wanted_port = port;
    if (registration->busy || registration->closing || registration->port == port)
        return;
    registration->busy = true;
    registration->next_port = port;
    registration->job = (struct job){.work = work, .done = on_done};
    registration->host->run(registration->host, &registration->job);
}

void registration_end(struct registration *registration)
{
    registration->next_port = 0;
    if (registration->registered != 0)
        work(&registration->job);
}

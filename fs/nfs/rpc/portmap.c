#include <stdio.h>

#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/rpc/portmap_xdr.h"

#define ITEM_MAX 256
#define UNIVERSAL_SIZE (NET_TEXT_SIZE + 8)

static uint16_t port_of(const struct rpc_call *call, const struct rpc_program *program, bool tcp)
{
    if (program->tcp_only && !tcp)
        return 0;
    if (program->number == PORTMAP_PROGRAM)
        return address_port(&call->ends.local);
    return rpc_port_at(call->server, &call->ends.local);
}

/* As with rpcbind, another version will do: the program itself then says which it has. */
static uint16_t find_port(const struct rpc_call *call, uint32_t number, uint32_t version, bool tcp)
{
    for (const struct rpc_program *const *each = call->server->config.programs; *each != NULL;
         each++) {
        if ((*each)->number == number &&
            ((*each)->version == version || call->number == PORTMAP_GET))
            return port_of(call, *each, tcp);
    }
    return 0;
}

static span universal_address(const struct rpc_call *call, uint16_t port, char text[UNIVERSAL_SIZE])
{
    char host[NET_TEXT_SIZE];
    address_format_host(&call->ends.local, host);
    host[strcspn(host, "%")] = '\0';
    snprintf(text, UNIVERSAL_SIZE, "%s.%u.%u", host, port >> 8, port & 0xffU);
    return span_of_text(port != 0 ? text : "");
}

static void refuse_change(struct rpc_call *call)
{
    rpc_reply(call, XDR_ROUTINE(xdr_bool), &(bool_t){FALSE});
}

static void get_port(struct rpc_call *call)
{
    portmap2_mapping asked = {0};
    if (!rpc_decode(call, XDR_ROUTINE(xdr_portmap2_mapping), &asked))
        return;
    u_int port = 0;
    if (asked.protocol == IPPROTO_TCP || asked.protocol == IPPROTO_UDP)
        port = find_port(call, asked.number, asked.edition, asked.protocol == IPPROTO_TCP);
    rpc_reply(call, XDR_ROUTINE(xdr_u_int), &port);
}

/* The transport is the one that the call came by, whichever it names. */
static void get_address(struct rpc_call *call)
{
    portmap3_mapping asked = {0};
    if (!rpc_decode(call, XDR_ROUTINE(xdr_portmap3_mapping), &asked))
        return;
    bool tcp = call->connection != NULL;
    char text[UNIVERSAL_SIZE];
    span address = universal_address(call, find_port(call, asked.number, asked.edition, tcp), text);
    rpc_reply(call, XDR_ROUTINE(xdr_span), &address);
}

/* Such a name ends in 6 for IPv6 only. */
static span in_family(const struct rpc_call *call, const char *name)
{
    return (span){(const uint8_t *)name,
                  strlen(name) - (call->ends.local.any.sa_family == AF_INET)};
}

static void put_entry(struct buffer *list, const struct rpc_call *call,
                      const portmap3_mapping *asked, bool tcp)
{
    uint16_t port = find_port(call, asked->number, asked->edition, tcp);
    if (port == 0)
        return;
    char text[UNIVERSAL_SIZE];
    portmap4_entry item = {universal_address(call, port, text),
                           in_family(call, tcp ? "tcp6" : "udp6"),
                           tcp ? PORTMAP_ORDERLY_STREAM : PORTMAP_DATAGRAMS,
                           in_family(call, "inet6"), span_of_text(tcp ? "tcp" : "udp")};
    put_u32(list, TRUE);
    put_xdr(list, XDR_ROUTINE(xdr_portmap4_entry), &item, ITEM_MAX);
}

static void get_address_list(struct rpc_call *call)
{
    portmap3_mapping asked = {0};
    if (!rpc_decode(call, XDR_ROUTINE(xdr_portmap3_mapping), &asked))
        return;
    struct buffer list = {0};
    put_entry(&list, call, &asked, true);
    put_entry(&list, call, &asked, false);
    rpc_reply_list(call, &list);
}

/* Clients broadcast this call, so its failure must be silent. */
static void refuse_forwarding(struct rpc_call *call)
{
    if (call->connection == NULL)
        rpc_leave_unserved(call);
    else
        rpc_reject(call, PROC_UNAVAIL);
}

static void put_mapping(struct buffer *list, const struct rpc_call *call,
                        const struct rpc_program *program, bool tcp)
{
    uint16_t port = port_of(call, program, tcp);
    if (port == 0)
        return;
    put_u32(list, TRUE);
    if (call->program == &portmap2_program) {
        portmap2_mapping item = {program->number, program->version, tcp ? IPPROTO_TCP : IPPROTO_UDP,
                                 port};
        put_xdr(list, XDR_ROUTINE(xdr_portmap2_mapping), &item, ITEM_MAX);
        return;
    }
    char text[UNIVERSAL_SIZE];
    portmap3_mapping item = {program->number, program->version,
                             in_family(call, tcp ? "tcp6" : "udp6"),
                             universal_address(call, port, text), span_of_text("superuser")};
    put_xdr(list, XDR_ROUTINE(xdr_portmap3_mapping), &item, ITEM_MAX);
}

static void dump(struct rpc_call *call)
{
    /* A long answer to anyone's datagram would make us an amplifier. */
    if (call->connection == NULL && !call->server->config.admits(call->server, &call->ends.peer)) {
        rpc_reject(call, PROC_UNAVAIL);
        return;
    }
    struct buffer list = {0};
    for (const struct rpc_program *const *each = call->server->config.programs; *each != NULL;
         each++) {
        put_mapping(&list, call, *each, true);
        put_mapping(&list, call, *each, false);
    }
    rpc_reply_list(call, &list);
}

static void serve(struct rpc_call *call)
{
    uint32_t procedure = call->number, version = call->program->version;
    if (procedure == PORTMAP_SET || procedure == PORTMAP_UNSET)
        refuse_change(call);
    else if (procedure == PORTMAP_GET && version == 2)
        get_port(call);
    else if (procedure == PORTMAP_GET || (procedure == PORTMAP_GET_EXACT && version == 4))
        get_address(call);
    else if (procedure == PORTMAP_GET_LIST && version == 4)
        get_address_list(call);
    else if (procedure == PORTMAP_DUMP)
        dump(call);
    else if (procedure == PORTMAP_FORWARD)
        refuse_forwarding(call);
    else
        rpc_reject(call, PROC_UNAVAIL);
}

const struct rpc_program portmap2_program = {PORTMAP_PROGRAM, .version = 2, .serve = serve};
const struct rpc_program portmap3_program = {PORTMAP_PROGRAM, .version = 3, .serve = serve};
const struct rpc_program portmap4_program = {PORTMAP_PROGRAM, .version = 4, .serve = serve};

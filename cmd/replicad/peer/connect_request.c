#include "cmd/replicad/peer/connect_request.h"

#include <stdarg.h>
#include <stdio.h>

static void send_and_free(struct channel *channel, struct buffer *message)
{
    channel_send(channel, buffer_bytes(message), (struct bytes){0});
    buffer_free(message);
}

void connect_request_send(struct channel *channel, const struct connect_request *connect_request)
{
    struct buffer message = {0};
    put_u16(&message, CONNECT_REQUEST_VERSION);
    put_u8(&message, connect_request->purpose);
    put_text(&message, connect_request->name);
    put_id(&message, connect_request->directory);
    put_id(&message, connect_request->sender.copy);
    put_text(&message, connect_request->sender.name);
    put_text(&message, connect_request->sender.address);
    put_u8(&message, connect_request->invites);
    put_text(&message, connect_request->cluster_ip);
    put_u32(&message, connect_request->sender.features);
    put_mounts(&message, &connect_request->sender_mounts);
    put_mounts(&message, &connect_request->receiver_mounts);
    put_u8(&message, connect_request->asks_users);
    send_and_free(channel, &message);
}

static int settle_address(char text[ADDRESS_TEXT_SIZE], const struct channel *channel,
                          struct error *error)
{
    struct endpoint endpoint;
    union address addresses[NET_ADDRESSES_MAX];
    int result = endpoint_parse(text, 0, &endpoint, error);
    if (result == 0 && endpoint_resolve(&endpoint, true, addresses, NULL) > 0 &&
        address_is_wildcard(&addresses[0])) {
        union address source = *channel_peer_address(channel);
        address_set_port(&source, endpoint.port);
        address_format(&source, text);
    }
    return result;
}

/* In both messages a later release may add fields at the end without a new version. */
int connect_request_decode(struct bytes message, const struct channel *channel,
                           struct connect_request *connect_request, struct error *error)
{
    struct reader reader = reader_of(message);
    struct replica_peer *sender = &connect_request->sender;
    unsigned version = get_u16(&reader);
    if (version != CONNECT_REQUEST_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "it speaks protocol version %d, not %u; upgrade the older node",
                         CONNECT_REQUEST_VERSION, version);
    connect_request->purpose = get_u8(&reader);
    get_text(&reader, connect_request->name, sizeof(connect_request->name));
    connect_request->directory = get_id(&reader);
    sender->copy = get_id(&reader);
    get_text(&reader, sender->name, sizeof(sender->name));
    get_text(&reader, sender->address, sizeof(sender->address));
    connect_request->invites = get_u8(&reader) != 0;
    get_text(&reader, connect_request->cluster_ip, sizeof(connect_request->cluster_ip));
    sender->features = reader.left > 0 ? get_u32(&reader) : 0;
    connect_request->sender_mounts = connect_request->receiver_mounts = (struct mounts){0};
    if (reader.left > 0) {
        get_mounts(&reader, &connect_request->sender_mounts);
        get_mounts(&reader, &connect_request->receiver_mounts);
    }
    connect_request->asks_users = reader.left > 0 && get_u8(&reader) != 0;
    if (reader.failed || connect_request->purpose < PURPOSE_DATA ||
        connect_request->purpose > PURPOSE_PREFILL || !id_is_set(connect_request->directory) ||
        !id_is_set(sender->copy))
        return error_set(error, -EPROTO, "the introduction is malformed");
    int result = directory_name_check(connect_request->name, error);
    if (result == 0)
        result = node_name_check(sender->name, error);
    return result != 0 ? result : settle_address(sender->address, channel, error);
}

void answer_send(struct channel *channel, const struct connect_answer *answer)
{
    /* Every version starts with these three, so that any node can read a refusal. */
    struct buffer message = {0};
    put_u16(&message, CONNECT_REQUEST_VERSION);
    put_u8(&message, answer->verdict);
    put_text(&message, answer->cause.text);

    put_id(&message, answer->directory);
    put_id(&message, answer->copy);
    put_text(&message, answer->node);
    put_text(&message, answer->release);
    put_u8(&message, answer->serving);
    put_u64(&message, answer->free_bytes);
    put_text(&message, answer->cluster_ip_problem.text);
    put_u32(&message, answer->features);
    put_mounts(&message, &answer->mounts);
    put_u8(&message, answer->in_sync);
    put_u32(&message, answer->users.count);
    put_text(&message, answer->users.names);
    send_and_free(channel, &message);
}

void answer_decode(struct bytes message, struct connect_answer *answer)
{
    struct reader reader = reader_of(message);
    *answer = (struct connect_answer){0};
    unsigned version = get_u16(&reader);
    answer->verdict = get_u8(&reader);
    get_text(&reader, answer->cause.text, sizeof(answer->cause.text));
    if (version != CONNECT_REQUEST_VERSION && !reader.failed && answer->verdict == VERDICT_REFUSED)
        return;
    answer->directory = get_id(&reader);
    answer->copy = get_id(&reader);
    get_text(&reader, answer->node, sizeof(answer->node));
    get_text(&reader, answer->release, sizeof(answer->release));
    answer->serving = get_u8(&reader) != 0;
    answer->free_bytes = get_u64(&reader);
    get_text(&reader, answer->cluster_ip_problem.text, sizeof(answer->cluster_ip_problem.text));
    answer->features = reader.left > 0 ? get_u32(&reader) : 0;
    if (reader.left > 0)
        get_mounts(&reader, &answer->mounts);
    if (reader.left > 0) {
        answer->in_sync = get_u8(&reader) != 0;
        answer->users.count = get_u32(&reader);
        get_text(&reader, answer->users.names, sizeof(answer->users.names));
    }
    if (version != CONNECT_REQUEST_VERSION || reader.failed || answer->verdict < VERDICT_ACCEPTED ||
        answer->verdict > VERDICT_REFUSED) {
        *answer = (struct connect_answer){0};
        answer_refuse(answer, VERDICT_REFUSED, "its answer (protocol version %u) makes no sense",
                      version);
    }
}

void answer_refuse(struct connect_answer *answer, enum connect_verdict verdict, const char *format,
                   ...)
{
    answer->verdict = verdict;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(answer->cause.text, sizeof(answer->cause.text), format, arguments);
    va_end(arguments);
}

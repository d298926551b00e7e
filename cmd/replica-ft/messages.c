#include "cmd/replica-ft/messages.h"

void ft_message_put_head(struct buffer *buffer, const struct ft_message *message)
{
    put_u8(buffer, FT_VERSION);
    put_u8(buffer, message->kind);
    put_id(buffer, message->shadow);
    put_id(buffer, message->fingerprint);
    put_u64(buffer, message->number);
}

int ft_message_parse(struct bytes bytes, struct ft_message *message, struct error *error)
{
    struct reader reader = reader_of(bytes);
    uint8_t version = get_u8(&reader), kind = get_u8(&reader);
    if (!reader.failed && version != FT_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "the peer's replica-ft speaks version %u, and this one %u", version,
                         FT_VERSION);
    message->kind = kind;
    message->shadow = get_id(&reader);
    message->fingerprint = get_id(&reader);
    message->number = get_u64(&reader);
    message->data = get_span(&reader, reader.left);
    if (reader.failed || kind < FT_PROTECT || kind > FT_LOADED ||
        message->data.size > FT_PIECE_BYTES)
        return error_set(error, -EPROTO, "the peer's replica-ft has sent a malformed message");
    return 0;
}

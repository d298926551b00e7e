#include "repl/meta.h"

const struct superblock_format meta_format = {{'r', 'f', 's', '-', 'm', 'e', 't', 'a'}, 2};

void meta_encode(struct buffer *buffer, const struct meta *meta)
{
    put_id(buffer, meta->directory);
    put_id(buffer, meta->copy);
    put_u32(buffer, meta->root_uid);
    put_u32(buffer, meta->root_gid);
    put_role_record(buffer, &meta->role);
    put_history(buffer, &meta->history);
    put_u8(buffer, meta->paired);
    put_id(buffer, meta->peer.copy);
    put_text(buffer, meta->peer.name);
    put_text(buffer, meta->peer.address);
    put_text(buffer, meta->peer_claimed_address);
    put_u8(buffer, meta->partial);
    put_u8(buffer, meta->damaged);
    put_u8(buffer, meta->kept_diverged);
    put_u64(buffer, meta->promoting_osn);
    put_u64(buffer, meta->promise_ms);
    put_settings(buffer, &meta->settings);
    put_u64(buffer, meta->torn_osn);
    put_u64(buffer, (uint64_t)meta->made_ns);
}

int meta_decode(struct buffer *value, struct meta *meta, struct error *error)
{
    struct reader reader = reader_of(buffer_bytes(value));
    meta->directory = get_id(&reader);
    meta->copy = get_id(&reader);
    meta->root_uid = get_u32(&reader);
    meta->root_gid = get_u32(&reader);
    meta->role = get_role_record(&reader);
    get_history(&reader, &meta->history);
    meta->paired = get_u8(&reader) != 0;
    meta->peer.copy = get_id(&reader);
    get_text(&reader, meta->peer.name, sizeof(meta->peer.name));
    get_text(&reader, meta->peer.address, sizeof(meta->peer.address));
    get_text(&reader, meta->peer_claimed_address, sizeof(meta->peer_claimed_address));
    meta->partial = get_u8(&reader) != 0;
    meta->damaged = get_u8(&reader) != 0;
    meta->kept_diverged = get_u8(&reader) != 0;
    meta->promoting_osn = get_u64(&reader);
    meta->promise_ms = get_u64(&reader);
    get_settings(&reader, &meta->settings);
    bool version_1 = reader.left == 0;
    meta->torn_osn = version_1 ? 0 : get_u64(&reader);
    meta->made_ns = version_1 ? 0 : (int64_t)get_u64(&reader);
    buffer_free(value);
    return reader_done(&reader) ? 0 : error_set(error, -EBADMSG, "its metadata is malformed");
}

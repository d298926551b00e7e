#include "fs/nfs/v4/arguments.h"

#include <linux/limits.h>

#include "fs/nfs/rpc/call.h"

#define READDIR_MAX (256 * KIB)
#define LIST_MAX 64 /* items in a list that is only skipped */
#define ANY_SIZE RECORD_MAX

enum {
    SP4_NONE,
    SP4_MACH_CRED,
    SP4_SSV
};
enum {
    NL4_NAME = 1,
    NL4_URL,
    NL4_NETADDR
};

static void skip_numbers(struct reader *reader, size_t count)
{
    get_span(reader, count * sizeof(uint32_t));
}

static void skip_strings(struct reader *reader, size_t count)
{
    while (count-- > 0)
        get_opaque(reader, ANY_SIZE);
}

static struct fattr get_fattr(struct reader *reader)
{
    struct fattr fattr = {.which = get_bitmap(reader)};
    fattr.values = get_opaque(reader, ANY_SIZE);
    return fattr;
}

/* The client id in it is that of the session, whatever it says. */
static struct bytes get_owner(struct reader *reader)
{
    get_u64(reader);
    return get_opaque(reader, NFS4_OPAQUE_MAX);
}

void decode_number(struct reader *reader, struct arguments *arguments)
{
    arguments->number = get_u32(reader);
}

void decode_bool(struct reader *reader, struct arguments *arguments)
{
    arguments->number = get_bool(reader);
}

void decode_name(struct reader *reader, struct arguments *arguments)
{
    arguments->name = get_opaque(reader, ANY_SIZE);
}

void decode_two_names(struct reader *reader, struct arguments *arguments)
{
    decode_name(reader, arguments);
    arguments->bytes = get_opaque(reader, ANY_SIZE);
}

void decode_handle(struct reader *reader, struct arguments *arguments)
{
    arguments->bytes = get_opaque(reader, NFS4_HANDLE_MAX);
}

void decode_stateid(struct reader *reader, struct arguments *arguments)
{
    arguments->stateid = get_stateid(reader);
}

void decode_stateids(struct reader *reader, struct arguments *arguments)
{
    size_t count = get_choice(reader, 0, ANY_SIZE / STATEID_SIZE);
    arguments->bytes = get_span(reader, count * STATEID_SIZE);
    arguments->room = count * sizeof(uint32_t);
}

/* Attributes and names */

void decode_getattr(struct reader *reader, struct arguments *arguments)
{
    arguments->attributes.which = get_bitmap(reader);
}

void decode_verify(struct reader *reader, struct arguments *arguments)
{
    arguments->attributes = get_fattr(reader);
}

void decode_setattr(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    arguments->attributes = get_fattr(reader);
}

void decode_create(struct reader *reader, struct arguments *arguments)
{
    uint32_t type = arguments->create.type = get_u32(reader);
    if (type == NF4LNK)
        arguments->create.target = get_opaque(reader, ANY_SIZE);
    if (type == NF4BLK || type == NF4CHR) {
        arguments->create.major = get_u32(reader);
        arguments->create.minor = get_u32(reader);
    }
    decode_name(reader, arguments);
    arguments->attributes = get_fattr(reader);
}

/* Cookies stay valid for good, so there is nothing for their verifier to say. */
void decode_readdir(struct reader *reader, struct arguments *arguments)
{
    arguments->io.offset = get_u64(reader);
    get_u64(reader);
    get_u32(reader); /* a hint */
    arguments->io.length = get_u32(reader);
    arguments->room = MIN(arguments->io.length, READDIR_MAX);
    decode_getattr(reader, arguments);
}

/* Opens and locks. The sequence numbers of their owners mean nothing in a session. */

static void get_share(struct reader *reader, struct arguments *arguments)
{
    skip_numbers(reader, 1);
    arguments->open.access = get_u32(reader);
    arguments->open.deny = get_u32(reader);
}

void decode_open(struct reader *reader, struct arguments *arguments)
{
    get_share(reader, arguments);
    arguments->open.owner = get_owner(reader);
    arguments->open.create = get_bool(reader);
    if (arguments->open.create) {
        uint32_t how = arguments->open.how = get_choice(reader, UNCHECKED4, EXCLUSIVE4_1);
        if (how == EXCLUSIVE4 || how == EXCLUSIVE4_1)
            arguments->open.verifier = get_u64(reader);
        if (how != EXCLUSIVE4)
            arguments->attributes = get_fattr(reader);
    }
    uint32_t claim = arguments->open.claim = get_choice(reader, CLAIM_NULL, CLAIM_DELEG_PREV_FH);
    if (claim == CLAIM_PREVIOUS)
        skip_numbers(reader, 1);
    if (claim == CLAIM_DELEGATE_CUR || claim == CLAIM_DELEG_CUR_FH)
        decode_stateid(reader, arguments);
    if (claim == CLAIM_NULL || claim == CLAIM_DELEGATE_CUR || claim == CLAIM_DELEGATE_PREV)
        decode_name(reader, arguments);
}

void decode_close(struct reader *reader, struct arguments *arguments)
{
    skip_numbers(reader, 1);
    decode_stateid(reader, arguments);
}

void decode_downgrade(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    get_share(reader, arguments);
}

static void get_locked_range(struct reader *reader, struct arguments *arguments)
{
    arguments->lock.offset = get_u64(reader);
    arguments->lock.length = get_u64(reader);
}

void decode_lock(struct reader *reader, struct arguments *arguments)
{
    arguments->lock.type = get_choice(reader, READ_LT, WRITEW_LT);
    arguments->lock.reclaim = get_bool(reader);
    get_locked_range(reader, arguments);
    arguments->lock.new_owner = get_bool(reader);
    skip_numbers(reader, arguments->lock.new_owner);
    decode_stateid(reader, arguments);
    skip_numbers(reader, 1);
    if (arguments->lock.new_owner)
        arguments->lock.owner = get_owner(reader);
}

void decode_lockt(struct reader *reader, struct arguments *arguments)
{
    arguments->lock.type = get_choice(reader, READ_LT, WRITEW_LT);
    get_locked_range(reader, arguments);
    arguments->lock.owner = get_owner(reader);
}

void decode_locku(struct reader *reader, struct arguments *arguments)
{
    arguments->lock.type = get_choice(reader, READ_LT, WRITEW_LT);
    decode_close(reader, arguments);
    get_locked_range(reader, arguments);
}

/* Data */

void decode_commit(struct reader *reader, struct arguments *arguments)
{
    arguments->io.offset = get_u64(reader);
    arguments->io.length = get_u32(reader);
}

void decode_read(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    decode_commit(reader, arguments);
    arguments->room = xdr_padded(MIN(arguments->io.length, FS_IO_MAX));
}

void decode_write(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    arguments->io.offset = get_u64(reader);
    get_choice(reader, 0, FILE_SYNC4);
    arguments->io.data = get_opaque(reader, ANY_SIZE);
}

void decode_range(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    arguments->io.offset = get_u64(reader);
    arguments->io.length = get_u64(reader);
}

void decode_seek(struct reader *reader, struct arguments *arguments)
{
    decode_stateid(reader, arguments);
    arguments->io.offset = get_u64(reader);
    arguments->io.what = get_u32(reader);
}

void decode_clone(struct reader *reader, struct arguments *arguments)
{
    arguments->copy.source = get_stateid(reader);
    decode_stateid(reader, arguments);
    arguments->copy.source_offset = get_u64(reader);
    arguments->copy.offset = get_u64(reader);
    arguments->copy.length = get_u64(reader);
}

/* Every copy is consecutive and synchronous. Its room is for the data that cannot be shared. */
void decode_copy(struct reader *reader, struct arguments *arguments)
{
    decode_clone(reader, arguments);
    get_bool(reader);
    get_bool(reader);
    uint32_t servers = get_choice(reader, 0, LIST_MAX);
    for (uint32_t i = 0; i < servers; i++)
        skip_strings(reader, get_choice(reader, NL4_NAME, NL4_NETADDR) == NL4_NETADDR ? 2 : 1);
    arguments->copy.remote = servers > 0;
    arguments->room = FS_IO_MAX;
}

/* Extended attributes */

void decode_getxattr(struct reader *reader, struct arguments *arguments)
{
    decode_name(reader, arguments);
    arguments->room = XATTR_SIZE_MAX;
}

void decode_setxattr(struct reader *reader, struct arguments *arguments)
{
    arguments->io.what = get_u32(reader);
    decode_name(reader, arguments);
    arguments->io.data = get_opaque(reader, ANY_SIZE);
}

void decode_listxattrs(struct reader *reader, struct arguments *arguments)
{
    decode_commit(reader, arguments);
    arguments->room = MIN(arguments->io.length, (size_t)2 * XATTR_LIST_MAX);
}

/* Clients and sessions */

void decode_exchange_id(struct reader *reader, struct arguments *arguments)
{
    arguments->exchange.verifier = get_u64(reader);
    arguments->name = get_opaque(reader, NFS4_OPAQUE_MAX);
    arguments->exchange.flags = get_u32(reader);
    uint32_t protection = arguments->exchange.protection = get_choice(reader, SP4_NONE, SP4_SSV);
    if (protection != SP4_NONE) {
        get_bitmap(reader);
        get_bitmap(reader);
    }
    if (protection == SP4_SSV) {
        skip_strings(reader, get_choice(reader, 0, LIST_MAX));
        skip_strings(reader, get_choice(reader, 0, LIST_MAX));
        skip_numbers(reader, 2);
    }
    if (get_bool(reader)) { /* the client's make, and its date */
        skip_strings(reader, 2);
        skip_numbers(reader, 3);
    }
}

static struct channel_limits get_channel(struct reader *reader)
{
    struct channel_limits limits;
    skip_numbers(reader, 1); /* padding, for RDMA */
    limits.request_size = get_u32(reader);
    limits.reply_size = get_u32(reader);
    limits.cached_size = get_u32(reader);
    limits.operations = get_u32(reader);
    limits.slots = get_u32(reader);
    skip_numbers(reader, get_bool(reader));
    return limits;
}

/* This server never calls back, so it needs neither the program nor the credentials. */
void decode_backchannel(struct reader *reader, struct arguments *arguments)
{
    (void)arguments;
    skip_numbers(reader, 1);
    for (uint32_t left = get_choice(reader, 0, LIST_MAX); left > 0; left--) {
        uint32_t flavor = get_u32(reader);
        if (flavor == AUTH_SYS) {
            skip_numbers(reader, 1);
            skip_strings(reader, 1);
            skip_numbers(reader, 2);
            skip_numbers(reader, get_choice(reader, 0, FS_GROUPS_MAX));
        } else if (flavor == RPCSEC_GSS) {
            skip_numbers(reader, 1);
            skip_strings(reader, 2);
        } else {
            reader->failed |= flavor != AUTH_NONE;
        }
    }
}

void decode_create_session(struct reader *reader, struct arguments *arguments)
{
    arguments->create_session.client = get_u64(reader);
    arguments->create_session.sequence = get_u32(reader);
    arguments->create_session.flags = get_u32(reader);
    arguments->create_session.fore = get_channel(reader);
    arguments->create_session.back = get_channel(reader);
    decode_backchannel(reader, arguments);
}

void decode_session(struct reader *reader, struct arguments *arguments)
{
    arguments->session.id = get_id(reader);
}

void decode_bind(struct reader *reader, struct arguments *arguments)
{
    decode_session(reader, arguments);
    arguments->session.direction = get_u32(reader);
    get_bool(reader); /* RDMA */
}

void decode_sequence(struct reader *reader, struct arguments *arguments)
{
    decode_session(reader, arguments);
    arguments->session.sequence = get_u32(reader);
    arguments->session.slot = get_u32(reader);
    skip_numbers(reader, 1); /* the highest slot in use: no slot is ever taken back */
    arguments->session.cache = get_bool(reader);
}

void decode_client(struct reader *reader, struct arguments *arguments)
{
    arguments->client = get_u64(reader);
}

/* The decoded arguments of an operation. Bytes point into the call's record. */
#pragma once

#include "base/id.h"
#include "fs/nfs/v4/identity.h"
#include "fs/nfs/v4/xdr.h"

/* Attributes to set or to compare. */
struct fattr {
    struct bitmap which;
    struct bytes values;
};

struct arguments {
    size_t room; /* for results whose size the client chooses */
    struct stateid stateid;
    struct bytes name;
    struct fattr attributes; /* with no values where they are asked for */
    union {
        struct bytes bytes; /* a handle, a second name, or stateids */
        uint32_t number;    /* the only argument of a simple operation */
        uint64_t client;
        struct {
            struct id id;
            uint32_t sequence, slot, direction;
            bool cache;
        } session;
        struct {
            uint64_t verifier;
            uint32_t flags, protection;
        } exchange;
        struct {
            uint64_t client;
            uint32_t sequence, flags;
            struct channel_limits fore, back;
        } create_session;
        struct {
            uint32_t type, major, minor;
            struct bytes target;
        } create;
        struct {
            uint32_t access, deny, how, claim;
            bool create;
            uint64_t verifier;
            struct bytes owner;
        } open;
        struct {
            uint32_t type;
            bool reclaim, new_owner;
            uint64_t offset, length;
            struct bytes owner;
        } lock;
        struct {
            uint64_t offset, length; /* a cookie and a size, for a listing */
            uint32_t what;
            struct bytes data;
        } io;
        struct {
            struct stateid source;
            uint64_t source_offset, offset, length;
            bool remote;
        } copy;
    };
};

/* One for each shape of arguments. */
void decode_number(struct reader *reader, struct arguments *arguments);
void decode_bool(struct reader *reader, struct arguments *arguments);
void decode_name(struct reader *reader, struct arguments *arguments);
void decode_two_names(struct reader *reader, struct arguments *arguments);
void decode_handle(struct reader *reader, struct arguments *arguments);
void decode_stateid(struct reader *reader, struct arguments *arguments);
void decode_stateids(struct reader *reader, struct arguments *arguments);
void decode_getattr(struct reader *reader, struct arguments *arguments);
void decode_verify(struct reader *reader, struct arguments *arguments);
void decode_setattr(struct reader *reader, struct arguments *arguments);
void decode_create(struct reader *reader, struct arguments *arguments);
void decode_readdir(struct reader *reader, struct arguments *arguments);
void decode_open(struct reader *reader, struct arguments *arguments);
void decode_close(struct reader *reader, struct arguments *arguments);
void decode_downgrade(struct reader *reader, struct arguments *arguments);
void decode_lock(struct reader *reader, struct arguments *arguments);
void decode_lockt(struct reader *reader, struct arguments *arguments);
void decode_locku(struct reader *reader, struct arguments *arguments);
void decode_read(struct reader *reader, struct arguments *arguments);
void decode_write(struct reader *reader, struct arguments *arguments);
void decode_commit(struct reader *reader, struct arguments *arguments);
void decode_range(struct reader *reader, struct arguments *arguments);
void decode_seek(struct reader *reader, struct arguments *arguments);
void decode_clone(struct reader *reader, struct arguments *arguments);
void decode_copy(struct reader *reader, struct arguments *arguments);
void decode_getxattr(struct reader *reader, struct arguments *arguments);
void decode_setxattr(struct reader *reader, struct arguments *arguments);
void decode_listxattrs(struct reader *reader, struct arguments *arguments);
void decode_exchange_id(struct reader *reader, struct arguments *arguments);
void decode_create_session(struct reader *reader, struct arguments *arguments);
void decode_session(struct reader *reader, struct arguments *arguments);
void decode_bind(struct reader *reader, struct arguments *arguments);
void decode_sequence(struct reader *reader, struct arguments *arguments);
void decode_client(struct reader *reader, struct arguments *arguments);
void decode_backchannel(struct reader *reader, struct arguments *arguments);

/* The settings of a directory. The primary owns them, and the secondary keeps a copy. */
#pragma once

#include <stdio.h>

#include "base/codec.h"
#include "base/error.h"

#define NODE_PORT 7400
#define ADDRESS_TEXT_SIZE 272 /* HOST:PORT */

struct settings {
    char witness[1024]; /* empty for none, here and below */
    char cluster_ip[64];
    char spare[ADDRESS_TEXT_SIZE];
    char nfs_allow[2048]; /* CIDRs with commas between; loopback is always admitted */
    char nfs_read_only[2048];
    char nfs_all_squash[24];     /* UID:GID */
    char snapshot_schedule[160]; /* see repl/sharing/schedule_text.h */
    bool nfs_root_squash;
    uint64_t nfs_versions; /* see fs/nfs_versions.h */
    uint64_t nfs_lease_ms;
    bool strict;
    uint64_t peer_timeout_ms;
    uint64_t replace_after_ms;
    uint64_t resync_rate_bytes;       /* per second; zero: as fast as clients leave room for */
    uint64_t verify_interval_ms;      /* zero: never */
    uint64_t deep_verify_interval_ms; /* zero: never */
    uint64_t deep_verify_rate_bytes;  /* per second; zero: unthrottled */
    uint64_t quota_bytes;             /* zero: none */
    uint64_t standby_limit_bytes;     /* zero: what the disk allows */
};

void settings_init(struct settings *settings);
/* Applies lines of KEY=VALUE, all or none. -EINVAL names the key, the value and the cause. */
int settings_parse(struct settings *settings, const char *lines, struct error *error);
/* Appends all settings as terminated text that settings_parse takes. */
void settings_format(const struct settings *settings, struct buffer *lines);
bool settings_equal(const struct settings *left, const struct settings *right);
/* The key of a setting in use that a node with only these features would not honour, or NULL. */
const char *settings_beyond(const struct settings *settings, uint32_t features);
/* Reads UID:GID. */
bool settings_parse_owner(const char *text, uint32_t *uid, uint32_t *gid);

/* For replicactl. The first lists each key with its default and its meaning. */
void settings_print_help(FILE *out);
bool settings_has_key(const char *key);
/* 'none', 'default' or the like. */
bool settings_is_keyword(const char *value);
/* Such a value may have host names, which must be looked up before settings_parse sees it. */
bool settings_takes_networks(const char *key);

/* For the disk and the wire. Decoding skips keys that it does not know. */
void put_settings(struct buffer *buffer, const struct settings *settings);
void get_settings(struct reader *reader, struct settings *settings);

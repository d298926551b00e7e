/* Who may use an export, and as whom. The rules belong to the server's thread. */
#pragma once

#include "base/networks.h"
#include "fs/nfs/server.h"

#define REFUSED_CLIENTS_MAX 256

struct access_rules {
    struct networks allow, read_only;
    bool root_squash, all_squash;
    uint32_t uid, gid; /* with all_squash */
    /* The hosts whose refusal has been logged under these rules. */
    struct networks refused;
};

/* Any thread. */
struct access_rules access_rules_of(const struct nfs_access *access);
void access_rules_free(struct access_rules *rules);

bool access_admits(const struct access_rules *rules, const union address *client);
bool access_is_read_only(const struct access_rules *rules, const union address *client);
/* Makes the caller the user that it acts as. */
void access_squash(const struct access_rules *rules, struct fs_caller *caller);
/* Logs a refusal with the setting that would admit the client, once for each host. */
void access_log_refusal(struct access_rules *rules, const char *export,
                        const union address *client);

/* Carries requests to a witness and replies back. It connects when asked, and drops a connection
 * that stays silent. Requests and replies may be lost, so callers ask again. It belongs to its
 * loop's thread.
 *
 * The address is HOST:PORT for a replica-witness, or etcd://HOST:PORT,...[?OPTION=VALUE&...] for an
 * etcd cluster. The options ca, cert and key name PEM files and turn TLS on, as does etcds://. */
#pragma once

#include "base/key.h"
#include "base/loop.h"
#include "quorum/witness.h"

struct witness_client;

struct witness_client_config {
    struct loop *loop;
    struct keyring *keyring;
    const char *address; /* copied */
    void *context;
    /* Neither runs from within a witness_client function. Both may ask again or free the client. */
    void (*replied)(void *context, const struct witness_reply *reply);
    /* An attempt has failed, perhaps with requests lost. May be NULL. */
    void (*failed)(void *context, int code, const struct error *error);
};

/* Fails only for an address that witness_address_check refuses. */
int witness_client_new(const struct witness_client_config *config, struct witness_client **client,
                       struct error *error);
void witness_client_free(struct witness_client *client);
void witness_client_ask(struct witness_client *client, const struct witness_request *request);
/* Why the last attempt failed, or NULL if none has since the last reply. */
const char *witness_client_problem(const struct witness_client *client);

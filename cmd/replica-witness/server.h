/* Serves a witness's registers to the nodes that have the key. It belongs to its loop's thread. */
#pragma once

#include "base/channel.h"
#include "quorum/witness_state.h"

#define WITNESS_CLIENTS_MAX 8192

struct witness_server;

int witness_server_start(struct loop *loop, struct keyring *keyring, struct witness_state *state,
                         const char *address, struct witness_server **server, struct error *error);
/* Calls that are still being saved end with the loop's jobs, and get no reply. */
void witness_server_stop(struct witness_server *server);
const union address *witness_server_address(const struct witness_server *server);

/* Asks another node or a witness a question that changes nothing. For helper threads. */
#pragma once

#include "cmd/replicad/directory.h"

/* Asks what the node at `address` would say to this copy. A refusal is an answer, not an error.
 * `cluster_ip` may be empty, and `round_trip_us` NULL. */
int probe_peer(struct directory *directory, const struct replica_status *status,
               const char *address, const char *cluster_ip, struct connect_answer *answer,
               uint64_t *round_trip_us, struct error *error);
/* Asks the connected peer which programs use its mount of the directory. */
int probe_mount_users(struct directory *directory, const struct replica_status *status,
                      struct mount_users *users, struct error *error);
/* Reads the directory's register. */
int probe_witness(struct node *node, const char *address, struct id directory, struct error *error);

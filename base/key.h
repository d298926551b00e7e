/* The cluster key. A key file has one key a line. During a rotation it has several: a listener
 * accepts any of them, and a dialler tries each in turn. Any thread; opening and reloading block.
 */
#pragma once

#include "base/error.h"

#define KEY_SIZE 32
#define KEYRING_KEYS_MAX 4

/* The witness's key is derived one way from the cluster key, and so is the one that the services
 * of nodes share. A handshake is bound to its service. */
enum channel_service {
    SERVICE_NODE = 1,
    SERVICE_WITNESS,
    SERVICE_GUEST, /* replica-ft */
};

struct key {
    uint8_t bytes[KEY_SIZE];
};

struct keyring;

/* Writes a new cluster key: one line, mode 0600, durable. -EEXIST: it never replaces a file. */
int key_generate(const char *path, struct error *error);
/* Writes, in the same way, a file that opens SERVICE_WITNESS only, from each key in `from_path`. */
int key_derive_witness(const char *from_path, const char *path, struct error *error);

/* Fails unless the file has a key for `service`. Logs a warning if others can read it. */
int keyring_open(const char *path, enum channel_service service, struct keyring **keyring,
                 struct error *error);
/* Reads the file again, for new connections. After a failure the keys are as before. */
int keyring_reload(struct keyring *keyring, struct error *error);
/* After the last channel and listener that use it. */
void keyring_free(struct keyring *keyring);
/* Copies out the keys for a service in the file's order, and returns how many. */
unsigned keyring_keys(struct keyring *keyring, enum channel_service service,
                      struct key keys[KEYRING_KEYS_MAX]);

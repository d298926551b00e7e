#include "base/key.h"

#include <fcntl.h>
#include <libgen.h>
#include <pthread.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/textfile.h"

#define KEY_FILE_SIZE_MAX (64 * KIB)
#define CHECK_SIZE 4 /* bytes after the key, which tell a mistyped key from a wrong one */
#define CLUSTER_PREFIX "replicafs-cluster-1-"
#define WITNESS_PREFIX "replicafs-witness-1-"
#define PREFIX_LENGTH (sizeof(CLUSTER_PREFIX) - 1)
#define UNVERSIONED_LENGTH (PREFIX_LENGTH - 2)

struct key_list {
    unsigned count;
    struct key keys[KEYRING_KEYS_MAX];
};

struct key_set {
    struct key_list node, witness;
};

struct keyring {
    pthread_mutex_t mutex;
    char *path;
    enum channel_service service;
    struct key_set set;
};

/* libsodium must be initialised before its first use, and keys are read before there is a loop. */
static int start_sodium(struct error *error)
{
    return sodium_init() < 0 ? error_set(error, -EIO, "cannot initialise libsodium") : 0;
}

static struct key derive(const struct key *key, const char *purpose)
{
    struct key derived;
    crypto_auth_hmacsha256(derived.bytes, (const uint8_t *)purpose, strlen(purpose), key->bytes);
    return derived;
}

static const struct key_list *keys_for(const struct key_set *set, enum channel_service service)
{
    return service == SERVICE_WITNESS ? &set->witness : &set->node;
}

/* Cuts off a comment, and drops spaces and quotes (curly ones too) wherever they are. */
static void strip_line(char *line)
{
    char *to = line;
    for (const char *at = line; *at != '\0' && *at != '#' && *at != ';'; at++) {
        if (strncmp(at, "\xe2\x80", 2) == 0 && at[2] != '\0' && strchr("\x98\x99\x9c\x9d", at[2]))
            at += 2;
        else if (strchr(" \t\r\"'`", *at) == NULL)
            *to++ = *at;
    }
    *to = '\0';
}

static int parse_key(const char *line, struct key_set *set, struct error *error)
{
    bool cluster = strncasecmp(line, CLUSTER_PREFIX, UNVERSIONED_LENGTH) == 0;
    if (!cluster && strncasecmp(line, WITNESS_PREFIX, UNVERSIONED_LENGTH) != 0)
        return error_set(error, -EINVAL,
                         "this is not a replicafs key; copy it from a node, or make one with "
                         "`replicactl keygen FILE`");
    if (strtoul(line + UNVERSIONED_LENGTH, NULL, 10) > 1)
        return error_set(error, -EPROTONOSUPPORT, "the key has a newer format; upgrade replicafs");
    if (set->witness.count == KEYRING_KEYS_MAX)
        return error_set(error, -E2BIG, "a key file holds at most %d keys", KEYRING_KEYS_MAX);

    struct {
        struct key key;
        uint8_t check[CHECK_SIZE];
    } value = {0};
    const char *prefix = cluster ? CLUSTER_PREFIX : WITNESS_PREFIX;
    bool good = strlen(line) == PREFIX_LENGTH + 2 * sizeof(value) &&
                strncasecmp(line, prefix, PREFIX_LENGTH) == 0 &&
                sodium_hex2bin((uint8_t *)&value, sizeof(value), line + PREFIX_LENGTH,
                               2 * sizeof(value), NULL, NULL, NULL) == 0;
    struct key check = derive(&value.key, prefix);
    good = good && memcmp(check.bytes, value.check, CHECK_SIZE) == 0;
    if (good && cluster)
        set->node.keys[set->node.count++] = derive(&value.key, "replicafs node");
    if (good)
        set->witness.keys[set->witness.count++] =
            cluster ? derive(&value.key, "replicafs witness") : value.key;
    sodium_memzero(&value, sizeof(value));
    if (!good)
        return error_set(error, -EINVAL, "the key is cut short or mistyped; copy it again");
    return 0;
}

static const char *how_to_get(enum channel_service service)
{
    return service == SERVICE_WITNESS
               ? "make one on a node with `replicactl keygen --witness-from "
                 "/etc/replicafs/cluster.key FILE`, and copy it here"
               : "copy it from a node, or make one with `replicactl keygen FILE`";
}

/* Errors ask for a key of the kind `expected`. Any key that serves `service` will do. */
static int read_keys(const char *path, enum channel_service service, enum channel_service expected,
                     struct key_set *set, struct error *error)
{
    char *text;
    *set = (struct key_set){0};
    int result = start_sodium(error);
    if (result == 0)
        result = textfile_read(path, KEY_FILE_SIZE_MAX, &text, error);
    if (result == -ENOENT)
        error_set(error, result, "cannot open %s: %s; %s", path, strerrordesc_np(ENOENT),
                  how_to_get(expected));
    if (result != 0)
        return error_wrap(error, result, "no %s key",
                          expected == SERVICE_WITNESS ? "witness" : "cluster");
    size_t size = strlen(text);
    char *rest = text;
    for (unsigned number = 1; result == 0 && rest != NULL; number++) {
        char *line = strsep(&rest, "\n");
        strip_line(line);
        result = line[0] == '\0' ? 0 : parse_key(line, set, error);
        if (result < 0)
            error_wrap(error, result, "%s:%u", path, number);
    }
    sodium_memzero(text, size);
    free(text);
    if (result < 0)
        return result;
    if (set->witness.count == 0)
        return error_set(error, -EINVAL, "%s holds no key; %s", path, how_to_get(expected));
    if (keys_for(set, service)->count == 0)
        return error_set(error, -EINVAL,
                         "%s holds only a witness key; a node needs the cluster key", path);

    struct stat status;
    if (stat(path, &status) == 0 && (status.st_mode & (S_IRGRP | S_IROTH)))
        log_warn("other users can read the key file %s (mode %04o); run chmod 600 on it", path,
                 status.st_mode & 07777);
    return 0;
}

static int sync_parent(const char *path)
{
    char *copy = xstrdup(path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    /* A folder that we may write but not list cannot be synced, and some file systems sync none. */
    int result = fd >= 0 && fsync(fd) < 0 && errno != EINVAL ? -errno : 0;
    if (fd >= 0)
        close(fd);
    free(copy);
    return result;
}

static int write_key(int fd, const char *prefix, const struct key *key)
{
    char hex[2 * KEY_SIZE + 1], check_hex[2 * CHECK_SIZE + 1];
    struct key check = derive(key, prefix);
    sodium_bin2hex(hex, sizeof(hex), key->bytes, KEY_SIZE);
    sodium_bin2hex(check_hex, sizeof(check_hex), check.bytes, CHECK_SIZE);
    int result = dprintf(fd, "%s%s%s\n", prefix, hex, check_hex) < 0 ? -errno : 0;
    sodium_memzero(hex, sizeof(hex));
    return result;
}

static int write_keys(const char *path, const char *prefix, const struct key_list *list,
                      struct error *error)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0 && errno == EEXIST)
        return error_set(error, -EEXIST,
                         "%s already exists, and a key is never written over a file", path);
    if (fd < 0)
        return error_system(error, -errno, "cannot create %s", path);
    int result = 0;
    for (unsigned i = 0; result == 0 && i < list->count; i++)
        result = write_key(fd, prefix, &list->keys[i]);
    if (result == 0)
        result = fsync(fd) < 0 ? -errno : sync_parent(path);
    close(fd);
    if (result == 0)
        return 0;
    unlink(path);
    return error_system(error, result, "cannot write %s", path);
}

int key_generate(const char *path, struct error *error)
{
    int result = start_sodium(error);
    if (result < 0)
        return result;
    struct key_list list = {.count = 1};
    randombytes_buf(list.keys[0].bytes, KEY_SIZE);
    result = write_keys(path, CLUSTER_PREFIX, &list, error);
    sodium_memzero(&list, sizeof(list));
    return result;
}

int key_derive_witness(const char *from_path, const char *path, struct error *error)
{
    struct key_set set;
    int result = read_keys(from_path, SERVICE_WITNESS, SERVICE_NODE, &set, error);
    if (result == 0)
        result = write_keys(path, WITNESS_PREFIX, &set.witness, error);
    sodium_memzero(&set, sizeof(set));
    return result;
}

int keyring_open(const char *path, enum channel_service service, struct keyring **keyring,
                 struct error *error)
{
    struct keyring *self = xzalloc(sizeof(*self));
    pthread_mutex_init(&self->mutex, NULL);
    self->path = xstrdup(path);
    self->service = service;
    int result = keyring_reload(self, error);
    if (result < 0)
        keyring_free(self);
    else
        *keyring = self;
    return result;
}

int keyring_reload(struct keyring *keyring, struct error *error)
{
    struct key_set set;
    int result = read_keys(keyring->path, keyring->service, keyring->service, &set, error);
    if (result == 0) {
        pthread_mutex_lock(&keyring->mutex);
        keyring->set = set;
        pthread_mutex_unlock(&keyring->mutex);
    }
    sodium_memzero(&set, sizeof(set));
    return result;
}

void keyring_free(struct keyring *keyring)
{
    if (keyring == NULL)
        return;
    pthread_mutex_destroy(&keyring->mutex);
    sodium_memzero(&keyring->set, sizeof(keyring->set));
    free(keyring->path);
    free(keyring);
}

unsigned keyring_keys(struct keyring *keyring, enum channel_service service,
                      struct key keys[KEYRING_KEYS_MAX])
{
    pthread_mutex_lock(&keyring->mutex);
    const struct key_list *list = keys_for(&keyring->set, service);
    unsigned count = list->count;
    memcpy(keys, list->keys, sizeof(list->keys));
    pthread_mutex_unlock(&keyring->mutex);
    return count;
}

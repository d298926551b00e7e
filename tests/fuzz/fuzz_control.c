/* Requests on the control socket of two real nodes, with their threads, LMDB and files. The nodes
 * mount nothing, and reach only each other and SCRATCH. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cmd/replicad/control/request.h"
#include "cmd/replicad/copies.h"
#include "cmd/replicad/peer/listener.h"
#include "fs/nfs/server.h"
#include "tests/fuzz/fuzz.h"

#define KEY_FILE SCRATCH "/key"
#define FILES SCRATCH "/files"
#define TIMEOUT_MS 500 /* then the client goes away, as a user might */
#define REQUESTS_MAX 12

/* A step is the number of a node, and then what the client sends. */
static struct daemon {
    struct node node;
    struct loop_thread main;
    struct peer_listener *peer_listener;
} daemons[2];

static struct keyring *keyring;
static bool running, changed;
static unsigned request_count;

/* The linker sends every path in a request through here, which keeps those of the machine within
 * FILES. */
struct path __real_json_path_at(const json_t *object, const char *key);
struct path __wrap_json_path_at(const json_t *object, const char *key);

struct path __wrap_json_path_at(const json_t *object, const char *key)
{
    struct path path = __real_json_path_at(object, key);
    static const char *const inner[] = {"snapshot", "path", "source", "destination", "old", "new"};
    for (size_t i = 0; i < ARRAY_SIZE(inner); i++)
        if (strcmp(key, inner[i]) == 0)
            return path;
    for (char *dot = path.text; (dot = strchr(dot, '.')) != NULL;)
        *dot = '_';
    return path.text[0] != '\0' ? path_of(FILES "/%s", path.text) : path;
}

static void open_peer_listener(void *context)
{
    struct daemon *daemon = context;
    ASSERT(peer_listener_open(&daemon->node, daemon->main.loop,
                              daemon == daemons ? "127.0.0.1:7400" : "127.0.0.2:7400",
                              &daemon->peer_listener, NULL) == 0);
}

static void close_peer_listener(void *daemon)
{
    peer_listener_close(((struct daemon *)daemon)->peer_listener);
}

static void start(void)
{
    ASSERT(folder_make(FILES "/tree/folder", 0755, NULL) == 0);
    int fd = open(FILES "/tree/file", O_WRONLY | O_CREAT, 0644);
    ASSERT(write(fd, "data", 4) == 4 && close(fd) == 0);
    for (struct daemon *daemon = daemons; daemon < daemons + 2; daemon++) {
        struct node *node = &daemon->node;
        memset(daemon, 0, sizeof(*daemon));
        node_init(node);
        node->name = daemon == daemons ? "a" : "b";
        node->state = path_of(SCRATCH "/state/%s", node->name);
        node->log_size = 256 * KIB;
        node->keyring = keyring;
        ASSERT(folder_make(node->state.text, 0700, NULL) == 0);
        ASSERT(loop_thread_start(&daemon->main, "main", NULL) == 0);
        ASSERT(loop_thread_start(&node->heartbeats, "heartbeats", NULL) == 0);
        ASSERT(nfs_server_new(&node->nfs, NULL) == 0);
        ASSERT(copies_open_all(node, NULL) == 0);
        loop_call(daemon->main.loop, open_peer_listener, daemon);
    }
    running = true;
}

/* The second node first: it is mostly the secondary, which has nothing to hand over. */
static void stop(void)
{
    for (size_t i = 2; i-- > 0;) {
        struct daemon *daemon = &daemons[i];
        node_stop(&daemon->node);
        loop_call(daemon->main.loop, close_peer_listener, daemon);
        nfs_server_free(daemon->node.nfs);
        loop_thread_stop(&daemon->node.heartbeats);
        loop_thread_stop(&daemon->main);
        peer_listener_free(daemon->peer_listener);
    }
    ASSERT(folder_remove(SCRATCH "/state", NULL) == 0 && folder_remove(FILES, NULL) == 0);
    running = changed = false;
}

/* Every line is a JSON object, and a refusal says why. */
static void await_reply(struct control_line *line)
{
    json_t *reply;
    int result;
    while ((result = control_receive(line, TIMEOUT_MS, &reply)) == 0 &&
           json_object_get(reply, "notice") != NULL)
        json_decref(reply);
    ASSERT(result == 0 || result == -ETIMEDOUT);
    if (result != 0) {
        changed = true;
        return;
    }
    ASSERT(json_is_integer(json_object_get(reply, "result")));
    ASSERT((json_number_at(reply, "result") == 0) == (*json_text_at(reply, "error") == '\0'));
    changed |= json_number_at(reply, "result") == 0;
    json_decref(reply);
}

static void step(uint8_t node, struct reader *body)
{
    if (++request_count > REQUESTS_MAX)
        return;
    int fds[2];
    ASSERT(socketpair(AF_UNIX, SOCK_STREAM, 0, fds) == 0);
    send(fds[0], body->at, body->left, MSG_DONTWAIT);
    send(fds[0], "\n", 1, MSG_DONTWAIT);
    control_request_start(&daemons[node % 2].node, fds[1]);
    struct control_line line = {.fd = fds[0], .size_max = MIB};
    await_reply(&line);
    control_close(&line);
}

void fuzz_prepare(void)
{
    isolate();
    json_object_seed(1);
    ASSERT(key_generate(KEY_FILE, NULL) == 0);
    ASSERT(keyring_open(KEY_FILE, SERVICE_NODE, &keyring, NULL) == 0);
}

/* A helper frees its request after it has replied, and the search for leaks must not race that. */
static void await_helpers(struct node *node)
{
    pthread_mutex_lock(&node->mutex);
    while (node->helper_count > 0)
        pthread_cond_wait(&node->released, &node->mutex);
    pthread_mutex_unlock(&node->mutex);
}

/* Nodes that have refused every request serve the next input too. */
void fuzz_run(struct bytes input)
{
    if (!running)
        start();
    request_count = 0;
    script_run(input, step);
    if (changed)
        stop();
    await_helpers(&daemons[0].node);
    await_helpers(&daemons[1].node);
}

static struct buffer script;

static void add_request(uint8_t node, const char *command, json_t *arguments)
{
    json_t *request =
        json_pack("{si ss ss}", "version", CONTROL_VERSION, "command", command, "name", "vms");
    if (arguments != NULL)
        json_object_update_new(request, arguments);
    char text[KIB];
    size_t size = json_dumpb(request, text, sizeof(text), JSON_COMPACT);
    script_add(&script, node, (struct bytes){(const uint8_t *)text, size});
    json_decref(request);
}

static void seed_request(const char *command, json_t *arguments)
{
    add_request(0, "create", NULL);
    add_request(0, command, arguments);
    seed_add(&script);
}

static void seed_pair(void)
{
    add_request(0, "create", json_pack("{so}", "from", json_path("tree")));
    add_request(0, "pair",
                json_pack("{ss ss}", "peer", "127.0.0.2", "settings", "peer-timeout=200ms\n"));
    add_request(1, "verify", json_pack("{sb sb}", "deep", true, "repair", true));
    add_request(1, "standby", json_pack("{sb}", "start", true));
    add_request(0, "checkpoint", NULL);
    add_request(1, "status", NULL);
    add_request(1, "load", NULL);
    add_request(1, "limit", json_pack("{so ss}", "path", json_path("file"), "limit", "iops=9"));
    add_request(0, "switchover", NULL);
    add_request(1, "unpair", NULL);
    seed_add(&script);
}

static void add_with_paths(const char *command, const char *first_key, const char *first,
                           const char *second_key, const char *second)
{
    add_request(0, command,
                json_pack("{so so}", first_key, json_path(first), second_key, json_path(second)));
}

static void seed_snapshots(void)
{
    add_request(0, "create", json_pack("{so}", "from", json_path("tree")));
    add_with_paths("snapshot-create", "snapshot", "one", "path", "");
    add_with_paths("clone", "source", ".snapshot/one/file", "destination", "folder/clone");
    add_with_paths("snapshot-create", "snapshot", "two", "path", "/folder/");
    add_with_paths("snapshot-diff", "old", "one", "new", "two");
    add_with_paths("snapshot-restore", "snapshot", "one", "path", "folder");
    add_with_paths("snapshot-export", "snapshot", "two", "target", "copy");
    add_request(0, "snapshot-delete", json_pack("{so}", "snapshot", json_path("one")));
    add_request(0, "snapshot-list", NULL);
    seed_add(&script);
}

void fuzz_make_seeds(void)
{
    static const char *const plain[] = {"status", "get",     "reload",     "destroy",
                                        "unpair", "discard", "switchover", "checkpoint"};
    static const char *const switches[][2] = {
        {"events", "follow"}, {"verify", "deep"},     {"resync", "full"},
        {"standby", "start"}, {"export", "diverged"}, {"promote", "accept_data_loss"}};
    static const char *const settings[] = {
        "witness=[::1]:7401\nspare=c.example:7400\nreplace-after=10m\nstrict=yes\n",
        "witness=etcd://127.0.0.1:2379,127.0.0.2:2379/prefix\n",
        "cluster-ip=127.0.0.9/8\nnfs-allow=192.0.2.0/24, 2001:db8::/32\nnfs-root-squash=off\n",
        "peer-timeout=1.5s\nresync-rate=10MiB\nverify-interval=1d\nstandby-limit=2G\n"};
    for (size_t i = 0; i < ARRAY_SIZE(plain); i++)
        seed_request(plain[i], NULL);
    for (size_t i = 0; i < ARRAY_SIZE(switches); i++)
        seed_request(switches[i][0], json_pack("{sb}", switches[i][1], true));
    for (size_t i = 0; i < ARRAY_SIZE(settings); i++)
        seed_request("set", json_pack("{ss}", "settings", settings[i]));
    seed_request("locks", json_pack("{ss}", "break", "client"));
    seed_request("pair", json_pack("{ss ss sb}", "peer", "127.0.0.2:7400", "settings",
                                   "cluster-ip=127.0.0.9/8\n", "check", true));
    add_request(0, "create", json_pack("{so}", "from", json_path("tree")));
    add_request(0, "export", json_pack("{so}", "target", json_path("copy")));
    seed_add(&script);
    add_request(0, "status", json_pack("{ss}", "name", ""));
    seed_add(&script);
    seed_pair();
    seed_snapshots();
}

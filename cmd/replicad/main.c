#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/units.h"
#include "base/words.h"
#include "cmd/common/known_addresses.h"
#include "cmd/common/notify.h"
#include "cmd/common/options.h"
#include "cmd/common/process.h"
#include "cmd/common/state_folder.h"
#include "cmd/common/version.h"
#include "cmd/replicad/control/request.h"
#include "cmd/replicad/copies.h"
#include "cmd/replicad/http/server.h"
#include "cmd/replicad/peer/listener.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"

#define RECOVERY_TIMEOUT_MS 10000
#define CONTROL_RETRY_MS 500
#define STOP_TIMEOUT_MS 20000
#define TRIM_INTERVAL_MS 10000

static struct {
    const char *name, *state, *listen, *key, *mount_root, *nfs_listen, *http_listen;
    const char *nvlog, *nvlog_size, *large_writes;
} flags = {
    .state = NODE_STATE_DEFAULT,
    .listen = "0.0.0.0:7400",
    .key = "/etc/replicafs/cluster.key",
    .mount_root = "/srv/replicafs",
    .nfs_listen = "none",
    .http_listen = "none",
};

static struct node node;
static struct loop *loop;
static struct peer_listener *peer_listener;
static struct http *http;
static struct acceptor control;
static struct watch signals;
static struct timer control_retry, stop_deadline, trim;
static pthread_t stopper;

static bool is_none(const char *value)
{
    return value == NULL || words_match(value, "none") || words_match(value, "off");
}

static int check_listen(const char *value, struct error *error)
{
    struct endpoint endpoint;
    return endpoint_parse(value, NODE_PORT, &endpoint, error);
}

static int check_listen_or_none(const char *value, struct error *error)
{
    return is_none(value) ? 0 : check_listen(value, error);
}

static int check_log_size(const char *value, struct error *error)
{
    uint64_t bytes;
    int result = size_parse(value, &bytes, error);
    if (result == 0 && (bytes < LOG_SIZE_MIN || bytes > LOG_SIZE_MAX))
        return error_set(error, -EINVAL, "'%s' is not from 16MiB to 64GiB", value);
    return result;
}

static int parse_large_writes(const char *value, enum large_writes *choice, struct error *error)
{
    static const char *const names[] = {
        [LARGE_WRITES_AUTO] = "auto", [LARGE_WRITES_ONCE] = "once", [LARGE_WRITES_LOG] = "log"};
    for (*choice = 0; *choice < ARRAY_SIZE(names); (*choice)++)
        if (words_match(value, names[*choice]))
            return 0;
    return error_set(error, -EINVAL, "'%s' is not auto, once or log", value);
}

static int check_large_writes(const char *value, struct error *error)
{
    enum large_writes choice;
    return parse_large_writes(value, &choice, error);
}

static const struct option_spec options[] = {
    {"name", "NODE", "what the status calls this node", &flags.name, .check = node_name_check},
    {"state", "DIR", "where the copies are kept", .value = &flags.state},
    {"listen", "ADDR", "where other nodes reach this one", &flags.listen, .check = check_listen},
    {"key", "FILE", "the cluster key, from 'replicactl keygen'", .value = &flags.key},
    {"mount-root", "DIR", "where directories are mounted, or none", .value = &flags.mount_root},
    {"nfs-listen", "ADDR", "serve NFS here, besides on cluster IPs", &flags.nfs_listen,
     .check = check_listen_or_none},
    {"http-listen", "ADDR", "serve the status page, /metrics and /health here", &flags.http_listen,
     .check = check_listen_or_none},
    {"nvlog", "DIR", "keep the logs of new copies here, on a fast device", .value = &flags.nvlog},
    {"nvlog-size", "SIZE", "of a new copy's log (default: 256MiB, less on a small disk)",
     &flags.nvlog_size, .check = check_log_size},
    {"large-writes", "HOW", "once, or through the log (default: auto, by the log's device)",
     &flags.large_writes, .check = check_large_writes},
    {0},
};

static const struct usage usage = {
    .program = "replicad",
    .summary = "Keeps directories identical on two nodes, and serves them by FUSE and NFS.\n"
               "It stays in the foreground. SIGTERM hands over and stops; SIGHUP rereads the key.",
    .examples = "  replicad --name a --state /var/lib/replicafs --listen 192.0.2.1:7400 \\\n"
                "           --key /etc/replicafs/cluster.key\n"
                "  replicad --config /etc/replicafs/replicad.conf\n",
    .options = options,
    .config = true,
};

static void read_flags(int argc, char **argv)
{
    static char host[NODE_NAME_SIZE];
    gethostname(host, sizeof(host) - 1);
    host[strcspn(host, ".")] = '\0';
    flags.name = node_name_check(host, NULL) == 0 ? host : "node";
    options_parse(&usage, argc, argv);
    node.name = flags.name;
    node.state = path_absolute(flags.state);
    if (!is_none(flags.mount_root))
        node.mount_root = path_absolute(flags.mount_root);
    if (!is_none(flags.nvlog))
        node.log_folder = path_absolute(flags.nvlog);
    if (flags.nvlog_size != NULL)
        size_parse(flags.nvlog_size, &node.log_size, NULL);
    if (flags.large_writes != NULL)
        parse_large_writes(flags.large_writes, &node.large_writes, NULL);
    node.log_size -= node.log_size % MIB;
}

static void *stop_node(void *unused)
{
    (void)unused;
    node_stop(&node);
    loop_stop(loop);
    return NULL;
}

static void on_stop_deadline(struct timer *timer)
{
    (void)timer;
    log_warn("stopping without waiting any longer; the logs hold all that was acknowledged");
    _exit(EXIT_DONE);
}

static void begin_stop(void)
{
    log_info("stopping");
    notify_service_manager("STOPPING=1");
    loop_timer_stop(loop, &control_retry);
    acceptor_stop(&control);
    unlink(path_of("%s/" CONTROL_SOCKET, node.state.text).text);
    stop_deadline.fire = on_stop_deadline;
    loop_timer_start(loop, &stop_deadline, STOP_TIMEOUT_MS);
    if (pthread_create(&stopper, NULL, stop_node, NULL) != 0)
        on_stop_deadline(&stop_deadline);
}

static void reload(void *unused)
{
    (void)unused;
    struct error error;
    node_reload(&node, &error);
}

static void on_signal(struct watch *watch, uint32_t events)
{
    (void)events;
    int number = process_take_signal(watch);
    if (number == 0 || stop_deadline.fire != NULL)
        return;
    if (number != SIGHUP)
        begin_stop();
    else if (!node_spawn(&node, reload, NULL))
        log_warn("too busy to reload the key file");
}

static void return_free_memory(struct timer *timer)
{
    memory_trim();
    loop_timer_start(loop, timer, TRIM_INTERVAL_MS);
}

/* This machine may be an NFS client of the directory. Its dirty pages are then cleaned by this
 * process, which must not wait for them when it needs memory or writes. Threads inherit this. */
static void become_io_flusher(void)
{
    (void)prctl(PR_SET_IO_FLUSHER, 1UL, 0UL, 0UL, 0UL);
}

static void warn_unless_io_flusher(void)
{
    if (prctl(PR_GET_IO_FLUSHER, 0UL, 0UL, 0UL, 0UL) != 1 && geteuid() == 0)
        log_info("without CAP_SYS_RESOURCE, this node must not mount its own directories over NFS: "
                 "it could hang when memory is short");
}

/* Before any thread starts. */
static int prepare_process(struct error *error)
{
    become_io_flusher();
    memory_tune();
    json_object_seed(0);
    signals.ready = on_signal;
    int result = loop_new(&loop, error);
    return result != 0 ? result : process_prepare(loop, &signals, error);
}

static int prepare_folders(struct error *error)
{
    bool mounts = node.mount_root.text[0] != '\0';
    int result = mounts ? mount_check(error) : 0;
    if (result != 0)
        return error_wrap(error, result, "cannot mount (--mount-root none serves NFS only)");
    int lock_fd; /* held until the process ends */
    struct state_folder folder = {node.state.text, "replicad", NODE_STATE_FORMAT, .create = true};
    result = state_folder_lock(&folder, &lock_fd, error);
    if (result == 0)
        known_addresses_keep(node.state.text);
    if (result == 0 && mounts)
        result = folder_make(node.mount_root.text, 0755, error);
    if (result == 0 && node.log_folder.text[0] != '\0') {
        result = folder_make(node.log_folder.text, 0700, error);
        folder_warn_if_volatile(node.log_folder.text);
    }
    if (result == 0)
        mounts_survey(&node);
    return result;
}

static int listen_for_nfs(struct error *error)
{
    if (is_none(flags.nfs_listen))
        return 0;
    struct endpoint endpoint;
    char address[ADDRESS_TEXT_SIZE];
    endpoint_parse(flags.nfs_listen, NFS_PORT, &endpoint, NULL);
    endpoint_format(&endpoint, address, sizeof(address));
    int result = nfs_listen(node.nfs, address, error);
    return result != 0 ? error_wrap(error, result, "--nfs-listen") : 0;
}

static int listen_for_http(struct error *error)
{
    if (is_none(flags.http_listen))
        return 0;
    int result = http_open(&node, loop, flags.http_listen, &http, error);
    return result != 0 ? error_wrap(error, result, "--http-listen") : 0;
}

/* NFS must know every directory before it listens, or it would tell a client that one is gone. */
static int start_directories(struct error *error)
{
    int result = copies_open_all(&node, error);
    if (result != 0)
        return result;
    struct directory *all[NODE_DIRECTORIES_MAX];
    size_t count = node_list(&node, all);
    struct timespec deadline = clock_after(RECOVERY_TIMEOUT_MS);
    for (size_t i = 0; i < count; i++) {
        struct report report;
        if (!directory_report_by(all[i], deadline, &report))
            log_warn("%s is still recovering; starting the others", all[i]->name);
    }
    result = listen_for_http(error);
    if (result == 0)
        result = listen_for_nfs(error);
    for (size_t i = 0; i < count; i++) {
        if (result == 0)
            directory_activate(all[i]);
        node_release(&node, all[i]);
    }
    return result;
}

static void on_control(struct acceptor *acceptor, int fd, const union address *from)
{
    (void)acceptor, (void)from;
    control_request_start(&node, fd);
}

static int open_control(struct error *error)
{
    int fd = control_listen(node.state.text, error);
    if (fd < 0)
        return fd;
    control.accepted = on_control;
    int result = acceptor_start(&control, loop, fd);
    return result != 0 ? error_system(error, result, "cannot watch the control socket") : 0;
}

static void on_control_retry(struct timer *timer)
{
    struct error error;
    if (open_control(&error) == 0)
        log_info("the control socket is open");
    else
        loop_timer_start(loop, timer, CONTROL_RETRY_MS);
}

/* A full disk may have no room even for a socket. Clients are served all the same: deleting is
 * how they make room. */
static int start_control(struct error *error)
{
    int result = open_control(error);
    if (result != -ENOSPC && result != -EDQUOT)
        return result;
    log_warn("%s; replicactl will not work until there is room", error->text);
    control_retry.fire = on_control_retry;
    loop_timer_start(loop, &control_retry, CONTROL_RETRY_MS);
    return 0;
}

static int start(struct error *error)
{
    int result = disk_check_kernel(error);
    if (result == 0)
        result = prepare_process(error);
    if (result == 0)
        result = keyring_open(flags.key, SERVICE_NODE, &node.keyring, error);
    if (result == 0)
        result = prepare_folders(error);
    if (result == 0)
        result = peer_listener_open(&node, loop, flags.listen, &peer_listener, error);
    if (result == 0)
        result = loop_thread_start(&node.heartbeats, "heartbeats", error);
    if (result == 0)
        result = nfs_server_new(&node.nfs, error);
    if (result == 0)
        result = start_control(error);
    return result != 0 ? result : start_directories(error);
}

int main(int argc, char **argv)
{
    read_flags(argc, argv);
    node_init(&node);
    struct error error;
    if (start(&error) != 0) {
        log_error("%s", error.text);
        _exit(EXIT_FAILED); /* directories may still be recovering on their threads */
    }
    log_info("replicad %s: node %s listens on %s", REPLICAFS_VERSION, node.name, node.address);
    warn_unless_io_flusher();
    notify_service_manager("READY=1");
    trim.fire = return_free_memory;
    return_free_memory(&trim);
    loop_run(loop);

    pthread_join(stopper, NULL);
    http_close(http);
    peer_listener_close(peer_listener);
    nfs_server_free(node.nfs);
    loop_thread_stop(&node.heartbeats);
    loop_free(loop);
    peer_listener_free(peer_listener);
    keyring_free(node.keyring);
    log_info("stopped");
    return EXIT_DONE;
}

#include "tests/fuzz/nfs_rig.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "fs/nfs/v4/registry.h"
#include "fs/posix.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/rig.h"

#define REMOTE "192.0.2.1" /* a second address of our own, since loopback is a special case */
#define ROUNDS_MAX 8

static const struct id directory = {{NFS_RIG_DIRECTORY}};
static struct loop *loop;
static struct nfs_server *server;
static struct world world;
static struct rig rig;
static struct lock_table *locks;
static struct nfs_export *export;
static int connections[2] = {-1, -1}, datagrams;
static struct buffer replies;

static struct sockaddr_in address_of(const char *host, uint16_t port)
{
    return (struct sockaddr_in){AF_INET, htons(port), {inet_addr(host)}, {0}};
}

static void drain(int fd)
{
    static uint8_t piece[64 * KIB];
    for (ssize_t size; fd >= 0 && (size = recv(fd, piece, sizeof(piece), MSG_DONTWAIT)) > 0;)
        put_raw(&replies, piece, (size_t)size);
}

struct bytes nfs_rig_settle(void)
{
    replies.size = 0;
    for (unsigned round = 0; round < ROUNDS_MAX && replies.size == 0; round++) {
        loop_call(server->rpc.loop, NULL, NULL);
        loop_turn(loop);
        world_run(&world, 10 * MS);
        drain(connections[0]);
        drain(connections[1]);
        drain(datagrams);
    }
    return buffer_bytes(&replies);
}

static void send_stream(bool remote, struct bytes head, struct bytes tail)
{
    int *fd = &connections[remote];
    if (*fd < 0) {
        struct sockaddr_in to = address_of(remote ? REMOTE : "127.0.0.1", NFS_PORT);
        *fd = socket(AF_INET, SOCK_STREAM, 0);
        net_tune(*fd);
        setsockopt(*fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
        ASSERT(connect(*fd, (struct sockaddr *)&to, sizeof(to)) == 0);
    }
    struct iovec parts[] = {{(void *)head.data, head.size}, {(void *)tail.data, tail.size}};
    sendmsg(*fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_DONTWAIT);
}

void nfs_rig_send_stream(struct bytes bytes)
{
    send_stream(false, (struct bytes){0}, bytes);
}

void nfs_rig_send_record(bool remote, struct bytes record)
{
    uint8_t mark[RECORD_MARK_SIZE];
    store_be32(mark, LAST_FRAGMENT | record.size);
    send_stream(remote, (struct bytes){mark, sizeof(mark)}, record);
}

void nfs_rig_send_datagram(uint16_t port, struct bytes bytes)
{
    struct sockaddr_in to = address_of("127.0.0.1", port);
    sendto(datagrams, bytes.data, bytes.size, 0, (struct sockaddr *)&to, sizeof(to));
}

void nfs_rig_disconnect(void)
{
    for (int *fd = connections; fd < connections + 2; fd++) {
        if (*fd >= 0)
            close(*fd);
        *fd = -1;
    }
}

static void start_export(void)
{
    struct fs *fs = replica_fs(rig.replica);
    locks = lock_table_new(fs);
    struct nfs_export_config config = {"vms", directory, loop, fs, locks, {.allow = REMOTE}, {0}};
    ASSERT(nfs_export_start(server, &config, &export, NULL) == 0);
    world_run(&world, 10 * MS);
}

static void stop_export(void)
{
    world_run(&world, 200 * MS); /* every request must have ended */
    nfs_export_stop(export);
    lock_table_free(locks);
}

void nfs_rig_take_over(void)
{
    stop_export();
    start_export();
}

static void on_stored(struct fs_request *request)
{
    request->done = NULL;
}

void nfs_rig_store_notes(struct bytes notes)
{
    struct fs_request request = {FS_SET_NOTES, .data = notes, .done = on_stored};
    replica_fs(rig.replica)->submit(replica_fs(rig.replica), &request);
    driver_wake(&rig.driver);
    while (request.done != NULL)
        world_run(&world, 10 * MS);
}

static void on_broken(struct lock_request *request)
{
    request->done = NULL;
}

void nfs_rig_break_locks(void)
{
    struct lock_request request = {LOCK_OP_BREAK, .client = "127.0.0.1", .done = on_broken};
    lock_submit(locks, &request);
    while (request.done != NULL)
        world_run(&world, 10 * MS);
}

void nfs_rig_begin(void)
{
    world_init(&world, 1);
    rig_init(&rig, &world);
    rig_create(&rig, (struct replica_origin){0});
    world_run(&world, 10 * MS);
    for (unsigned kind = 0; kind < 4; kind++) {
        rig_work(&rig, kind);
        world_run(&world, 10 * MS);
    }
    start_export();
}

static void on_problem(void *context, file_id file, const char *text)
{
    (void)context, (void)file;
    assert_failed(text, __FILE__, __LINE__);
}

static void on_file(void *context, file_id file)
{
    (void)context, (void)file;
}

static void forget_clients(void *registry)
{
    registry_clear(registry);
}

void nfs_rig_end(void)
{
    nfs_rig_disconnect();
    stop_export();
    loop_call(server->rpc.loop, forget_clients, server->v4);
    ASSERT(rig_status(&rig).serving);
    ASSERT(posix_check(store_committed(replica_store(rig.replica)),
                       &(struct posix_checker){NULL, on_problem, on_file}) == 0);
    rig_destroy(&rig);
    world_destroy(&world);
}

void nfs_rig_prepare(void)
{
    isolate();
    datagrams = socket(AF_INET, SOCK_DGRAM, 0);
    struct ifreq alias = {.ifr_name = "lo:1"};
    struct sockaddr_in remote = address_of(REMOTE, 0);
    memcpy(&alias.ifr_addr, &remote, sizeof(remote));
    ASSERT(ioctl(datagrams, SIOCSIFADDR, &alias) == 0);
    ASSERT(loop_new(&loop, NULL) == 0 && nfs_server_new(&server, NULL) == 0);
    ASSERT(nfs_listen(server, "0.0.0.0", NULL) == 0);
}

span nfs_rig_handle_of(const char *name, uint8_t handle[HANDLE_SIZE])
{
    struct posix_context context = {.view = store_committed(replica_store(rig.replica))};
    struct fs_request lookup = {FS_LOOKUP, .dir = FS_ROOT, .name = name};
    ASSERT(posix_query(&context, &lookup) == 0);
    return handle_encode(export, lookup.attr.id, handle);
}

/* RPC records and datagrams for NFS, MOUNT, NLM, NSM and the portmapper. They go through the real
 * server's sockets to a real replica that holds a few files. */
#include <arpa/inet.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "fs/nfs/rpc/portmap_xdr.h"
#include "fs/nfs/v3/nfs3.h"
#include "fs/posix.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/rig.h"

#define REMOTE "192.0.2.1" /* a second address of our own, since loopback is a special case */
#define CALL_SIZE_MAX KIB
#define ROUNDS_MAX 8

enum nfs_action {
    DO_CALL,        /* a record */
    DO_REMOTE_CALL, /* the same from REMOTE */
    DO_CALL_AHEAD,  /* the next step does not wait for its reply */
    DO_STREAM,      /* bytes, record marks and all */
    DO_DATAGRAM,
    DO_PORTMAP_DATAGRAM,
    DO_RECONNECT,
    DO_TAKE_OVER, /* the front end starts afresh from what was replicated */
    ACTIONS,
};

static const struct id directory = {{'d'}};
static struct loop *loop;
static struct nfs_server *server;
static struct world world;
static struct rig rig;
static struct lock_table *locks;
static struct nfs_export *export;
static int connections[2] = {-1, -1}, datagrams;

static struct sockaddr_in address_of(const char *host, uint16_t port)
{
    return (struct sockaddr_in){AF_INET, htons(port), {inet_addr(host)}, {0}};
}

static bool drain(int fd)
{
    static uint8_t reply[64 * KIB];
    bool replied = false;
    while (fd >= 0 && recv(fd, reply, sizeof(reply), MSG_DONTWAIT) > 0)
        replied = true;
    return replied;
}

/* Lets the server's thread and the directory's take turns until a reply has come. */
static void settle(void)
{
    for (unsigned round = 0; round < ROUNDS_MAX; round++) {
        loop_call(server->rpc.loop, NULL, NULL);
        loop_turn(loop);
        world_run(&world, 10 * MS);
        bool replied = drain(connections[0]);
        replied |= drain(connections[1]);
        if (drain(datagrams) || replied)
            return;
    }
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

static void disconnect(void)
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

static void step(uint8_t action, struct reader *body)
{
    struct bytes bytes = get_rest(body);
    uint8_t mark[RECORD_MARK_SIZE];
    store_be32(mark, LAST_FRAGMENT | bytes.size);
    action %= ACTIONS;
    if (action <= DO_STREAM) {
        send_stream(action == DO_REMOTE_CALL,
                    (struct bytes){mark, action == DO_STREAM ? 0 : sizeof(mark)}, bytes);
    } else if (action == DO_RECONNECT) {
        disconnect();
    } else if (action == DO_TAKE_OVER) {
        stop_export();
        start_export();
    } else {
        struct sockaddr_in to =
            address_of("127.0.0.1", action == DO_DATAGRAM ? NFS_PORT : PORTMAP_PORT);
        sendto(datagrams, bytes.data, bytes.size, 0, (struct sockaddr *)&to, sizeof(to));
    }
    if (action != DO_CALL_AHEAD)
        settle();
}

static void begin(void)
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

/* No call may fail the copy, or leave its rows at odds. */
static void end(void)
{
    disconnect();
    stop_export();
    ASSERT(rig_status(&rig).serving);
    ASSERT(posix_check(store_committed(replica_store(rig.replica)),
                       &(struct posix_checker){NULL, on_problem, on_file}) == 0);
    rig_destroy(&rig);
    world_destroy(&world);
}

void fuzz_prepare(void)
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

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    end();
}

/* Seeds */

static struct buffer script;

static void add_rpc(enum nfs_action action, const struct rpc_program *program, uint32_t procedure,
                    xdrproc_t routine, void *arguments)
{
    static uint32_t xid;
    struct buffer who = {0}, call = {0};
    gid_t groups[] = {7};
    put_xdr(&who, XDR_ROUTINE(xdr_authunix_parms),
            &(struct authunix_parms){0, "client", 0, 0, 1, groups}, CALL_SIZE_MAX);
    struct rpc_msg head = {.rm_xid = ++xid,
                           .rm_direction = CALL,
                           .rm_call = {RPC_MSG_VERSION, program->number, program->version,
                                       procedure,
                                       .cb_cred = {AUTH_SYS, (char *)who.data, who.size}}};
    put_xdr(&call, XDR_ROUTINE(xdr_callmsg), &head, CALL_SIZE_MAX);
    if (routine != NULL)
        put_xdr(&call, routine, arguments, CALL_SIZE_MAX);
    buffer_free(&who);
    script_take(&script, action, &call);
}

static void add_call(enum nfs_action action, const struct nfs_program *program, uint32_t procedure,
                     void *arguments)
{
    add_rpc(action, &program->rpc, procedure,
            procedure < program->procedure_count ? program->procedures[procedure].arguments : NULL,
            arguments);
}

static void nfs(uint32_t procedure, void *arguments)
{
    add_call(DO_CALL, &nfs3_program, procedure, arguments);
}

static void seed_nfs(uint32_t procedure, void *arguments)
{
    nfs(procedure, arguments);
    seed_add(&script);
}

static void seed_queries(span root, span file, span symlink)
{
    static const uint32_t plain[] = {NFS3_GETATTR, NFS3_FSSTAT, NFS3_FSINFO, NFS3_PATHCONF};
    for (size_t i = 0; i < ARRAY_SIZE(plain); i++)
        seed_nfs(plain[i], &file);
    seed_nfs(NFS3_READLINK, &symlink);
    seed_nfs(NFS3_LOOKUP, &(nfs3_where){root, span_of_text("..")});
    seed_nfs(NFS3_ACCESS, &(nfs3_access_args){file, 0x3f});
    seed_nfs(NFS3_READ, &(nfs3_range_args){file, 1, 4096});
    seed_nfs(NFS3_COMMIT, &(nfs3_range_args){file, 0, 0});
    seed_nfs(NFS3_READDIR, &(nfs3_readdir_args){root, 0, 0, 200});
    seed_nfs(NFS3_READDIRPLUS, &(nfs3_readdirplus_args){{root, 0, 0, 512}, 4096});
}

static void seed_changes(span root, span file, span folder)
{
    nfs3_where new = {folder, span_of_text("new")}, old = {root, span_of_text("file")};
    nfs3_set_attr mode = {.mode = {TRUE, {0755}}};
    nfs3_set_attr all = {{TRUE, {04755}},
                         {TRUE, {1}},
                         {TRUE, {2}},
                         {TRUE, {5}},
                         {.how = NFS3_SERVER_TIME},
                         {NFS3_CLIENT_TIME, {{3, 4}}}};
    seed_nfs(NFS3_SETATTR, &(nfs3_setattr_args){file, all, {0}});
    seed_nfs(NFS3_SETATTR, &(nfs3_setattr_args){folder, mode, {TRUE, {{1, 2}}}});
    nfs(NFS3_WRITE, &(nfs3_write_args){file, 4090, 10, NFS3_FILE_SYNC, span_of_text("0123456789")});
    seed_nfs(NFS3_READ, &(nfs3_range_args){file, 0, 8192});
    seed_nfs(NFS3_CREATE, &(nfs3_create_args){old, {NFS3_UNCHECKED, {all}}});
    seed_nfs(NFS3_CREATE, &(nfs3_create_args){new, {NFS3_EXCLUSIVE, {.verifier = 9}}});
    nfs(NFS3_MKDIR, &(nfs3_mkdir_args){new, mode});
    nfs(NFS3_RMDIR, &new);
    seed_nfs(NFS3_RENAME, &(nfs3_rename_args){{root, span_of_text("folder")}, new});
    seed_nfs(NFS3_SYMLINK, &(nfs3_symlink_args){new, mode, span_of_text("../file")});
    seed_nfs(NFS3_MKNOD, &(nfs3_mknod_args){new, {NF3CHR, {{mode, {1, 3}}}}});
    nfs(NFS3_LINK, &(nfs3_link_args){file, new});
    nfs(NFS3_RENAME, &(nfs3_rename_args){new, {root, span_of_text("symlink")}});
    seed_nfs(NFS3_REMOVE, &old);

    add_call(DO_CALL_AHEAD, &nfs3_program, NFS3_REMOVE, &old); /* and its retransmissions */
    struct buffer once = script;
    script = (struct buffer){0};
    for (unsigned copy = 0; copy < 3; copy++) {
        put_raw(&script, once.data, once.size);
        once.data[0] = DO_CALL;
    }
    buffer_free(&once);
    seed_add(&script);
}

static void seed_locks(span file)
{
    span cookie = span_of_text("cookie"), name = span_of_text("client");
    nlm4_lock held = {name, file, cookie, 1, 0, 100}, wanted = {name, file, cookie, 2, 50, 0};
    for (uint32_t shift = 0; shift <= NLM4_TEST_MSG - NLM4_TEST; shift += 5) {
        for (enum nfs_action action = DO_CALL; action <= DO_REMOTE_CALL; action++) {
            nlm4_lock_args waiting = {{cookie, TRUE, FALSE, wanted}, FALSE, 1};
            add_call(action, &nlm4_program, NLM4_LOCK + shift,
                     &(nlm4_lock_args){{cookie, FALSE, TRUE, held}, FALSE, 1});
            if (action == DO_REMOTE_CALL)
                SCRIPT_ADD(&script, DO_TAKE_OVER, 0);
            add_call(action, &nlm4_program, NLM4_TEST + shift,
                     &(nlm4_test_args){cookie, TRUE, wanted});
            add_call(DO_DATAGRAM, &nlm4_program, NLM4_LOCK + shift, &waiting);
            if (action == DO_REMOTE_CALL)
                add_call(DO_DATAGRAM, &nlm4_program, NLM4_CANCEL + shift, &waiting.wanted);
            add_call(action, &nlm4_program, NLM4_UNLOCK + shift, &(nlm4_unlock_args){cookie, held});
            if (shift == 0)
                add_call(DO_CALL, &nsm_program, NSM_NOTIFY, &(nsm_notice){name, 3});
            else
                add_call(DO_CALL, &nlm4_program, NLM4_FREE_ALL, &(nsm_notice){name, 3});
            seed_add(&script);
        }
    }
    add_call(DO_DATAGRAM, &nsm_program, NSM_STAT, &name);
    seed_add(&script);
}

static void seed_mounting(void)
{
    span path = span_of_text("/vms/folder/.");
    portmap3_mapping mapping = {NFS_PROGRAM, 3, .netid = span_of_text("tcp")};
    for (uint32_t procedure = 0; procedure <= MOUNT3_EXPORT; procedure++) {
        add_call(DO_REMOTE_CALL, &mount3_program, procedure, &path);
        add_rpc(DO_PORTMAP_DATAGRAM, &portmap2_program, procedure,
                XDR_ROUTINE(xdr_portmap2_mapping),
                &(portmap2_mapping){MOUNT_PROGRAM, 3, IPPROTO_TCP, 0});
        add_rpc(DO_CALL, &portmap3_program, procedure, XDR_ROUTINE(xdr_portmap3_mapping), &mapping);
    }
    add_rpc(DO_DATAGRAM, &portmap4_program, PORTMAP_GET_EXACT, XDR_ROUTINE(xdr_portmap3_mapping),
            &mapping);
    seed_add(&script);
    SCRIPT_ADD(&script, DO_STREAM, 0, 0, 0, 4, 0, 0, 0, 1, 0x80, 0);
    SCRIPT_ADD(&script, DO_STREAM, 0, 8, 0, 0, 0, 0, 0, 0, 0, 3);
    SCRIPT_ADD(&script, DO_RECONNECT, 0);
    seed_add(&script);
}

static span handle_of(const char *name, uint8_t handle[HANDLE_SIZE])
{
    struct posix_context context = {.view = store_committed(replica_store(rig.replica))};
    struct fs_request lookup = {FS_LOOKUP, .dir = FS_ROOT, .name = name};
    ASSERT(posix_query(&context, &lookup) == 0);
    return handle_encode(export, lookup.attr.id, handle);
}

void fuzz_make_seeds(void)
{
    uint8_t handles[4][HANDLE_SIZE];
    begin();
    span root = handle_of(".", handles[0]), file = handle_of("file", handles[1]);
    span folder = handle_of("folder", handles[2]), symlink = handle_of("symlink", handles[3]);
    end();
    seed_queries(root, file, symlink);
    seed_changes(root, file, folder);
    seed_locks(file);
    seed_mounting();
}

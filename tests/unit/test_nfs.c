/* The NFS server over real sockets and a scripted file system: framing, bad calls, bounds, and what
 * happens to calls in flight. The system tests cover what the procedures mean. */
#include <sched.h>
#include <sys/mount.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/rpc/portmap_xdr.h"
#include "fs/nfs/v3/nfs3.h"
#include "tests/support/random.h"
#include "tests/unit/loop_helpers.h"
#include "tests/unit/scripted_fs.h"

#define CLOSED (-1)

static const struct id directory = {{1, 2, 3}};
static struct scripted_fs fs;
static struct loop *loop;
static struct lock_table *locks;
static struct nfs_server *server;
static struct nfs_export *export;
static struct buffer message, reply;

static void start_export(void)
{
    struct nfs_export_config config = {"vms", directory, loop, &fs.fs, locks, {0}, {0}};
    ck_assert_int_eq(nfs_export_start(server, &config, &export, NULL), 0);
}

static void start(void)
{
    enter_private_network();
    /* The machine's rpcbind must not hear of this server. */
    ck_assert_int_eq(unshare(CLONE_NEWNS), 0);
    ck_assert_int_eq(mount("none", "/", "", MS_REC | MS_PRIVATE, NULL), 0);
    ck_assert_int_eq(mount("tmpfs", "/run", "tmpfs", 0, NULL), 0);
    scripted_fs_init(&fs);
    loop = test_loop();
    locks = lock_table_new(&fs.fs);
    ck_assert_int_eq(nfs_server_new(&server, NULL), 0);
    start_export();
    ck_assert_int_eq(nfs_listen(server, "127.0.0.1", NULL), 0);
}

static void stop(void)
{
    nfs_export_stop(export);
    nfs_server_free(server);
    lock_table_free(locks);
    scripted_fs_free(&fs);
    loop_free(loop);
}

/* To 127.0.0.HOST. Negative if refused. */
static int dial(uint8_t host)
{
    struct sockaddr_in address = {AF_INET, htons(NFS_PORT), {htonl(0x7f000000U | host)}, {0}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
        return fd;
    close(fd);
    return -1;
}

static void begin(uint32_t xid, uint32_t program, uint32_t version, uint32_t procedure)
{
    const uint32_t words[] = {0, xid, CALL, 2, program, version, procedure, 0, 0, 0, 0};
    message.size = 0;
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        put_u32(&message, words[i]);
}

static void put_handle(void)
{
    uint8_t handle[HANDLE_SIZE];
    put_bytes(&message, handle_encode(&(struct nfs_export){.id = directory}, FS_ROOT, handle));
}

static void begin_nfs(uint32_t xid, uint32_t procedure)
{
    begin(xid, NFS_PROGRAM, 3, procedure);
    put_handle();
}

static void send_bytes(int fd, const void *data, size_t size)
{
    ck_assert_int_eq(send(fd, data, size, MSG_NOSIGNAL), (ssize_t)size);
}

static void send_message(int fd)
{
    store_be32(message.data, LAST_FRAGMENT | (uint32_t)(message.size - 4));
    send_bytes(fd, message.data, message.size);
}

static bool receive_bytes(int fd, size_t size)
{
    uint8_t *at = buffer_extend(&reply, size);
    while (size > 0) {
        ssize_t got;
        run_until(loop, (got = recv(fd, at, size, MSG_DONTWAIT)) >= 0 || errno != EAGAIN);
        if (got <= 0)
            return false;
        at += got;
        size -= (size_t)got;
    }
    return true;
}

enum {
    XID = 1,
    REPLY_STATUS = 3,
    DENIAL = 4,
    ACCEPT_STATUS = 6,
    RESULTS = 7
};

static int word(size_t index)
{
    ck_assert_uint_ge(reply.size, 4 * index + 4);
    return (int)load_be32(reply.data + 4 * index);
}

/* Returns that word of the next reply, counting its record mark, or CLOSED. */
static int receive(int fd, size_t index)
{
    reply.size = 0;
    if (!receive_bytes(fd, 4) || !receive_bytes(fd, load_be32(reply.data) & ~LAST_FRAGMENT))
        return CLOSED;
    return word(index);
}

static int exchange(int fd, size_t index)
{
    send_message(fd);
    return receive(fd, index);
}

static int ping(int fd)
{
    begin(1, NFS_PROGRAM, 3, NFS3_NULL);
    return exchange(fd, ACCEPT_STATUS);
}

START_TEST(each_kind_of_bad_call_gets_its_rpc_error)
{
    start();
    int fd = dial(1);
    begin(1, NFS_PROGRAM, 5, 0);
    ck_assert_int_eq(exchange(fd, ACCEPT_STATUS), PROG_MISMATCH);
    ck_assert(word(RESULTS) == 3 && word(RESULTS + 1) == 4);
    begin(1, 100227, 3, 0);
    ck_assert_int_eq(exchange(fd, ACCEPT_STATUS), PROG_UNAVAIL);
    begin(1, NFS_PROGRAM, 3, 22);
    ck_assert_int_eq(exchange(fd, ACCEPT_STATUS), PROC_UNAVAIL);
    begin_nfs(1, NFS3_LOOKUP);
    put_u32(&message, UINT32_MAX);
    ck_assert_int_eq(exchange(fd, ACCEPT_STATUS), GARBAGE_ARGS);
    begin(1, NFS_PROGRAM, 3, NFS3_GETATTR);
    put_text(&message, "junk");
    ck_assert_int_eq(exchange(fd, RESULTS), NFS3ERR_BADHANDLE);
    begin_nfs(1, NFS3_GETATTR);
    message.data[12 + 3] = 3;
    ck_assert(exchange(fd, REPLY_STATUS) == MSG_DENIED && word(DENIAL) == RPC_MISMATCH);
    for (uint8_t flavor = AUTH_SYS; flavor <= RPCSEC_GSS; flavor++) {
        begin_nfs(1, NFS3_GETATTR);
        message.data[28 + 3] = flavor;
        ck_assert(exchange(fd, REPLY_STATUS) == MSG_DENIED && word(DENIAL) == AUTH_ERROR);
    }
    ck_assert_uint_eq(fs.submitted[FS_GETATTR] + fs.submitted[FS_LOOKUP], 0);
    stop();
}

static int call_as(int fd, size_t name_size, uint32_t group_count)
{
    struct buffer who = {0};
    put_u32(&who, 0);
    put_u32(&who, (uint32_t)name_size);
    memset(buffer_extend(&who, roundup(name_size, 4)), 'n', roundup(name_size, 4));
    put_u32(&who, 1000);
    put_u32(&who, 100);
    put_u32(&who, group_count);
    for (uint32_t group = 1; group <= group_count; group++)
        put_u32(&who, group);
    begin(1, NFS_PROGRAM, 3, NFS3_GETATTR);
    message.size -= 4 * sizeof(uint32_t); /* the credential and the verifier */
    put_u32(&message, AUTH_SYS);
    put_bytes(&message, buffer_bytes(&who));
    put_u64(&message, AUTH_NONE);
    put_handle();
    buffer_free(&who);
    return exchange(fd, REPLY_STATUS);
}

START_TEST(system_credentials_have_the_bounds_of_rfc_5531)
{
    start();
    int fd = dial(1);
    ck_assert(call_as(fd, 255, 16) == MSG_ACCEPTED && word(RESULTS) == NFS3_OK);
    const struct fs_caller *caller = &fs.last.caller;
    ck_assert(caller->uid == 1000 && caller->gid == 100);
    ck_assert(caller->group_count == 16 && caller->groups[15] == 16);
    ck_assert(call_as(fd, 256, 0) == MSG_DENIED && word(DENIAL + 1) == AUTH_BADCRED);
    ck_assert(call_as(fd, 0, 17) == MSG_DENIED && word(DENIAL + 1) == AUTH_BADCRED);
    stop();
}

START_TEST(a_record_may_come_in_any_pieces_but_not_in_any_size)
{
    start();
    int fd = dial(1);
    uint8_t mark[4];
    begin_nfs(1, NFS3_GETATTR);
    for (size_t at = 4; at <= message.size; at++) {
        store_be32(mark, at < message.size ? 1 : LAST_FRAGMENT);
        send_bytes(fd, mark, 3);
        run_for(loop, 1);
        send_bytes(fd, mark + 3, 1);
        send_bytes(fd, message.data + at, at < message.size);
    }
    ck_assert_int_eq(receive(fd, RESULTS), NFS3_OK);

    store_be32(mark, 8);
    send_bytes(fd, mark, 4);
    send_bytes(fd, "12345678", 8);
    store_be32(mark, RECORD_MAX - 7);
    send_bytes(fd, mark, 4);
    ck_assert_int_eq(receive(fd, XID), CLOSED);
    fd = dial(1);
    send_bytes(fd, "GET / HTTP/1.1\r\n", 16);
    ck_assert_int_eq(receive(fd, XID), CLOSED);
    fd = dial(1);
    store_be32(mark, LAST_FRAGMENT);
    send_bytes(fd, mark, 4);
    ck_assert_int_eq(receive(fd, XID), CLOSED);
    ck_assert_int_eq(ping(dial(1)), SUCCESS);
    stop();
}

static void put_random_arguments(struct random *random)
{
    static const uint32_t words[] = {0, 0, 0, 1, 1, 2, 4, 200, 70000, INT32_MAX, UINT32_MAX};
    for (size_t count = random_below(random, 24); count > 0; count--) {
        size_t kind = random_below(random, 8);
        if (kind == 0)
            put_handle();
        else if (kind == 1)
            put_text(&message, random_below(random, 2) ? "name" : "/vms/a/b");
        else
            put_u32(&message, words[random_below(random, ARRAY_SIZE(words))]);
    }
}

static void discard(const char *line)
{
    (void)line;
}

static size_t procedure_count(const struct rpc_program *program)
{
    if (program->number == PORTMAP_PROGRAM)
        return PORTMAP_GET_LIST + 1;
    return container_of(program, struct nfs_program, rpc)->procedure_count;
}

START_TEST(every_call_with_random_arguments_gets_an_answer)
{
    enum {
        ROUNDS = 400,
        BATCH = 50
    };
    struct random random = {1};
    log_set_sink(discard);
    start();
    int fd = dial(1);
    for (uint32_t round = 0; round < ROUNDS; round++) {
        for (uint32_t i = 0; i < BATCH; i++) {
            const struct rpc_program *program =
                server->rpc.config.programs[i % 2 ? 0 : random_below(&random, 7)];
            begin(round * BATCH + i, program->number, program->version,
                  (uint32_t)random_below(&random, procedure_count(program) + 1));
            if (program == &nlm4_program.rpc) {
                for (size_t count = 2 + random_below(&random, 3); count > 0; count--)
                    put_u32(&message, 0);
            }
            if (program == &nfs3_program.rpc || program == &nlm4_program.rpc)
                put_handle();
            put_random_arguments(&random);
            send_message(fd);
        }
        for (uint32_t i = 0; i < BATCH; i++)
            ck_assert_int_eq(receive(fd, REPLY_STATUS), MSG_ACCEPTED);
    }
    for (enum fs_op op = FS_WRITE; op <= FS_RENAME; op++)
        ck_assert_uint_gt(fs.submitted[op], 0);
    stop();
}

static void begin_remove(uint32_t xid, const char *name)
{
    begin_nfs(xid, NFS3_REMOVE);
    put_text(&message, name);
}

START_TEST(a_call_sent_again_while_in_flight_runs_once_and_answers_the_new_connection)
{
    start();
    int first = dial(1), second = dial(1);
    fs.hold = true;
    begin_remove(5, "name");
    send_message(first);
    run_until(loop, fs.submitted[FS_UNLINK] == 1);
    struct id retry_id = fs.last.retry_id;
    close(first);
    send_message(second);
    ck_assert_int_eq(ping(second), SUCCESS);
    scripted_fs_release(&fs);
    ck_assert_int_eq(receive(second, XID), 5);
    ck_assert_uint_eq(fs.submitted[FS_UNLINK], 1);

    begin_remove(5, "name");
    ck_assert(exchange(second, RESULTS) == NFS3_OK && id_equal(fs.last.retry_id, retry_id));
    begin_remove(6, "name");
    ck_assert(exchange(second, RESULTS) == NFS3_OK && !id_equal(fs.last.retry_id, retry_id));
    begin_remove(5, "nime");
    ck_assert(exchange(second, RESULTS) == NFS3_OK && !id_equal(fs.last.retry_id, retry_id));
    stop();
}

START_TEST(a_copy_in_flight_gets_the_reply_as_well_as_its_original)
{
    start();
    int first = dial(1), second = dial(1), gone = dial(1);
    fs.hold = true;
    int senders[] = {first, gone, second};
    for (size_t i = 0; i < ARRAY_SIZE(senders); i++) {
        begin_remove(5, "name");
        send_message(senders[i]);
        ck_assert_int_eq(ping(senders[i]), SUCCESS);
        if (senders[i] == gone)
            close(gone);
    }
    run_until(loop, fs.submitted[FS_UNLINK] == 1);
    scripted_fs_release(&fs);
    ck_assert_int_eq(receive(first, XID), 5);
    ck_assert_int_eq(receive(second, XID), 5);
    ck_assert_uint_eq(fs.submitted[FS_UNLINK], 1);
    stop();
}

START_TEST(a_directory_that_is_not_served_gives_no_answer_but_a_forgotten_one_is_stale)
{
    start();
    fs.failure = FS_NOT_SERVING;
    begin_nfs(1, NFS3_GETATTR);
    ck_assert_int_eq(exchange(dial(1), RESULTS), CLOSED);
    fs.failure = 0;

    int caught = dial(1);
    send_message(caught);
    nfs_export_stop(export);
    int later = dial(1), mounting = dial(1);
    send_message(later);
    begin(1, MOUNT_PROGRAM, 3, MOUNT3_MNT);
    put_text(&message, "/vms");
    ck_assert_int_eq(exchange(mounting, RESULTS), CLOSED);
    ck_assert_int_eq(receive(caught, RESULTS), CLOSED);
    ck_assert_int_eq(receive(later, RESULTS), CLOSED);

    nfs_forget(server, "vms");
    ck_assert_int_eq(exchange(dial(1), RESULTS), NFS3ERR_NOENT);
    begin_nfs(1, NFS3_GETATTR);
    ck_assert_int_eq(exchange(dial(1), RESULTS), NFS3ERR_STALE);
    nfs_declare(server, "vms", (struct id){0});
    ck_assert_int_eq(exchange(dial(1), RESULTS), CLOSED);
    start_export();
    ck_assert_int_eq(exchange(dial(1), RESULTS), NFS3_OK);
    stop();
}

struct server_usage {
    size_t charged_bytes;
    size_t closed_connections; /* SIZE_MAX while any is open */
};

static void read_usage(void *usage)
{
    *(struct server_usage *)usage = (struct server_usage){
        server->rpc.charged_bytes,
        list_empty(&server->rpc.connections) ? server->rpc.connection_count : SIZE_MAX};
}

static struct server_usage usage(void)
{
    struct server_usage found;
    loop_call(server->rpc.loop, read_usage, &found);
    return found;
}

START_TEST(clients_that_stop_reading_take_bounded_memory_and_hold_up_no_one)
{
    enum {
        STUCK = 12,
        READS = 200
    };
    int stuck[STUCK];
    start();
    begin_nfs(1, NFS3_READ);
    put_u64(&message, 0);
    put_u32(&message, UINT32_MAX);
    for (int i = 0; i < STUCK; i++) {
        stuck[i] = dial(1);
        for (int j = 0; j < READS; j++)
            send_message(stuck[i]);
    }
    run_until(loop, usage().charged_bytes >= 256 * MIB);
    run_for(loop, 200);
    ck_assert_uint_lt(usage().charged_bytes, (256 + 2 * STUCK) * MIB);
    ck_assert_int_eq(exchange(dial(1), RESULTS), NFS3_OK);
    ck_assert_uint_gt(reply.size, MIB);

    for (int j = 0; j < READS; j++)
        ck_assert_int_eq(receive(stuck[0], RESULTS), NFS3_OK);
    for (int i = 0; i < STUCK; i++)
        close(stuck[i]);
    run_until(loop, usage().charged_bytes == 0);
    stop();
}

/* Sends `message` more often than `limit` while the file system holds its requests. */
static void assert_calls_in_flight(int fd, enum fs_op op, unsigned limit, unsigned sent)
{
    unsigned before = fs.submitted[op];
    fs.hold = true;
    for (unsigned i = 0; i < sent; i++)
        send_message(fd);
    run_until(loop, fs.submitted[op] - before >= limit);
    run_for(loop, 30);
    ck_assert_uint_eq(fs.submitted[op] - before, limit);
    ck_assert_int_eq(ping(dial(1)), SUCCESS);
    scripted_fs_release(&fs);
    for (unsigned i = 0; i < sent; i++)
        ck_assert_int_eq(receive(fd, RESULTS), NFS3_OK);
}

START_TEST(a_connection_is_not_read_while_it_has_too_much_in_flight)
{
    start();
    int fd = dial(1);
    begin_nfs(1, NFS3_GETATTR);
    assert_calls_in_flight(fd, FS_GETATTR, 512, 600);
    begin_nfs(1, NFS3_READ);
    put_u64(&message, 0);
    put_u32(&message, MIB);
    assert_calls_in_flight(fd, FS_READ, 32, 40);
    stop();
}

START_TEST(listen_addresses_may_be_shared_and_covered)
{
    struct error error;
    start();
    int kept = dial(1);
    ck_assert_int_eq(ping(kept), SUCCESS);
    ck_assert_int_eq(nfs_listen(server, "127.0.0.2:2049", NULL), 0);
    ck_assert_int_eq(nfs_listen(server, "127.0.0.2:2049", NULL), 0);
    ck_assert_int_lt(dial(3), 0);
    ck_assert_int_eq(nfs_listen(server, "0.0.0.0:2049", NULL), 0);
    int moved = dial(2), stray = dial(3);
    ck_assert(ping(moved) == SUCCESS && ping(stray) == SUCCESS);
    nfs_unlisten(server, "127.0.0.2:2049");
    ck_assert_int_eq(ping(moved), SUCCESS);
    nfs_unlisten(server, "127.0.0.2:2049");
    ck_assert_int_eq(receive(moved, XID), CLOSED);
    nfs_unlisten(server, "0.0.0.0:2049");
    ck_assert_int_eq(receive(stray, XID), CLOSED);
    ck_assert_int_lt(dial(2), 0);
    ck_assert(ping(kept) == SUCCESS && ping(dial(1)) == SUCCESS);

    ck_assert_int_ge(net_listen("127.0.0.9:2049", NULL), 0);
    ck_assert_int_eq(nfs_listen(server, "0.0.0.0:2049", &error), -EADDRINUSE);
    assert_contains(error.text, "0.0.0.0:2049");
    ck_assert_int_eq(ping(dial(1)), SUCCESS);
    stop();
}

/* For all of the root, exclusively, and willing to wait. */
static void send_nlm(int fd, uint32_t xid, uint32_t procedure, uint32_t owner)
{
    begin(xid, NLM_PROGRAM, 4, procedure);
    put_text(&message, "");
    if (procedure != NLM4_UNLOCK) {
        put_u32(&message, TRUE);
        put_u32(&message, TRUE);
    }
    put_text(&message, "host");
    put_handle();
    put_text(&message, "");
    put_u32(&message, owner);
    put_u64(&message, 0);
    put_u64(&message, 0);
    if (procedure == NLM4_LOCK)
        put_u64(&message, 0);
    send_message(fd);
}

static void (*plain_submit)(struct fs *base, struct fs_request *request);

static void submit_but_hold_notes(struct fs *base, struct fs_request *request)
{
    fs.hold = request->op == FS_SET_NOTES;
    plain_submit(base, request);
}

START_TEST(a_queued_lock_can_be_cancelled_and_waits_only_once)
{
    start();
    int fd = dial(1);
    plain_submit = fs.fs.submit;
    fs.fs.submit = submit_but_hold_notes;
    send_nlm(fd, 1, NLM4_LOCK, 1);
    send_nlm(fd, 2, NLM4_LOCK, 2);
    send_nlm(fd, 3, NLM4_CANCEL, 2);
    ck_assert_int_eq(receive(fd, XID), 2);
    send_nlm(fd, 4, NLM4_LOCK, 3);
    send_nlm(fd, 4, NLM4_LOCK, 3);
    run_until(loop, fs.submitted[FS_ACCESS] == 5);
    fs.fs.submit = plain_submit;
    scripted_fs_release(&fs);
    ck_assert(receive(fd, XID) == 1 && word(RESULTS + 1) == NLM4_GRANTED);
    ck_assert(receive(fd, XID) == 3 && word(RESULTS + 1) == NLM4_GRANTED);
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(receive(fd, RESULTS + 1), NLM4_BLOCKED);
    ck_assert(!list_empty(&export->v3->lock_waits) &&
              export->v3->lock_waits.next == export->v3->lock_waits.prev);
    send_nlm(fd, 5, NLM4_UNLOCK, 3);
    ck_assert_int_eq(receive(fd, RESULTS + 1), NLM4_GRANTED);
    ck_assert(list_empty(&export->v3->lock_waits));
    stop();
}

START_TEST(a_closed_connection_counts_until_its_calls_end)
{
    start();
    int fd = dial(1);
    fs.hold = true;
    begin_remove(5, "name");
    send_message(fd);
    run_until(loop, fs.submitted[FS_UNLINK] == 1);
    close(fd);
    run_until(loop, usage().closed_connections == 1);
    scripted_fs_release(&fs);
    run_until(loop, usage().closed_connections == 0);
    stop();
}

UNIT_MAIN("nfs", each_kind_of_bad_call_gets_its_rpc_error,
          system_credentials_have_the_bounds_of_rfc_5531,
          a_record_may_come_in_any_pieces_but_not_in_any_size,
          every_call_with_random_arguments_gets_an_answer,
          a_call_sent_again_while_in_flight_runs_once_and_answers_the_new_connection,
          a_copy_in_flight_gets_the_reply_as_well_as_its_original,
          a_directory_that_is_not_served_gives_no_answer_but_a_forgotten_one_is_stale,
          clients_that_stop_reading_take_bounded_memory_and_hold_up_no_one,
          a_connection_is_not_read_while_it_has_too_much_in_flight,
          listen_addresses_may_be_shared_and_covered,
          a_queued_lock_can_be_cancelled_and_waits_only_once,
          a_closed_connection_counts_until_its_calls_end)

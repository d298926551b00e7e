/* Real etcd clusters as the witness, in a network of the test's own. */
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "quorum/etcd_address.h"
#include "quorum/witness_address.h"
#include "tests/unit/witness_helpers.h"

#define MEMBERS "127.0.0.1:2379,127.0.0.2:2379,127.0.0.3:2379"
#define THREE "1=http://127.0.0.1:2380,2=http://127.0.0.2:2380,3=http://127.0.0.3:2380"
#define ONE "1=http://127.0.0.1:2380"

static struct loop *loop;
static struct asker asker;
static pid_t members[3];

/* The last eight results stay valid. */
PRINTF_LIKE(1) static const char *text_of(const char *format, ...)
{
    static char texts[8][1024];
    static unsigned next;
    char *text = texts[next++ % ARRAY_SIZE(texts)];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(texts[0]), format, arguments);
    va_end(arguments);
    return text;
}

static void start_member(unsigned index, const char *cluster, const char *scheme)
{
    const char *client = text_of("%s://127.0.0.%u:2379", scheme, index + 1);
    const char *peer = text_of("http://127.0.0.%u:2380", index + 1);
    members[index] = spawn(
        text_of("etcd%u.log", index),
        (const char *[]){"etcd", "--name", text_of("%u", index + 1), "--data-dir",
                         unit_path(text_of("data%u", index)), "--initial-cluster", cluster,
                         "--listen-client-urls", client, "--advertise-client-urls", client,
                         "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, NULL});
}

static void start(unsigned count)
{
    enter_private_network();
    loop = test_loop();
    setenv("http_proxy", "http://127.0.0.1:1", 1); /* which the client must ignore */
    for (unsigned i = 0; i < count; i++)
        start_member(i, count == 3 ? THREE : ONE, "http");
}

static void finish(void)
{
    for (size_t i = 0; i < ARRAY_SIZE(members); i++)
        if (members[i] != 0)
            reap(members[i], SIGKILL);
    witness_client_free(asker.client);
    loop_free(loop);
}

static void stop_member(unsigned index)
{
    reap(members[index], SIGKILL);
    members[index] = 0;
}

static unsigned find_leader(void)
{
    for (unsigned i = 0; i < 90; i++) {
        RUN("etcdctl", "--endpoints", text_of("127.0.0.%u:2379", i % 3 + 1), "endpoint", "status");
        if (strstr(file_text("run.log"), "true") != NULL)
            return i % 3;
    }
    ck_abort_msg("etcd has no leader");
}

static unsigned leader;

static void kill_leader(void)
{
    stop_member(leader);
}

static void reopen(const char *address)
{
    witness_client_free(asker.client);
    asker_open(&asker, loop, NULL, address);
}

START_TEST(it_is_a_register_also_while_the_leader_dies)
{
    start(3);
    reopen("etcd://" MEMBERS "?prefix=/elsewhere");
    struct ticket elsewhere = asker_insist(&asker, 1, NULL, 0);
    leader = find_leader();
    check_witness(loop, NULL, "etcd://" MEMBERS, kill_leader);
    ck_assert(ticket_equal(asker_insist(&asker, 1, NULL, 0), elsewhere));

    /* A frozen member is passed over. */
    start_member(leader, THREE, "http");
    kill(members[0], SIGSTOP);
    reopen("etcd://" MEMBERS);
    struct ticket ticket = asker_insist(&asker, 1, NULL, 0);
    ck_assert(ticket.generation == 11 && !id_equal(ticket.witness, elsewhere.witness));

    /* A member without a majority answers not even a read. */
    stop_member(0);
    stop_member(1);
    reopen("etcd://127.0.0.3");
    ck_assert_int_lt(asker_try(&asker), 0);
    assert_contains(witness_client_problem(asker.client), "etcd at 127.0.0.3:2379");
    finish();
}
END_TEST

START_TEST(a_wiped_cluster_has_a_new_identity)
{
    start(1);
    reopen("etcd://127.0.0.1");
    struct ticket first = asker_insist(&asker, 1, NULL, 0);
    ck_assert_uint_eq(asker_insist(&asker, 1, &first, 1).generation, 1);
    stop_member(0);
    ck_assert_int_eq(rename(unit_path("data0"), unit_path("old")), 0);
    start_member(0, ONE, "http");
    struct ticket second = asker_insist(&asker, 1, &first, 1);
    ck_assert(second.generation == 0 && !id_equal(second.witness, first.witness));

    ck_assert_uint_eq(asker_insist(&asker, 1, &second, 1).generation, 1);
    RUN("etcdctl", "del", "/replicafs/identity");
    struct ticket third = asker_insist(&asker, 1, NULL, 0);
    ck_assert(third.generation == 0 && !id_equal(third.witness, second.witness));
    ck_assert_uint_eq(asker_insist(&asker, 1, &third, 1).generation, 1);

    RUN("etcdctl", "put", "/replicafs/identity", "someone else's");
    ck_assert_int_eq(asker_try(&asker), -EBADMSG);
    finish();
}
END_TEST

START_TEST(a_gateway_that_is_off_is_named)
{
    setenv("ETCD_ENABLE_GRPC_GATEWAY", "false", 1);
    setenv("ETCD_HEARTBEAT_INTERVAL", "10", 1);
    setenv("ETCD_ELECTION_TIMEOUT", "100", 1);
    start(1);
    reopen("etcd://127.0.0.1");
    while (asker_try(&asker) != -EPROTO)
        run_for(loop, 20);
    assert_contains(witness_client_problem(asker.client), "enable-grpc-gateway");
    finish();
}
END_TEST

/* Makes NAME.pem and NAME.key, signed by "ca" unless it is an authority itself. */
static void make_certificate_for(const char *name, bool authority, const char *usage)
{
    RUN("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
        "-subj", text_of("/CN=%s", name), "-addext", "subjectAltName=IP:127.0.0.1", "-addext",
        text_of("extendedKeyUsage=%s", usage), "-keyout", unit_path(text_of("%s.key", name)),
        "-out", unit_path(text_of("%s.pem", name)), authority ? NULL : "-CA", unit_path("ca.pem"),
        "-CAkey", unit_path("ca.key"));
}

static void make_certificate(const char *name, bool authority)
{
    make_certificate_for(name, authority, "serverAuth,clientAuth");
}

static void start_tls_member(void)
{
    setenv("ETCD_CERT_FILE", unit_path("server.pem"), 1);
    setenv("ETCD_KEY_FILE", unit_path("server.key"), 1);
    setenv("ETCD_TRUSTED_CA_FILE", unit_path("ca.pem"), 1);
    setenv("ETCD_CLIENT_CERT_AUTH", "true", 1);
    setenv("ETCD_HEARTBEAT_INTERVAL", "10", 1);
    setenv("ETCD_ELECTION_TIMEOUT", "100", 1);
    start_member(0, ONE, "https");
}

static void reopen_with(const char *ca, const char *own)
{
    const char *folder = unit_folder();
    const char *identity =
        own == NULL ? "" : text_of("&cert=%s/%s.pem&key=%s/%s.key", folder, own, folder, own);
    reopen(text_of("etcd://127.0.0.1?ca=%s/%s.pem%s", folder, ca, identity));
}

START_TEST(both_ends_check_certificates)
{
    start(0);
    make_certificate("ca", true);
    make_certificate("stranger", true);
    make_certificate("server", false);
    make_certificate("client", false);
    start_tls_member();

    reopen_with("ca", "client");
    struct ticket ticket = asker_insist(&asker, 1, NULL, 0);
    ck_assert_uint_eq(asker_insist(&asker, 1, &ticket, 1).generation, 1);
    reopen_with("stranger", "client");
    ck_assert_int_eq(asker_try(&asker), -EKEYREJECTED);
    assert_contains(witness_client_problem(asker.client), "certificate");
    reopen_with("ca", "missing");
    ck_assert_int_eq(asker_try(&asker), -EKEYREJECTED);
    assert_contains(witness_client_problem(asker.client), "missing.pem");
    reopen_with("ca", "stranger");
    ck_assert_int_lt(asker_try(&asker), 0);
    reopen_with("ca", NULL);
    ck_assert_int_lt(asker_try(&asker), 0);
    reopen("etcd://127.0.0.1");
    ck_assert_int_lt(asker_try(&asker), 0);
    finish();
}
END_TEST

static void make_all_certificates(void)
{
    make_certificate("ca", true);
    make_certificate("server", false);
    make_certificate("client", false);
}

START_TEST(new_certificates_count_without_a_restart)
{
    start(0);
    make_all_certificates();
    start_tls_member();
    reopen_with("ca", "client");
    struct ticket ticket = asker_insist(&asker, 1, NULL, 0);
    stop_member(0);
    make_all_certificates();
    start_tls_member();
    ck_assert(ticket_equal(asker_insist(&asker, 1, NULL, 0), ticket));

    /* Nor does a connection that is open outlast the trust in its authority. */
    make_certificate("ca", true);
    ck_assert_int_eq(asker_try(&asker), -EKEYREJECTED);
    finish();
}
END_TEST

START_TEST(a_server_certificate_without_client_auth_is_named)
{
    start(0);
    make_all_certificates();
    make_certificate_for("server", false, "serverAuth");
    start_tls_member();
    reopen_with("ca", "client");
    run_until(loop, asker_try(&asker) == -EREMOTEIO);
    assert_contains(witness_client_problem(asker.client),
                    "lacks the extended key usage clientAuth");
    finish();
}
END_TEST

START_TEST(addresses_parse)
{
    struct etcd_address address;
    struct error error;
    ck_assert_int_eq(etcd_address_parse("ETCDS://a, [::1]:1/?Prefix=/x/", &address, &error), 0);
    ck_assert(address.tls && address.member_count == 2 && address.members[0].port == 2379);
    ck_assert_str_eq(address.prefix, "/x");
    static const char *const bad[][2] = {
        {"http://a:1", "not a witness"},
        {"etcd://", "bad etcd member"},
        {"etcd://a,,b", "bad etcd member"},
        {"etcd://a?cacert=/x", "unknown etcd option 'cacert'"},
        {"etcd://a?ca", "needs a value"},
        {"etcd://a?ca=ca.pem", "absolute path"},
        {"etcd://a?key=/k", "needs the option cert"},
        {"etcd://a,b,c,d,e,f,g,h,i,j", "at most 9"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
        ck_assert_int_eq(witness_address_check(bad[i][0], &error), -EINVAL);
        assert_contains(error.text, bad[i][1]);
    }
}
END_TEST

UNIT_MAIN("etcd", addresses_parse, it_is_a_register_also_while_the_leader_dies,
          a_wiped_cluster_has_a_new_identity, a_gateway_that_is_off_is_named,
          both_ends_check_certificates, new_certificates_count_without_a_restart,
          a_server_certificate_without_client_auth_is_named)

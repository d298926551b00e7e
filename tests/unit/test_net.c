#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/net.h"
#include "tests/unit/loop_helpers.h"

static struct error error;
static int dialled;
static unsigned accepted;

START_TEST(addresses_parse)
{
    static const char *const good[] = {"a:1", "node-1.example.org:7400", "192.0.2.1:65535",
                                       "[::1]:80", "[fe80::1%eth0]:80"};
    static const char *const bad[][2] = {
        {"", "HOST:PORT"},          {":80", "HOST:PORT"},     {"host", "no port"},
        {"host:", "port"},          {"host:65536", "port"},   {"host:+1", "port"},
        {"::1:80", "brackets"},     {"[::1:80", "HOST:PORT"}, {"[host]:80", "HOST:PORT"},
        {"[::1]80", "HOST:PORT"},   {"a b:80", "HOST:PORT"},  {"192.0.2.300:80", "HOST:PORT"},
        {"http://host:80", "port"},
    };
    struct endpoint endpoint;
    char text[2 * NET_HOST_SIZE] = "";
    memset(text, 'a', sizeof(text) - 1);
    ck_assert_int_eq(endpoint_parse(text, 1, &endpoint, &error), -EINVAL);
    for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
        ck_assert_int_eq(endpoint_parse(good[i], 0, &endpoint, &error), 0);
        endpoint_format(&endpoint, text, sizeof(text));
        ck_assert_str_eq(text, good[i]);
    }
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
        ck_assert_msg(endpoint_parse(bad[i][0], 0, &endpoint, &error) == -EINVAL, "%s", bad[i][0]);
        assert_contains(error.text, bad[i][1]);
    }
    ck_assert(endpoint_parse("[::1]", 7, &endpoint, &error) == 0 && endpoint.port == 7);
}
END_TEST

static bool contains(const char *network, const char *host)
{
    struct cidr left, right;
    ck_assert(cidr_parse(network, &left, NULL) == 0 && cidr_parse(host, &right, NULL) == 0);
    return cidr_contains(&left, &right.address);
}

START_TEST(networks_match)
{
    ck_assert(contains("192.0.2.77/25", "192.0.2.127") && !contains("192.0.2.0/25", "192.0.2.128"));
    ck_assert(contains("192.0.2.1", "192.0.2.1") && !contains("192.0.2.1", "192.0.2.0"));
    ck_assert(contains("0.0.0.0/0", "198.51.100.1") && !contains("0.0.0.0/0", "::1"));
    ck_assert(contains("2001:db8::/33", "2001:db8:7fff::1"));
    ck_assert(!contains("[2001:db8::]/33", "2001:db8:8000::1") && !contains("::/0", "192.0.2.1"));
    ck_assert(contains("192.0.2.0/24", "::ffff:192.0.2.9"));
    ck_assert(contains("::ffff:192.0.2.0/120", "192.0.2.9"));
    static const char *const bad[] = {"",           "/24",    "192.0.2.0/", "192.0.2.0/33",
                                      "192.0.2/24", "::/129", "host/8",     "192.0.2.0/-1",
                                      "[]"};
    struct cidr cidr;
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        ck_assert_msg(cidr_parse(bad[i], &cidr, NULL) == -EINVAL, "%s", bad[i]);
}
END_TEST

START_TEST(listening_names_what_is_wrong)
{
    enter_private_network();
    ck_assert_int_ge(net_listen("[::]:7400", &error), 0);
    ck_assert_int_eq(net_listen("127.0.0.1:7400", &error), -EADDRINUSE);
    assert_contains(error.text, "127.0.0.1:7400: the port is already in use");
    ck_assert_int_eq(net_listen("192.0.2.1:7401", &error), -EADDRNOTAVAIL);
    assert_contains(error.text, "no such address");
    struct cidr absent;
    ck_assert_int_eq(cidr_parse("2001:db8::1", &absent, &error), 0);
    ck_assert_int_ge(net_listen_at(&absent.address, NET_FREE_BIND, &error), 0);
}
END_TEST

static void on_dialled(void *context, int fd, const struct error *cause)
{
    (void)context;
    dialled = fd;
    error = *cause;
}

static int dial(struct loop *loop, const char *address, uint64_t timeout_ms)
{
    dialled = 0;
    dial_start(loop, address, timeout_ms, on_dialled, NULL);
    ck_assert_int_eq(dialled, 0);
    run_until(loop, dialled != 0);
    return dialled;
}

static void on_accepted(struct acceptor *acceptor, int fd, const union address *from)
{
    (void)acceptor;
    ck_assert(address_is_loopback(from));
    accepted++;
    close(fd);
}

START_TEST(dialling_connects_or_says_why_not)
{
    enter_private_network();
    struct loop *loop = test_loop();
    struct acceptor acceptor = {.accepted = on_accepted};
    ck_assert_int_eq(acceptor_start(&acceptor, loop, net_listen("[::]:7400", NULL)), 0);
    dial_cancel(dial_start(loop, "localhost:7400", 1000, on_dialled, NULL));
    ck_assert_int_gt(dial(loop, "127.0.0.1:7400", 20000), 0);
    ck_assert_int_gt(dial(loop, "[::1]:7400", 20000), 0);
    ck_assert_int_gt(dial(loop, "localhost:7400", 20000), 0);
    run_until(loop, accepted == 3);
    ck_assert_int_eq(dial(loop, "localhost:7401", 20000), -ECONNREFUSED);
    assert_contains(error.text, "localhost:7401: Connection refused");
    ck_assert_int_eq(dial(loop, "no port", 20000), -EINVAL);

    /* A listener whose queue is full drops further attempts in silence. */
    int full = net_listen("127.0.0.1:7402", NULL);
    ck_assert_int_eq(listen(full, 0), 0);
    ck_assert_int_gt(dial(loop, "127.0.0.1:7402", 20000), 0);
    ck_assert_int_eq(dial(loop, "127.0.0.1:7402", 50), -ETIMEDOUT);
    acceptor_stop(&acceptor);
    loop_free(loop);
}
END_TEST

START_TEST(an_acceptor_outlasts_a_lack_of_descriptors)
{
    enter_private_network();
    struct loop *loop = test_loop();
    int listening = net_listen("127.0.0.1:7400", NULL);
    ck_assert_int_gt(dial(loop, "127.0.0.1:7400", 20000), 0);
    struct acceptor acceptor = {.accepted = on_accepted};
    ck_assert_int_eq(acceptor_start(&acceptor, loop, listening), 0);

    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max});
    run_for(loop, 0);
    bool paused = acceptor.watch.events == 0;
    setrlimit(RLIMIT_NOFILE, &limit);
    ck_assert(paused && accepted == 0);
    run_until(loop, accepted == 1);
    acceptor_stop(&acceptor);
    loop_free(loop);
}
END_TEST

static void tune_from(const char *before, char after[16])
{
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    socklen_t size = 16;
    setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, before, strlen(before));
    net_tune(fd);
    ck_assert_int_eq(getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, after, &size), 0);
    close(fd);
}

START_TEST(only_bbr_is_replaced)
{
    char name[16];
    tune_from("bbr", name);
    ck_assert_str_ne(name, "bbr");
    tune_from("reno", name);
    ck_assert_str_eq(name, "reno");
}
END_TEST

UNIT_MAIN("net", only_bbr_is_replaced, addresses_parse, networks_match,
          listening_names_what_is_wrong, dialling_connects_or_says_why_not,
          an_acceptor_outlasts_a_lack_of_descriptors)

/* Each test has a network of its own: the node's end of a link, and a client's in another one. */
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "quorum/cluster_ip.h"
#include "quorum/interface.h"
#include "tests/unit/loop_helpers.h"

#define NODE_MAC "02:00:00:00:00:01"

static const char *const families[][3] = {
    /* the cluster IP with its prefix, without it, and the node's own address */
    {"192.0.2.10/25", "192.0.2.10", "192.0.2.1"},
    {"2001:db8::10/64", "2001:db8::10", "2001:db8::1"},
};

static struct loop *loop;
static struct cluster_ip *ip;
static struct error error;
static int node_network, client_network;

static void enter(int network)
{
    ck_assert_int_eq(setns(network, CLONE_NEWNET), 0);
}

static void start(void)
{
    char path[64];
    enter_private_network();
    client_network = open("/proc/self/ns/net", O_RDONLY);
    enter_private_network();
    node_network = open("/proc/self/ns/net", O_RDONLY);
    snprintf(path, sizeof(path), "/proc/self/fd/%d", client_network);
    RUN("ip", "link", "add", "node", "address", NODE_MAC, "up", "type", "veth", "peer", "name",
        "client", "netns", path);
    RUN("ip", "address", "add", "192.0.2.1/24", "dev", "node");
    RUN("ip", "address", "add", "2001:db8::1/64", "dev", "node", "nodad");
    enter(client_network);
    RUN("ip", "address", "add", "192.0.2.2/24", "dev", "client");
    RUN("ip", "address", "add", "2001:db8::2/64", "dev", "client", "nodad");
    RUN("ip", "link", "set", "client", "up");
    enter(node_network);
    loop = test_loop();
}

static struct cluster_ip_spec spec_of(const char *text)
{
    struct cluster_ip_spec spec;
    ck_assert_msg(cluster_ip_parse(text, &spec, &error) == 0, "%s", error.text);
    return spec;
}

static int raise_ip(const char *text)
{
    struct cluster_ip_spec spec = spec_of(text);
    return cluster_ip_raise(loop, &spec, &ip, &error);
}

static int clear_ip(const char *text)
{
    struct cluster_ip_spec spec = spec_of(text);
    return cluster_ip_clear(&spec, &error);
}

static bool node_has(const char *text)
{
    RUN("ip", "-brief", "address", "show", "dev", "node");
    return strstr(file_text("run.log"), text) != NULL;
}

static bool client_points_at_node(const char *host)
{
    enter(client_network);
    RUN("ip", "neighbour", "show", host);
    enter(node_network);
    return strstr(file_text("run.log"), NODE_MAC) != NULL;
}

START_TEST(raising_turns_clients_to_this_node)
{
    start();
    for (size_t i = 0; i < ARRAY_SIZE(families); i++) {
        const char *host = families[i][1];
        enter(client_network);
        RUN("ip", "neighbour", "add", host, "lladdr", "02:00:00:00:00:99", "dev", "client", "nud",
            "stale");
        enter(node_network);
        ck_assert_msg(raise_ip(families[i][0]) == 0, "%s", error.text);
        ck_assert(node_has(families[i][0]));
        int fd = net_listen_at((union address[]){spec_of(families[i][0]).cidr.address}, 0, &error);
        ck_assert_msg(fd >= 0, "%s", error.text);
        run_until(loop, client_points_at_node(host));

        /* The node's own connections must not come from an address that moves. */
        char source[64];
        snprintf(source, sizeof(source), "src %s ", families[i][2]);
        RUN("ip", "route", "get", i == 0 ? "192.0.2.2" : "2001:db8::12");
        assert_contains(file_text("run.log"), source);
        cluster_ip_drop(ip);
        ck_assert(!node_has(host) && node_has(families[i][2]));
    }
    loop_free(loop);
}
END_TEST

START_TEST(it_stays_while_the_loop_runs_and_lapses_when_not)
{
    start();
    ck_assert_int_eq(raise_ip(families[0][0]), 0);
    struct cluster_ip *first = ip;
    ck_assert_int_eq(raise_ip(families[1][0]), 0);
    for (unsigned i = 0; i < 5 * (CLUSTER_IP_LIFETIME_S + 1); i++) {
        run_for(loop, 200);
        ck_assert(node_has(families[0][0]) && node_has(families[1][0]));
    }
    for (unsigned i = 0; node_has(families[0][0]) || node_has(families[1][0]); i++) {
        ck_assert_uint_lt(i, 200);
        usleep(100000);
    }
    run_until(loop, node_has(families[0][0]) && node_has(families[1][0]));
    ck_assert_ptr_null(cluster_ip_problem(ip));
    cluster_ip_drop(first);
    cluster_ip_drop(ip);
    loop_free(loop);
}
END_TEST

START_TEST(only_a_leftover_is_cleared)
{
    start();
    RUN("ip", "address", "add", "192.0.2.10/24", "dev", "node", "valid_lft", "3", "preferred_lft",
        "3");
    RUN("ip", "address", "add", "192.0.2.20/24", "dev", "node", "valid_lft", "600", "preferred_lft",
        "600");
    ck_assert(clear_ip("192.0.2.10/24") == 0 && !node_has("192.0.2.10/"));
    ck_assert(clear_ip("192.0.2.20/24") == 0 && node_has("192.0.2.20/"));
    ck_assert(clear_ip("192.0.2.1/24") == 0 && node_has("192.0.2.1/"));
    ck_assert_int_eq(raise_ip("192.0.2.20/24"), -EADDRINUSE);
    assert_contains(error.text, "own addresses");
    ck_assert_int_eq(raise_ip("192.0.2.10/24"), 0);
    ck_assert_int_eq(raise_ip("192.0.2.10/24"), -EADDRINUSE);
    assert_contains(error.text, "another directory");
    ck_assert(clear_ip("192.0.2.10/24") == 0 && node_has("192.0.2.10/"));
    cluster_ip_drop(ip);
    loop_free(loop);
}
END_TEST

START_TEST(it_finds_its_interface_or_says_why_not)
{
    start();
    RUN("ip", "route", "add", "default", "via", "192.0.2.2");
    ck_assert_int_eq(raise_ip("198.51.100.5/24"), -ENETUNREACH);
    assert_contains(error.text, "198.51.100.5/24: no interface");
    ck_assert_int_eq(raise_ip("198.51.100.5/24@nothing"), -ENODEV);
    ck_assert(raise_ip("198.51.100.5/24@node") == 0 && node_has("198.51.100.5/24"));
    cluster_ip_drop(ip);
    RUN("ip", "route", "add", "203.0.113.0/24", "dev", "node");
    ck_assert(raise_ip("203.0.113.5/32") == 0 && node_has("203.0.113.5/32"));
    cluster_ip_drop(ip);

    struct cluster_ip_spec spec = spec_of(families[0][0]);
    ck_assert(cluster_ip_check(&spec, &error) == 0 && !node_has(families[0][0]));
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {{0}};
    ck_assert_int_eq(syscall(SYS_capset, &header, none), 0);
    ck_assert_int_eq(cluster_ip_check(&spec, &error), -EPERM);
    assert_contains(error.text, "CAP_NET_ADMIN");
    loop_free(loop);
}
END_TEST

static void set_client_link(const char *state)
{
    enter(client_network);
    RUN("ip", "link", "set", "client", state);
    enter(node_network);
}

START_TEST(a_lost_link_is_named_and_its_return_is_announced)
{
    start();
    struct cluster_ip_spec spec = spec_of(families[0][0]);
    ck_assert_int_eq(cluster_ip_check_link(&spec, &error), 0);
    ck_assert_int_eq(raise_ip(families[0][0]), 0);
    run_for(loop, 3500); /* until the first announcements are over */
    set_client_link("down");
    ck_assert_int_eq(cluster_ip_check_link(&spec, &error), -ENETDOWN);
    ck_assert_str_eq(error.text, "node, the cluster IP's link, has no carrier");
    set_client_link("up");
    ck_assert_int_eq(cluster_ip_check_link(&spec, &error), 0);
    enter(client_network);
    RUN("ip", "neighbour", "replace", families[0][1], "lladdr", "02:00:00:00:00:99", "dev",
        "client", "nud", "stale");
    enter(node_network);
    run_until(loop, client_points_at_node(families[0][1]));
    cluster_ip_drop(ip);

    RUN("ip", "link", "set", "node", "down");
    ck_assert_int_eq(cluster_ip_check_link(&spec, &error), -ENETDOWN);
    assert_contains(error.text, "is down");
    RUN("ip", "link", "delete", "node");
    ck_assert_int_eq(cluster_ip_check_link(&spec, &error), -ENETUNREACH);
    loop_free(loop);
}
END_TEST

START_TEST(changes_of_the_network_are_counted_but_renewals_are_not)
{
    start();
    RUN("sysctl", "net.ipv6.conf.node.disable_ipv6=1"); /* its addresses settle in their own time */
    ck_assert_int_eq(raise_ip(families[0][0]), 0);
    run_for(loop, 1100); /* so does the carrier */
    uint64_t count = interface_change_count(CLUSTER_IP_LIFETIME_S);
    run_for(loop, 600);
    ck_assert_uint_eq(interface_change_count(CLUSTER_IP_LIFETIME_S), count);
    set_client_link("down");
    run_until(loop, interface_change_count(CLUSTER_IP_LIFETIME_S) > count);
    cluster_ip_drop(ip);
    loop_free(loop);
}
END_TEST

START_TEST(a_probe_finds_other_machines_but_not_this_one)
{
    start();
    /* A second interface on the same link, which answers ARP for the first one's addresses. */
    enter(client_network);
    char path[64];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", node_network);
    RUN("ip", "link", "add", "switch", "up", "type", "bridge");
    RUN("ip", "link", "add", "port", "up", "master", "switch", "type", "veth", "peer", "name",
        "second", "netns", path);
    RUN("ip", "link", "set", "client", "master", "switch");
    RUN("ip", "address", "add", "192.0.2.3/24", "dev", "switch");
    enter(node_network);
    RUN("ip", "link", "set", "second", "up");
    struct cluster_ip_spec theirs = spec_of("192.0.2.3/24"), ours = spec_of(families[0][0]);
    run_until(loop, cluster_ip_probe(&theirs, &error) == -EADDRINUSE);
    ck_assert_int_eq(raise_ip(families[0][0]), 0);
    for (unsigned i = 0; i < 6; i++)
        ck_assert_msg(cluster_ip_probe(&ours, &error) == 0, "%s", error.text);
    ck_assert_int_eq(cluster_ip_check_unused(&ours, &error), -EADDRINUSE);
    cluster_ip_drop(ip);
    loop_free(loop);
}
END_TEST

START_TEST(bad_text_is_refused)
{
    static const char *const bad[] = {
        "192.0.2.10",     "192.0.2.0/24",
        "192.0.2.255/24", "224.0.0.1/24",
        "ff02::1/64",     "0.0.0.0/32",
        "192.0.2.10/24@", "192.0.2.10/24@a b",
        "host/24",        "192.0.2.10/24@sixteen-letters.",
    };
    struct cluster_ip_spec spec;
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        ck_assert_msg(cluster_ip_parse(bad[i], &spec, &error) == -EINVAL, "%s", bad[i]);
}
END_TEST

UNIT_MAIN("cluster_ip", raising_turns_clients_to_this_node,
          it_stays_while_the_loop_runs_and_lapses_when_not, only_a_leftover_is_cleared,
          it_finds_its_interface_or_says_why_not, a_lost_link_is_named_and_its_return_is_announced,
          changes_of_the_network_are_counted_but_renewals_are_not,
          a_probe_finds_other_machines_but_not_this_one, bad_text_is_refused)

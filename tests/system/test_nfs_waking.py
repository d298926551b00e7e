"""Clients that wait in silence on a connection that the server no longer has."""

import select
import time

import pytest

from nfs_clients import CLUSTER_IP, CLUSTER_IPV6, datastore, rpc, switch_over

CONNECTIONS = 16  # each has sequence numbers of its own, and a tickle must suit them
LONG_BEFORE_A_CLIENT_TIMES_OUT = 20
DROP_INVALID = "ct state invalid drop"
# As connection tracking does before Linux 6.1. A tickle has no TCP options.
DROP_BARE_TICKLES = "tcp flags == ack tcp doff 5 drop"
DROP_SYN_ACK_TICKLES = "tcp flags == syn|ack tcp doff 5 drop"
WARNING = "cannot wake the NFS client"

both_families = pytest.mark.parametrize(
    "address", [CLUSTER_IP, pytest.param(CLUSTER_IPV6, marks=pytest.mark.torture)])


def firewall(host, **chains):
    """Replaces the host's rules. Connections are tracked from then on."""
    host.run("nft", "-f", "-", input="flush ruleset\nadd table inet filter\n" + "".join(
        f"add chain inet filter {hook} {{ type filter hook {hook} priority 0; }}\n"
        + "".join(f"add rule inet filter {hook} {rule}\n" for rule in rules)
        for hook, rules in chains.items()))


def waiting_clients(cluster, pair, address=CLUSTER_IP):
    """Freezes the primary, whose kernel acknowledges calls: there is nothing to send again."""
    clients = [rpc.Client(cluster.client, address) for _ in range(CONNECTIONS)]
    root = [client.mount() for client in clients][0]
    for name in ("one", "two"):  # the list of connections is replicated before these are
        clients[0].create(root, name)
    pair.wait_protected()
    pair.a.freeze()
    for client in clients:
        client.send(rpc.NFS, rpc.GETATTR, root)
    cluster.wait_until(lambda: "unacked" not in cluster.client.run("ss", "-tni").stdout,
                       "the calls to be acknowledged")
    return clients


def woken(clients):
    return select.select([client.socket for client in clients], [], [], 0)[0]


def wait_woken(cluster, clients):
    cluster.wait_until(lambda: len(woken(clients)) == len(clients), "every client to be woken",
                       timeout=LONG_BEFORE_A_CLIENT_TIMES_OUT)
    for client in clients:
        with pytest.raises(ConnectionResetError):
            client.receive()


@pytest.mark.parametrize(("address", "rule"), [
    pytest.param(CLUSTER_IP, DROP_SYN_ACK_TICKLES, id="acks"),
    pytest.param(CLUSTER_IPV6, DROP_SYN_ACK_TICKLES, id="acks-ipv6", marks=pytest.mark.torture),
    pytest.param(CLUSTER_IPV6, DROP_BARE_TICKLES, id="syn-ack-ipv6"),
    pytest.param(CLUSTER_IP, DROP_BARE_TICKLES, id="syn-ack", marks=pytest.mark.torture)])
def test_either_kind_of_tickle_passes_a_clients_firewall(cluster, address, rule):
    pair = datastore(cluster, address)
    firewall(cluster.client, input=[DROP_INVALID, rule])
    clients = waiting_clients(cluster, pair, address)
    pair.a.power_cut()
    wait_woken(cluster, clients)
    assert WARNING not in pair.b.log()


@both_families
def test_a_node_with_a_firewall_wakes_clients_and_lets_them_back_in(cluster, address):
    pair = datastore(cluster, address)
    firewall(pair.b.host, input=[DROP_INVALID, "tcp flags != syn ct state new drop"])
    clients = waiting_clients(cluster, pair, address)
    ports = [client.socket.getsockname()[1] for client in clients]
    pair.a.power_cut()
    wait_woken(cluster, clients)
    for client, port in zip(clients, ports):  # from the same port, as Linux does
        client.socket.close()
        rpc.Client(cluster.client, address, source_port=port, timeout=5).mount()
    assert WARNING not in pair.b.log()


@both_families
def test_replies_that_the_nodes_firewall_drops_are_answered_all_the_same(cluster, address):
    pair = datastore(cluster, address)
    firewall(pair.b.host, input=["tcp dport 2049 tcp flags == ack drop"])
    clients = waiting_clients(cluster, pair, address)
    pair.a.power_cut()
    wait_woken(cluster, clients)


def test_a_firewall_that_defeats_tickles_is_named_once_and_the_manuals_rule_helps(cluster):
    pair = datastore(cluster)
    pair.b.host.run("sysctl", "net.netfilter.nf_conntrack_tcp_loose=0")
    firewall(pair.b.host, input=[DROP_INVALID], output=[DROP_INVALID])
    clients = waiting_clients(cluster, pair)
    pair.a.power_cut()
    cluster.wait_until(lambda: "this node's firewall drops" in pair.b.log(), "the warning")
    assert not woken(clients)
    pair.b.host.run("nft", "insert rule inet filter output tcp sport 2049 accept")
    wait_woken(cluster, clients)
    assert pair.b.log().count(WARNING) == 1


@pytest.mark.torture
def test_resets_that_get_lost_are_told_of(cluster):
    pair = datastore(cluster)
    clients = waiting_clients(cluster, pair)
    firewall(cluster.client, input=["tcp flags & rst == rst drop"])
    pair.a.power_cut()
    cluster.wait_until(lambda: "drops our resets" in pair.b.log(), "the warning")
    firewall(cluster.client)
    wait_woken(cluster, clients)


@pytest.mark.torture
def test_tickles_end_once_the_clients_know(cluster):
    pair = datastore(cluster)
    clients = waiting_clients(cluster, pair)
    pair.a.power_cut()
    wait_woken(cluster, clients)

    def quiet():
        firewall(cluster.client, input=["tcp sport 2049 counter"])
        time.sleep(2.2)  # the longest gap between tickles
        return "packets 0 " in cluster.client.run("nft", "list", "ruleset").stdout
    cluster.wait_until(quiet, "the tickles to end", timeout=LONG_BEFORE_A_CLIENT_TIMES_OUT)


@pytest.mark.torture
def test_a_client_that_is_away_is_woken_after_a_second_change_of_roles(cluster):
    away_seconds = 25  # well past the quick rounds of tickles and the next sweep of the list
    pair = datastore(cluster)
    clients = waiting_clients(cluster, pair)
    cluster.network.isolate(cluster.client)
    pair.a.power_cut()
    pair.b.wait_serving()
    pair.a.start()
    time.sleep(away_seconds)
    switch_over(pair)
    time.sleep(away_seconds)
    assert not woken(clients)
    cluster.network.heal()
    wait_woken(cluster, clients)


def test_a_client_that_missed_the_end_of_its_connection_is_woken(cluster):
    pair = datastore(cluster)
    client = rpc.Client(cluster.client, CLUSTER_IP)
    client.mount()
    cluster.network.isolate(cluster.client)
    client_port = client.socket.getsockname()[1]
    # Keepalives would end it in half a minute. Leaving the address does so at once.
    for cidr in ("10.77.0.101/24", f"{CLUSTER_IP}/24"):
        pair.set(f"cluster-ip={cidr}")
    assert f":{client_port} " not in pair.a.host.run("ss", "-tn").stdout
    assert not woken([client])
    cluster.network.heal()
    wait_woken(cluster, [client])

"""Links that half work. Each fault ends with the test at the latest."""

JUMBO_MTU, USUAL_MTU = 9000, 1500
LARGE_PACKETS = """add table bridge large{0}
add chain bridge large{0} forward {{ type filter hook forward priority 0; }}
add rule bridge large{0} forward iifname {1} oifname {2} meta length > 1000 drop
"""


def _at_the_switch(daemon, setting):
    daemon.cluster.network.switch.ip(f"link set {daemon.host.port} {setting}")


def pull_cable(daemon):
    """eth0 loses its carrier."""
    daemon.cluster.repairs.append(lambda: plug_cable(daemon))
    _at_the_switch(daemon, "down")


def plug_cable(daemon):
    _at_the_switch(daemon, "up")


def add_back_network(*daemons):
    """Makes daemons that have not started yet talk over eth1, and leaves eth0 to the clients."""
    for daemon in daemons:
        daemon.host.join_back_network()
        daemon.address = f"{daemon.host.back_ipv4}:{daemon.PORT}"


def _peer_port(daemon):
    return daemon.host.back_port or daemon.host.port


def use_jumbo_frames(*daemons):
    """Call it before they connect. Without gso_max_segs, a veth passes packets of any size."""
    pass_large_frames(*daemons)
    for daemon in daemons:
        daemon.host.ip(f"link set eth0 mtu {JUMBO_MTU}", "link set eth0 gso_max_segs 1")


def drop_large_frames(*daemons):
    """The switch loses jumbo frames, and tells nobody."""
    daemons[0].cluster.repairs.append(lambda: pass_large_frames(*daemons))
    for daemon in daemons:
        _at_the_switch(daemon, f"mtu {USUAL_MTU}")


def pass_large_frames(*daemons):
    for daemon in daemons:
        _at_the_switch(daemon, f"mtu {JUMBO_MTU}")


def drop_large_packets(source, destination):
    """Loses all but small packets on one way between two daemons, whatever their MTU."""
    source.cluster.repairs.append(lambda: pass_large_packets(source))
    source.cluster.network.switch.run("nft", "-f", "-", input=LARGE_PACKETS.format(
        source.host.number, _peer_port(source), _peer_port(destination)))


def pass_large_packets(source):
    table = f"table bridge large{source.host.number}"
    source.cluster.network.switch.run("nft", f"add {table}; delete {table}")


def throttle(daemon, rate):
    """Slows the link on which the daemon hears its peer to a rate such as "256kbit"."""
    daemon.cluster.repairs.append(lambda: unthrottle(daemon))
    _queue(daemon, "tbf", "rate", rate, "burst", "4kb", "latency", "100ms")


def unthrottle(daemon):
    _queue(daemon, "pfifo")


def _queue(daemon, *discipline):
    daemon.cluster.network.switch.run("tc", "qdisc", "replace", "dev", _peer_port(daemon), "root",
                                      *discipline)

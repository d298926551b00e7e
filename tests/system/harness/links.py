"""Links that half work. Each fault ends with the test at the latest."""

JUMBO_MTU, USUAL_MTU = 9000, 1500


def _at_the_switch(daemon, setting):
    daemon.cluster.network.switch.ip(f"link set {daemon.host.port} {setting}")


def pull_cable(daemon):
    """eth0 loses its carrier."""
    daemon.cluster.repairs.append(lambda: plug_cable(daemon))
    _at_the_switch(daemon, "down")


def plug_cable(daemon):
    _at_the_switch(daemon, "up")


def add_back_network(*daemons):
    """Makes daemons that have not started yet talk over eth1, and leaves eth0 to the clients.

    The cuts of Network do not apply to eth1, and it does not come back after a power cut.
    """
    switch = daemons[0].cluster.network.switch
    switch.ip("link add br1 address 02:78:00:00:00:fe type bridge", "link set br1 up")
    for number, daemon in enumerate(daemons, 1):
        switch.ip(f"link add back{number} type veth peer name eth1 netns {daemon.host.path}",
                  f"link set back{number} master br1 up")
        daemon.host.ip(f"address add 10.78.0.{number}/24 dev eth1", "link set eth1 up")
        daemon.address = f"10.78.0.{number}:{daemon.PORT}"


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


def throttle(daemon, rate):
    """Slows all that the daemon receives to a rate such as "256kbit"."""
    daemon.cluster.repairs.append(lambda: unthrottle(daemon))
    _queue(daemon, "tbf", "rate", rate, "burst", "4kb", "latency", "100ms")


def unthrottle(daemon):
    _queue(daemon, "pfifo")


def _queue(daemon, *discipline):
    daemon.cluster.network.switch.run("tc", "qdisc", "replace", "dev", daemon.host.port, "root",
                                      *discipline)

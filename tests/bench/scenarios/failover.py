"""How long clients wait when a machine is lost or the roles are swapped."""

import time

from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS

from subjects import PRODUCT, new_node, new_pair, new_witness


def seconds_until_writable(node, began, name="vms"):
    node.cluster.wait_until(lambda: node.mounted(name), f"{node} to serve", interval=0.005)
    (node.path(name) / "probe").write_text("served")
    return time.monotonic() - began


def start_load(pair):
    pair.wait_protected()
    load = pair.cluster.workload(pair.path, pause=0)
    time.sleep(1)
    return load


def takeover(pair):
    load, old = start_load(pair), pair.primary
    began = time.monotonic()
    old.power_cut()
    seconds = seconds_until_writable(pair.other(old), began)
    load.check(pair.path)
    old.start()
    pair.wait_protected()
    return seconds


def switchover(pair):
    load, old = start_load(pair), pair.primary
    began = time.monotonic()
    old.ctl("switchover", "vms")
    seconds = seconds_until_writable(pair.other(old), began)
    load.check(pair.path)
    return seconds


def pause_on_losing(pair, daemon):
    load = start_load(pair)
    daemon.power_cut()
    time.sleep(LONGER_THAN_A_TAKEOVER_SECONDS)
    load.finish()
    daemon.start()
    return load.longest_pause()


EVENTS = {
    "Takeover after a power cut of the primary": (takeover, 4),
    "Pause after silent loss of the secondary": (lambda p: pause_on_losing(p, p.secondary), 3),
    "Switchover": (switchover, 1),
    "Longest write after loss of the witness": (lambda p: pause_on_losing(p, p.witness), 0.2),
}


def outages(cluster, plan, results):
    pair = new_pair(cluster)
    table = results.table("Outages under write load")
    for event in plan.interleave(EVENTS):
        table.add(event, PRODUCT, seconds=EVENTS[event][0](pair))
    for event, (_, bound) in EVENTS.items():
        results.at_most(event, table.median(event, PRODUCT, "seconds"), bound, "s")


def fifty_directories(cluster, plan, results):
    """One node is the primary of half of them, and has two peers."""
    witness, count = new_witness(cluster), plan.pick(50, 4)
    hub, *peers = (new_node(cluster, log_size="16MiB") for _ in range(3))
    pairs = [cluster.pair(*[hub, peers[number % 2]][::1 if number % 4 < 2 else -1], witness,
                          name=f"d{number}", wait=False) for number in range(count)]
    table = results.table("Many directories")
    row = f"Power cut of a node with {count} directories, until all take writes again"
    for _ in range(plan.rounds):
        for number, pair in enumerate(pairs):
            pair.wait_protected()
            if number % 4 < 2 and pair.primary is not hub:
                hub.ctl("switchover", pair.name)
                pair.wait_protected()
        began = time.monotonic()
        hub.power_cut()
        for pair in pairs:
            seconds = seconds_until_writable(pair.other(hub), began, pair.name)
        table.add(row, PRODUCT, seconds=seconds)
        hub.start()
    results.at_most(row, table.median(row, PRODUCT, "seconds"), 5, "s")


PARTS = [outages, fifty_directories]

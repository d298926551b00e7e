"""Writes over a slow link: one writer pays one round trip, and more writers share it."""

import socket
import statistics
import subprocess

from harness import MIB

from loads import prewrite, random_writes, timed
from results import ratio
from subjects import PRODUCT, new_node, new_pair, new_witness

DELAYED = "replicafs, delayed link"
ONE_WAY_MS = 1


def delay_link(cluster, host):
    """Leads the host's link through wirefilter, which needs no netem in the kernel."""
    switch, hub = cluster.network.switch, cluster.folder / "hub"
    switch.ip("tuntap add near mode tap", "tuntap add far mode tap",
              "link add slow type bridge", "link set slow up", f"link set {host.port} master slow",
              "link set near master slow up", f"link set far master {cluster.network.BRIDGE} up")
    # Both programs end when their input does.
    quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    cluster.spawn(*switch.command("vde_switch", "--hub", "--tap", "near", "--sock", hub), **quiet)
    cluster.wait_until((hub / "ctl").exists, "vde_switch")
    cluster.spawn(*switch.command("wirefilter", "-v", f"{hub}:tap://far", "-d", ONE_WAY_MS),
                  **quiet)


def round_trip_us(one, other):
    with other.entered():
        listener = socket.create_server((other.ipv4, 0))
    with listener, one.entered():
        near = socket.create_connection(listener.getsockname(), timeout=30)
        far = listener.accept()[0]

    def echo():
        near.send(b"x")
        far.send(far.recv(1))
        near.recv(1)
    with near, far:
        return statistics.median(timed(echo) for _ in range(200)) * 1e6


def two_milliseconds(cluster, plan, results):
    a, b = new_node(cluster), new_node(cluster)
    delay_link(cluster, b.host)
    round_trip = round_trip_us(a.host, b.host)
    pairs = {PRODUCT: new_pair(cluster), DELAYED: cluster.pair(a, b, new_witness(cluster))}
    images = {subject: prewrite(pair.path / "image", plan.pick(128, 4) * MIB)
              for subject, pair in pairs.items()}

    table = results.table(f"Writes of 8 KiB with a round trip of {round_trip / 1000:.1f} ms")
    for writers in (1, 4, 16):
        for subject in plan.interleave(images):
            table.add(f"8 KiB x {writers}", subject,
                      **random_writes([images[subject]], plan.seconds, writers=writers))
    one, many = "8 KiB x 1", "8 KiB x 16"
    added = table.median(one, DELAYED, "p50_us") - table.median(one, PRODUCT, "p50_us")
    results.at_most("Delayed link, latency added for one writer", added / round_trip, 1.5,
                    "round trips")
    results.at_least("Delayed link, 16 writers against one",
                     ratio(table.median(many, DELAYED), table.median(one, DELAYED)), 8)


PARTS = [two_milliseconds]

"""Snapshots and clones, as an operator handles them."""

import json
import shutil

from .commands import MIB, run
from .damage import copy_folder
from .files import disk_usage

# The pool takes space from the host 8 MiB ahead of its need, and in whole segments.
POOL_SLACK = 10 * MIB


def snapshot(node, *words, **options):
    return node.ctl("snapshot", "vms", *words, **options)


def clone(node, source, destination, **options):
    return node.ctl("clone", "vms", source, destination, **options)


def listing(node):
    return json.loads(snapshot(node, "list", "--json").stdout)


def snapshots(node):
    """By name, the oldest first."""
    return {entry["name"]: entry for entry in listing(node)["snapshots"]}


def diff(node, *words):
    return json.loads(snapshot(node, "diff", "--json", *words).stdout)["changes"]


def ranges_of(change):
    return [(each["offset"], each["length"]) for each in change["ranges"]]


def data_bytes(node):
    """What the copy's data takes on the node's disk, without the ballast."""
    run("sync", "-f", node.state)
    return sum(map(disk_usage, (copy_folder(node) / "data").glob("pool-*")))


def wait_data_bytes(pair, limit):
    """Idle space goes back to the host within seconds."""
    pair.cluster.wait_until(lambda: all(data_bytes(node) <= limit for node in pair.nodes),
                            f"the data to take at most {limit} bytes", interval=0.5)


def wait_free_bytes(pair, goal, slack=4 * MIB):
    """Only a disk image has room that no other test changes."""
    pair.cluster.wait_until(lambda: shutil.disk_usage(pair.path).free >= goal - slack,
                            f"{goal} bytes to be free", interval=0.3)


def sent_bytes(*nodes):
    return sum(node.host.sent_bytes() for node in nodes)

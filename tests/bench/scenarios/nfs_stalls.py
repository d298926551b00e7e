"""How long the Linux kernel's NFS client, with default options, waits in an outage."""

import time

from nfs_clients import CLUSTER_IP, Linux, datastore, switch_over

from subjects import PRODUCT

# Prints the longest that one synchronous write took.
WRITER = """
rm -f /run/stop; exec python3 -u -c '
import os, time
file, longest = os.open("file", os.O_WRONLY | os.O_CREAT | os.O_DSYNC), 0
print("writing")
while not os.path.exists("/run/stop"):
    began = time.monotonic()
    os.pwrite(file, bytes(8192), 0)
    longest = max(longest, time.monotonic() - began)
print(longest)
'"""


def freeze_and_vanish(pair):
    """While it is frozen its kernel acknowledges the call, and the client falls silent."""
    old = pair.primary
    old.freeze()
    time.sleep(0.5)
    old.power_cut()
    pair.other(old).wait_serving()


EVENTS = {
    "NFS stall when the primary freezes and vanishes": (freeze_and_vanish, 5),
    "NFS stall in a switchover": (switch_over, 1.5),
}


def stalls(cluster, plan, results, version="3"):
    pair = datastore(cluster)
    linux = Linux(cluster).mount(CLUSTER_IP, version=version)
    table = results.table(f"The longest write of the kernel's NFS client, version {version}")
    for event in plan.interleave(EVENTS):
        pair.wait_protected()
        writer = linux.start(WRITER)
        writer.read_line()
        time.sleep(1)
        EVENTS[event][0](pair)
        linux.run("touch /run/stop")
        table.add(event, PRODUCT, seconds=float(writer.wait(timeout=120)))
        for node in pair.nodes:
            if not node.running:
                node.start()
    for event, (_, bound) in EVENTS.items():
        results.at_most(f"{event}, version {version}", table.median(event, PRODUCT, "seconds"),
                        bound, "s")


def stalls_over_4(cluster, plan, results):
    stalls(cluster, plan, results, "4.2")


PARTS = [stalls, stalls_over_4]

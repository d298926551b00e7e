"""What the tests of the HTTP server, the status page and `replicactl top` share."""

import http.client
import re
from collections import namedtuple

from harness import BIN, MIB, run
from harness.commands import PATIENCE_SECONDS
from harness.files import write_random

PORT = 7402
PROMTOOL = BIN.parent / "tools/promtool"
CRAWL = "resync-rate=64KiB"
Reply = namedtuple("Reply", "code headers text")


def monitored_node(cluster, name, **options):
    """It leaves the port to the default."""
    return cluster.node(name, flags=["--http-listen", cluster.network.host(name).ipv4], **options)


def monitored_pair(cluster):
    return cluster.pair(monitored_node(cluster, "a"), monitored_node(cluster, "b"),
                        cluster.witness())


def get(node, path, method="GET", body=None, client=None):
    connection = http.client.HTTPConnection(node.host.ipv4, PORT, timeout=PATIENCE_SECONDS)
    try:
        with (client or node.cluster.client).entered():
            connection.request(method, path, body)
        reply = connection.getresponse()
        return Reply(reply.status, reply.headers, reply.read().decode())
    finally:
        connection.close()


def samples(node):
    """By name and labels, without the prefix and the label of the directory "vms"."""
    text = get(node, "/metrics").text
    run(PROMTOOL, "check", "metrics", input=text)
    lines = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    found = {re.sub(r'^replicafs_|\{directory="vms"\}|directory="vms",', "", name): float(value)
             for name, value in lines}
    assert len(found) == len(lines), "a series comes twice"
    return found


def hold_in_resync(pair):
    """The secondary comes back far behind, and crawls until the setting is cleared."""
    pair.set(CRAWL)
    secondary = pair.stop_secondary()
    write_random(pair.path / "large", 8 * MIB)
    secondary.start()
    primary = pair.other(secondary)
    pair.cluster.wait_until(lambda: (primary.status()["resync"] or {}).get("bytes_done"),
                            "the resync to be under way")


def lose_quorum(pair):
    """Node a is left with its clients only."""
    pair.cluster.network.cut_links(link for other in (pair.b, pair.witness)
                                   for link in [(pair.a, other), (other, pair.a)])
    pair.a.wait_status(state="no-quorum")


def keep_writing(cluster, path):
    return cluster.spawn("/usr/bin/python3", "-c", """if True:
        import os, sys, time
        fd = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_DSYNC)
        for _ in range(3000):
            os.pwrite(fd, bytes(8192), 0)
            time.sleep(0.02)""", path)

"""Directories set up for NFS, and the outages that their clients must ride out."""

from harness.links import add_back_network

CLUSTER_IP = "10.77.0.100"
CLUSTER_IPV6 = "fd77::100"


def open_up(node, name="vms"):
    node.ctl("set", name, f"nfs-allow={node.cluster.network.SUBNET},fd77::/64",
             "nfs-root-squash=false")


def exported_node(cluster, names=("vms",)):
    """A node that serves unpaired directories on every address it has."""
    node = cluster.node("a", flags=["--nfs-listen", "[::]:2049"])
    for name in names:
        node.create(name)
        open_up(node, name)
    return node


def has_address(node, address):
    return f" {address}/" in node.host.run("ip", "address").stdout


def datastore(cluster, address=CLUSTER_IP, settings=(), back_network=False, **node_options):
    """A pair that serves "vms" on a cluster IP. With `back_network`, it replicates on another."""
    cidr = f"{address}/{64 if ':' in address else 24}"
    daemons = [*(cluster.node(name, start=False, **node_options) for name in "ab"),
               cluster.witness(start=False)]
    if back_network:
        add_back_network(*daemons)
    pair = cluster.pair(*(daemon.start() for daemon in daemons), flags=["--cluster-ip", cidr])
    open_up(pair.a)
    if settings:
        pair.set(*settings)
    cluster.wait_until(lambda: has_address(pair.a, address), "the cluster IP")
    return pair


def fail_over(pair):
    """Cuts the primary's power, and returns that node once the other serves."""
    pair.wait_protected()
    old = pair.primary
    old.power_cut()
    pair.other(old).wait_serving()
    return old


def switch_over(pair):
    pair.wait_protected()
    old = pair.primary
    old.ctl("switchover", pair.name)
    pair.other(old).wait_serving()

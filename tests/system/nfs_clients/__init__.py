"""NFS clients for the system tests: bare RPC, the Linux kernel's, and a virtual machine."""

from .datastore import CLUSTER_IP, CLUSTER_IPV6, datastore, exported_node, fail_over, switch_over
from .guest import Guest
from .linux import Linux

__all__ = ["CLUSTER_IP", "CLUSTER_IPV6", "Guest", "Linux", "datastore", "exported_node",
           "fail_over", "switch_over"]

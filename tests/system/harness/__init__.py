"""Real daemons on private networks and disks, for the system tests and the benchmarks."""

from .cluster import Cluster, Pair
from .commands import BIN, GIB, KIB, MIB, REPOSITORY, holds_for, run, wait_until
from .daemons import Node, Witness
from .disk import DiskImage
from .tree import assert_same_tree, describe_tree
from .workload import Workload

__all__ = [
    "BIN", "GIB", "KIB", "MIB", "REPOSITORY", "Cluster", "DiskImage", "Node", "Pair", "Witness",
    "Workload", "assert_same_tree", "describe_tree", "holds_for", "run", "wait_until",
]

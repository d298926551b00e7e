"""Pairs in which one node runs release 0.1.0, which `make` builds from the project's history."""

import os
from pathlib import Path

from .commands import REPOSITORY

RELEASE = Path(os.environ.get("REPLICAFS_RELEASE", REPOSITORY / "build/release-0.1.0/build/bin"))


def mixed_pair(cluster, released, **node_options):
    """Like the standard pair. `released` has the names of the daemons that run the release."""
    daemons = [*(cluster.node(name, start=False, **node_options) for name in "ab"),
               cluster.witness(start=False)]
    for daemon in daemons:
        if daemon.name in released:
            daemon.PROGRAM = RELEASE / daemon.PROGRAM
            assert daemon.PROGRAM.exists(), "run: make previous-release"
        daemon.start()
    return cluster.pair(*daemons)

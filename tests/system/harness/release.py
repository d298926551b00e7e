"""Pairs in which one node runs release 0.1.0, which `make` builds from the project's history."""

import os
from pathlib import Path

from .commands import REPOSITORY

RELEASE = Path(os.environ.get("REPLICAFS_RELEASE", REPOSITORY / "build/release-0.1.0/build/bin"))


def run_release(daemon):
    """From its next start."""
    daemon.PROGRAM = RELEASE / type(daemon).PROGRAM
    assert daemon.PROGRAM.exists(), "run: make previous-release"


def upgrade(daemon):
    """From its next start."""
    del daemon.PROGRAM


def mixed_daemons(cluster, released, **node_options):
    """Nodes a and b and witness w, not started. `released` names those that run the release."""
    daemons = [*(cluster.node(name, start=False, **node_options) for name in "ab"),
               cluster.witness(start=False)]
    for daemon in daemons:
        if daemon.name in released:
            run_release(daemon)
    return daemons


def mixed_pair(cluster, released, **node_options):
    daemons = mixed_daemons(cluster, released, **node_options)
    return cluster.pair(*(daemon.start() for daemon in daemons))

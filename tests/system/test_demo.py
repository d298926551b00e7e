"""The demo runs to its end, leaves a working pair, and goes away when told."""

import os
import socket

import pytest

from harness import BIN, REPOSITORY, run
from harness.sandbox import mounts_under


@pytest.fixture
def demo(cluster):
    environment = {**os.environ, "REPLICAFS_BIN": str(BIN), "TMPDIR": str(cluster.folder),
                   "DEMO_LINK": str(cluster.folder / "demo"), "DEMO_PORT": "17440"}

    def call(word, **options):
        return run(REPOSITORY / "scripts/demo", word, env=environment, **options)
    yield call
    call("stop")


def test_the_demo_leaves_a_pair_that_works_as_it_says(cluster, demo):
    output = demo("start").stdout
    assert "Node b has taken over" in output
    suggestions = output.split("Try it\n")[1].split("\n\n")[0]
    assert "\nhello\n" in run("bash", "-ec", suggestions).stdout

    folder = (cluster.folder / "demo").resolve()
    demo("stop")
    assert not mounts_under(folder) and not folder.exists()
    assert not run("ss", "-Hltn", "sport >= :17440 and sport <= :17444").stdout


def test_a_demo_that_fails_says_why_and_leaves_nothing(cluster, demo):
    with socket.create_server(("127.0.0.1", 17442)):
        assert "already in use" in demo("start", code=1).stderr
    assert not list(cluster.folder.glob("*demo*"))

"""Changing the cluster key as docs/guide/security.md says, with a witness on a derived key."""

import re
import signal

from harness.commands import BIN, run


def make_keys(folder, name):
    """Returns the line for a node and the line for a witness."""
    cluster_key, witness_key = folder / f"{name}.key", folder / f"{name}-witness.key"
    run(BIN / "replicactl", "keygen", cluster_key)
    run(BIN / "replicactl", "keygen", "--witness-from", cluster_key, witness_key)
    return cluster_key.read_text(), witness_key.read_text()


def give_keys(cluster, daemon, text):
    daemon.key = daemon.folder / "key"
    daemon.key.touch(0o600)
    daemon.key.write_text(text)
    if daemon.running:
        seen = len(daemon.log())
        daemon.process.send_signal(signal.SIGHUP)
        cluster.wait_until(
            lambda: re.search("reloaded the key file|read the keys in", daemon.log()[seen:]),
            f"{daemon} to read its keys")


def test_a_rotation_disturbs_nothing_and_retires_the_old_key(cluster):
    folder = cluster.scratch("keys")
    old, new = make_keys(folder, "old"), make_keys(folder, "new")
    a, b, outsider = (cluster.node(name, start=False) for name in "abc")
    witness = cluster.witness(start=False)
    for daemon in (a, b, outsider, witness):
        give_keys(cluster, daemon, old[daemon is witness])
        daemon.start()
    pair = cluster.pair(a, b, witness)
    epoch = a.status()["epoch"]
    load = cluster.workload(pair.path)

    for keys in ([old, new], [new]):
        for daemon in (a, b, witness):
            give_keys(cluster, daemon, "".join(key[daemon is witness] for key in keys))
            load.wait_progress()
    load.finish()
    assert (a.status()["state"], a.status()["epoch"]) == ("in-sync", epoch)

    outsider.create("other")
    assert "wrong key" in outsider.ctl("pair", "other", "--peer", b.address, code=1).stderr

    # New connections work: the survivor reaches a restarted witness, and the other node returns.
    witness.restart()
    pair.wait_protected()
    a.power_cut()
    load.check(b.wait_serving())

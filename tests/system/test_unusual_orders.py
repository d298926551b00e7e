"""Commands and outages in orders that are rare, but must work."""

import os
import shutil
import subprocess

from harness import DiskImage, assert_same_tree, describe_tree, holds_for
from harness.damage import plant


def test_a_long_log_is_replayed_whole_on_a_disk_that_has_filled_meanwhile(cluster):
    node = cluster.node("a", disk=DiskImage(), log_size="256MiB")
    blocks = []
    with open(node.create() / "file", "wb", buffering=0) as file:
        def is_long():
            """A destage empties the log every few seconds."""
            for _ in range(500):
                blocks.append((len(blocks) + 1).to_bytes(4, "big") * 1024)
                file.write(blocks[-1])
            return len(blocks) >= 9000 and node.status()["log_used_percent"] >= 2
        cluster.wait_until(is_long, "a long log", timeout=150, interval=0)
    node.power_cut()
    node.disk.revive()
    (node.state / "dirs/vms/data/.ballast").unlink(missing_ok=True)
    node.disk.fill(leave=256 * 1024)
    node.start()
    node.disk.make_room()
    assert (node.wait_serving() / "file").read_bytes() == b"".join(blocks)


def test_raising_the_peer_timeout_a_lot_keeps_the_session(pair):
    pair.set("peer-timeout=60s")
    assert [node.ctl("get", "vms", "peer-timeout").stdout for node in pair.nodes] == ["1m\n"] * 2
    with open(pair.path / "file", "wb", buffering=0) as file:
        holds_for(3, lambda: file.write(b"x") and pair.a.status()["serving"], "a serves")
    assert not pair.a.logged("the session with the peer has ended")


def test_promoting_the_view_straight_after_a_forced_promotion(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    pair.b.ctl("standby", "vms", "start")
    (pair.b.path("vms.standby") / "own").touch()
    pair.a.kill()
    cluster.spawn(*pair.b.ctl_command("promote", "vms", "--accept-data-loss"))
    pair.b.wait_status(role="primary")
    pair.b.ctl("promote", "vms", "--from-standby", "--accept-data-loss")
    assert os.listdir(pair.b.path()) == ["own"]


def test_unpairing_a_primary_without_quorum_cuts_off_its_old_clients(cluster, pair):
    client = cluster.spawn("sh", "-c", 'exec >"$0" && read -r _ && echo for the directory on b',
                           pair.path / "file", stdin=subprocess.PIPE)
    cluster.wait_until((pair.path / "file").exists, "the client to open its file")
    cluster.network.isolate(pair.a.host)
    pair.b.wait_serving()
    pair.a.ctl("unpair", "vms")
    pair.forget()
    pair.a.wait_serving()
    client.communicate(b"\n", 60)
    assert client.returncode != 0 and (pair.a.path() / "file").read_bytes() == b""


def test_a_mismatch_is_forgotten_once_the_other_copy_has_won(cluster, pair):
    (pair.path / "file").write_bytes(b"1" * 4096)
    file_id = (pair.path / "file").stat().st_ino
    pair.verify()
    pair.stop_secondary()
    plant(pair.b, "block", file_id, 0)
    pair.b.start()
    cluster.wait_until(lambda: "differ" in (pair.a.status()["problem"] or ""), "the mismatch")

    cluster.network.cut(pair.a.host, pair.b.host)
    pair.b.wait_status(automatic_failover=False)
    cluster.wait_until(lambda: not pair.b.status()["peer"]["connected"], "b to lose a")
    pair.b.ctl("promote", "vms", "--accept-data-loss")
    tree = describe_tree(pair.b.path())
    cluster.network.heal()
    pair.b.ctl("resync", "vms", "--full")
    pair.wait_protected()
    pair.b.ctl("switchover", "vms")
    pair.wait_protected()
    assert_same_tree(pair.a.path(), tree)


def test_a_peer_whose_copy_has_failed_can_be_replaced_while_it_runs(cluster, pair):
    pair.b.stop()
    shutil.rmtree(pair.b.state / "dirs/vms/data")
    (pair.b.state / "dirs/vms/data").mkdir()
    (pair.b.state / "dirs/vms/rows.mdb").unlink()
    pair.b.start()
    cluster.wait_until(lambda: "has failed" in (pair.a.status()["problem"] or ""),
                       "a to hear of it")
    pair.forget()
    cluster.pair(pair.a, cluster.node("c"), pair.witness)


def test_a_running_secondary_exports_all_that_its_dead_primary_acknowledged(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    load = cluster.workload(pair.path, pause=0)
    load.wait_progress(50)
    pair.a.kill()
    load.stop()
    load.check(pair.b.export())

"""replicactl and replicad as scripts and people use them: fields, words and exit codes."""

import fcntl
import json
import os
import pty
import re
import socket
import stat
import subprocess

import pytest

from harness import BIN, MIB, DiskImage, assert_same_tree, run

ODD_NAME = os.fsdecode(b"caf\xe9 \x1b[31m\n")


def commands():
    return re.findall(r"^  ([a-z]+) {2,}\w", run(BIN / "replicactl", "--help").stdout, re.M)


def test_every_program_and_command_explains_itself():
    for program in ("replicad", "replicactl", "replica-witness"):
        assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\n", run(BIN / program, "--version").stdout)
        assert "Examples:" in run(BIN / program, "--help").stdout
    assert {"keygen", "create", "pair", "status", "verify"} <= set(commands())
    for command in commands():
        text = run(BIN / "replicactl", command, "--help").stdout
        assert text.startswith(f"Usage: replicactl {command}")
        assert run(BIN / "replicactl", "help", command).stdout == text


def test_keygen_writes_one_private_line_and_never_replaces_a_file(tmp_path):
    key = tmp_path / "key"
    run(BIN / "replicactl", "keygen", key)
    text = key.read_text()
    assert text.count("\n") == 1 and stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "exists" in run(BIN / "replicactl", "keygen", key, code=1).stderr
    assert key.read_text() == text


def test_status_has_the_fields_of_the_interface(cluster, pair):
    pair.a.create("alone")
    status = json.loads(pair.a.ctl("status", "--json").stdout)
    alone, vms = status["directories"]
    assert status["node"] == "a"
    assert {"name": "alone", "role": "primary", "serving": True, "state": "unpaired", "peer": None,
            "witness": None, "resync": None, "problem": None, "action": None
            }.items() <= alone.items()
    assert (vms["peer"]["name"], vms["peer"]["address"]) == ("b", pair.b.address)
    assert vms["peer"]["connected"] is True
    assert {"address": pair.witness.address, "reachable": True}.items() <= vms["witness"].items()
    assert vms["epoch"] > 0 and vms["osn"] > 0 and vms["mount"] == str(pair.a.path())
    only = json.loads(pair.b.ctl("status", "vms", "--json").stdout)["directories"]
    assert [(each["role"], each["serving"]) for each in only] == [("secondary", False)]


def test_with_no_command_it_shows_each_problem_and_what_to_do(pair):
    pair.b.kill()
    pair.a.wait_status(state="out-of-sync")
    text = run(BIN / "replicactl", env={"REPLICAFS_STATE": str(pair.a.state)}).stdout
    assert "state: out-of-sync" in text and "not connected" in text
    assert re.search(r"problem: .+\n +action: .*replicactl pair vms", text)


def test_wait_blocks_times_out_and_shows_progress_on_a_terminal(cluster, single):
    assert "unpaired" in single.ctl("wait", "vms", "--for", "in-sync", "--timeout", "0.2",
                                    code=3).stderr
    assert "no directory" in single.ctl("wait", "other", "--for", "serving", "--timeout", "100ms",
                                        code=1).stderr
    (single.path() / "file").write_bytes(os.urandom(8 * MIB))
    single.ctl("set", "vms", "resync-rate=256KiB")
    cluster.pair(single, cluster.node("b"), wait=False)
    screen, terminal = pty.openpty()
    waiter = cluster.spawn(*single.ctl_command("wait", "vms", "--for", "in-sync"), stderr=terminal)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as output:
        while not re.search(rb"resyncing \d+% \(", output.read(4096)):
            pass
        assert re.search(r"resync: \d+%", single.ctl("status").stdout)
        single.ctl("set", "vms", "resync-rate=none")
        assert waiter.wait(60) == 0
    assert single.status()["state"] == "in-sync"


def test_switchover_returns_with_the_mount_up_and_can_be_repeated_at_once(pair):
    (pair.path / "file").write_text("kept")
    old = pair.a
    for asked in (pair.a, pair.a, pair.b, pair.b):
        asked.ctl("switchover", "vms")
        assert (pair.other(old).path() / "file").read_text() == "kept"
        assert not old.path().exists()
        old = pair.other(old)


@pytest.mark.parametrize("command", ["switchover", "unpair", "resync"])
def test_what_needs_a_peer_is_refused_without_one(single, command):
    assert "not paired" in single.ctl(command, "vms", code=3).stderr


def test_settings_change_all_or_none(single):
    single.ctl("set", "vms", "Peer_Timeout=3s", "nfs-allow=10.0.0.0/8, ::1")
    before = single.ctl("get", "vms").stdout
    assert "nfs-allow=10.0.0.0/8,::1\n" in before
    assert single.ctl("get", "vms", "peer-timeout").stdout == "3s\n"
    for bad in ("strikt=yes", "peer-timeout=soon", "strict", "spare=a:1\nstrict=yes"):
        single.ctl("set", "vms", "resync-rate=1MiB", bad, code=2)
        assert single.ctl("get", "vms").stdout == before
    single.ctl("set", "vms", *before.split())
    single.restart()
    assert single.ctl("get", "vms").stdout == before


def test_an_export_shows_one_moment_of_a_busy_directory(cluster, pair):
    load = cluster.workload(pair.path, writers=1, pause=0)
    first, second = pair.path / "a-first", pair.path / "z-second"
    (pair.path / "m-slow").write_bytes(os.urandom(16 * MIB))
    counter = cluster.spawn("sh", "-c", f"while echo >>{first} && echo >>{second}; do :; done")
    cluster.wait_until(second.exists, "the counter")
    pair.verify()
    for node in pair.nodes:
        copy = node.export()
        assert counter.poll() is None
        assert (copy / first.name).stat().st_size - (copy / second.name).stat().st_size in (0, 1)
    counter.kill()
    load.finish()


def test_paths_need_not_be_utf8_and_never_reach_a_terminal_raw(cluster):
    node = cluster.node("a")
    source, target = cluster.scratch("from") / ODD_NAME, cluster.scratch("to") / ODD_NAME
    source.mkdir()
    (source / ODD_NAME).write_text("text")
    node.ctl("create", "vms", "--from", source.name, cwd=source.parent)
    done = node.ctl("export", "vms", target).stdout
    assert_same_tree(source, target)
    for text in done, node.ctl("export", "vms", target, code=1).stderr:
        assert r"\x1b[31m" in text and "\x1b" not in text

    with open(node.path() / ODD_NAME, "r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 10, 5)
        [lock] = json.loads(node.ctl("locks", "vms", "--json").stdout)["locks"]
        assert (lock["path"], lock["first"], lock["last"]) == ("/caf\ufffd \x1b[31m\n", 5, 14)
        assert r"\x1b[31m\x0a" in node.ctl("locks", "vms").stdout


def test_pair_check_says_what_to_fix(cluster, single):
    peer = cluster.node("b", disk=DiskImage(size=64 * MIB))
    (single.path() / "big").write_bytes(os.urandom(48 * MIB))
    flags = ["--peer", peer.address, "--witness", f"{peer.host.ipv4}:1",
             "--cluster-ip", f"{peer.host.ipv4}/24"]
    text = single.ctl("pair", "vms", *flags, "--check", code=1).stdout
    rows = re.findall(r"^(\w+) +(\w+(?: \w+)?)  ", text, re.M)
    outcomes = {name: outcome for outcome, name in rows}
    assert outcomes.pop("round trip") in ("ok", "warning")
    assert outcomes == {"peer": "ok", "key": "ok", "versions": "ok", "free space": "failed",
                        "witness": "failed", "cluster IP": "failed"}
    assert "Make room" in text and "on the peer:" in text
    single.ctl("pair", "vms", *flags, code=1)
    assert single.status()["state"] == "unpaired" and not peer.directories()


def test_nodes_that_listen_on_a_wildcard_find_each_other(cluster):
    a, b = (cluster.node(name, flags=["--listen", "0.0.0.0"]) for name in "ab")
    a.address, b.address = a.host.ipv4, b.host.ipv4
    cluster.pair(a, b)
    assert b.status()["peer"]["address"] == f"{a.host.ipv4}:7400"
    assert f"node: a at {a.host.ipv4}:7400\n" in a.ctl("status").stdout


def test_pair_names_the_peer_and_unpair_keeps_the_witness(cluster, pair):
    for _ in range(3):
        pair.a.ctl("unpair", "vms")
        pair.b.wait_status(state="unpaired")
        pair.b.ctl("destroy", "vms", "--delete-all-data")
        assert "with node b." in pair.a.ctl("pair", "vms", "--peer", pair.b.address).stdout
        pair.wait_protected()


def test_a_second_standby_start_says_that_the_view_stays(pair):
    assert "already" not in pair.b.ctl("standby", "vms", "start").stdout
    assert "running already" in pair.b.ctl("standby", "vms", "start").stdout


def test_a_witness_with_no_key_asks_for_a_witness_key(tmp_path):
    said = run(BIN / "replica-witness", "--state", tmp_path / "state", "--listen", "127.0.0.1:7401",
               "--key", tmp_path / "key", code=1).stderr
    assert "no witness key" in said and "--witness-from" in said
    said = run(BIN / "replica-witness", "keygen", "--witness-from", tmp_path / "key",
               tmp_path / "derived", code=1).stderr
    assert "no cluster key" in said


def test_a_pair_works_where_only_one_node_can_dial(cluster):
    a, b = cluster.node("a"), cluster.node("b")
    a.host.run("nft", "add table inet wall; add chain inet wall in { type filter hook input "
               f"priority 0; }}; add rule inet wall in tcp dport {a.PORT} drop")
    pair = cluster.pair(a, b, cluster.witness())
    b.ctl("switchover", "vms")
    (b.path() / "file").write_text("text")
    pair.wait_protected()
    pair.witness.stop()
    b.wait_status(state="in-sync", automatic_failover=False)
    b.stop()  # only its handover lets the other serve now
    assert (a.wait_serving() / "file").read_text() == "text"


def test_a_log_on_another_device_is_found_whatever_the_flags_say_later(cluster):
    logs = cluster.scratch("logs")
    node = cluster.node("a", flags=["--nvlog", logs])
    (node.create() / "file").write_text("only in the log")
    assert (logs / "vms.nvlog").stat().st_size >= 16 * MIB
    other = cluster.node("b", flags=["--nvlog", logs])
    assert "its own --nvlog" in other.ctl("create", "vms", code=1).stderr
    node.kill()
    assert (node.export() / "file").read_text() == "only in the log"
    node.flags = []
    assert (node.start().wait_serving() / "file").read_text() == "only in the log"
    node.ctl("destroy", "vms", "--delete-all-data")
    assert not os.listdir(logs) and not os.listdir(node.state / "tmp")


def test_a_rebuild_keeps_the_failed_copy_and_needs_a_serving_peer(cluster):
    a, b = cluster.node("a"), cluster.node("b", flags=["--nvlog", cluster.scratch("logs")])
    pair = cluster.pair(a, b, cluster.witness())
    (a.path() / "file").write_text("text")
    b.stop()
    data = b.state / "dirs/vms/data"
    data.rename(data.with_name("mislaid"))
    a.stop()
    b.start().wait_status(state="failed")
    b.ctl("resync", "vms", "--full", code=3)
    a.start().wait_serving()
    cluster.wait_until(lambda: "failed" in (a.status()["problem"] or ""), "a to hear of it")
    b.ctl("resync", "vms", "--full")
    pair.wait_in_sync()

    [retired] = (b.state / "retired").iterdir()
    (retired / "mislaid").rename(retired / "data")
    assert (b.export(retired.name, "--retired") / "file").read_text() == "text"


def test_a_disk_that_hangs_does_not_hang_the_status(cluster):
    node = cluster.node("a", disk=DiskImage(size=128 * MIB))
    node.create()
    node.disk.hang()
    setter = cluster.spawn(*node.ctl_command("set", "vms", "peer-timeout=3s"))
    cluster.wait_until(lambda: "does not answer" in (node.status()["problem"] or ""), "a report")
    node.disk.unhang()
    assert setter.wait(60) == 0
    node.wait_status(serving=True, problem=None)


def test_a_mount_that_someone_ends_comes_back(cluster, single):
    (single.path() / "file").write_text("text")
    run("umount", single.path())
    cluster.wait_until((single.path() / "file").exists, "the mount")
    assert "mounting it again" in single.ctl("events", "vms", "--no-follow").stdout


def test_followers_of_events_hold_up_neither_a_destroy_nor_a_stop(cluster, single):
    follower = cluster.spawn(*single.ctl_command("events", "vms", "--json"), stdout=subprocess.PIPE)
    assert {"directory": "vms", "role": "primary", "state": "unpaired", "serving": True
            }.items() <= next(event for event in map(json.loads, follower.stdout)
                              if event["serving"]).items()
    single.ctl("destroy", "vms", "--delete-all-data")
    while "destroyed" not in json.loads(follower.stdout.readline())["text"]:
        pass
    single.stop()
    assert single.log().endswith("stopped\n")
    assert follower.wait(60) == 1


def test_a_long_state_path_and_no_mounts(cluster):
    node = cluster.node("a", start=False)
    node.state, node.mount_root = node.folder / ("long" * 50) / "state", "none"
    node.start().ctl("create", "vms")
    assert {"serving": True, "mount": None}.items() <= node.status().items()
    assert stat.S_IMODE((node.state / "control.sock").stat().st_mode) == 0o600


def test_the_service_manager_hears_when_it_is_ready(cluster):
    path = cluster.scratch("systemd") / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(path))
        manager.settimeout(60)
        node = cluster.node("a", start=False, environment={"NOTIFY_SOCKET": str(path)})
        node.start(wait=False)
        assert manager.recv(64) == b"READY=1"
        node.ctl("status")
        node.stop()
        assert manager.recv(64) == b"STOPPING=1"

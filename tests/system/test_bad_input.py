"""Bad input gets a message that names the cause, and changes nothing."""

import errno
import json
import os
import socket
import subprocess

import pytest

from harness import BIN, MIB, DiskImage, describe_tree, run


def refusal(node, *flags, code=1):
    """What a node that must not start prints."""
    return node.host.run(*node.command(), *flags, code=code).stderr


def assert_empty(node):
    assert not node.directories()
    for folder in (node.state / "dirs", node.state / "tmp", node.mount_root):
        assert not os.listdir(folder)


def test_a_wrong_key(cluster, single):
    peer, witness = cluster.node("b", start=False), cluster.witness(start=False)
    peer.key = witness.key = cluster.folder / "other.key"
    run(BIN / "replicactl", "keygen", peer.key)
    assert "same key" in single.ctl("pair", "vms", "--peer", peer.start().address, code=1).stderr
    good = cluster.node("c")
    assert "witness: " in single.ctl("pair", "vms", "--peer", good.address, "--witness",
                                     witness.start().address, code=1).stderr
    assert single.status()["state"] == "unpaired"
    assert_empty(peer)
    assert_empty(good)


def test_a_peer_that_is_none(cluster, single):
    witness, silent = cluster.witness(), cluster.node("b")
    cluster.network.isolate(silent)
    for address, cause in ((single.address, "this node itself"), (witness.address, "witness"),
                           (f"{witness.host.ipv4}:1", "refused"), (silent.address, "firewall")):
        assert cause in single.ctl("pair", "vms", "--peer", address, code=1).stderr
    assert single.status()["state"] == "unpaired"


@pytest.mark.parametrize("content, cause", [
    (None, "No such file"), (b"", "holds no key"), (b"hunter2\n", "not a replicafs key")])
def test_a_bad_key_file(cluster, content, cause):
    node = cluster.node("a", start=False)
    node.key = node.folder / "key"
    if content is not None:
        node.key.write_bytes(content)
    message = refusal(node)
    assert cause in message and str(node.key) in message
    assert not node.state.exists()


def test_a_kernel_that_hides_failed_writes(cluster):
    node = cluster.node("a", start=False)
    message = node.host.run("setarch", "--uname-2.6", *node.command(), code=1).stderr
    assert "Linux 5.8 or later is needed, and this is 2.6" in message
    assert not node.state.exists()


def test_a_folder_in_memory_gets_a_warning(cluster):
    node, witness = cluster.node("a", start=False), cluster.witness(start=False)
    node.state, witness.state, logs = (cluster.memory / name for name in ("n", "w", "logs"))
    node.flags += ["--nvlog", logs]
    node.start()
    witness.start()
    for daemon, folder in ((node, node.state), (node, logs), (witness, witness.state)):
        assert f"{folder} is kept in memory" in daemon.log()
    assert not cluster.node("b", disk=DiskImage()).logged("kept in memory")


def test_a_port_in_use(cluster, single):
    second = cluster.node("b", host=single.host, start=False)
    message = refusal(second)
    assert "in use" in message and single.address in message
    message = refusal(second, "--listen", "127.0.0.1:7000", "--nfs-listen", single.address)
    assert "in use" in message and "--nfs-listen" in message


def test_a_state_folder_that_another_daemon_holds(single):
    assert "in use by another process" in refusal(single, "--listen", "127.0.0.1:7000")
    assert "in use by another process" in single.ctl("check", "vms", code=3).stderr
    (single.wait_serving() / "file").write_text("still served")


@pytest.mark.parametrize("text, cause", [
    ("replicad 2\n", "newer format"), ("replica-witness 1\n", "of replica-witness"),
    ("", "damaged")])
def test_a_state_folder_of_another_format(single, text, cause):
    single.stop()
    (single.state / "format").write_text(text)
    before = describe_tree(single.state)
    assert cause in refusal(single)
    assert cause in single.ctl("export", "vms", single.folder / "out", code=1).stderr
    assert describe_tree(single.state) == before


def test_an_unreadable_directory_does_not_keep_the_others_from_being_served(single):
    single.create("broken")
    single.stop()
    (single.state / "dirs/broken/meta").write_bytes(os.urandom(65536))
    (single.state / "dirs/not a name").mkdir()
    single.start().wait_serving("vms")
    assert single.wait_status("broken", state="failed", serving=False)["action"]
    assert "no peer" in single.ctl("resync", "broken", "--full", code=3).stderr
    single.ctl("destroy", "broken", "--delete-all-data")
    assert list(single.directories()) == ["vms"]


def test_bad_directory_names(cluster):
    node = cluster.node("a")
    for name in ("", ".", "..", "../up", "a/b", "a b", ".hidden", "vms.standby", "caf\xe9", "a\nb"):
        assert "bad directory name" in node.ctl("create", name, code=2).stderr
    assert "too long" in node.ctl("create", "x" * 65, code=2).stderr
    assert_empty(node)
    (node.create("x" * 64) / "file").write_text("kept")
    assert "exists already" in node.ctl("create", "x" * 64, code=1).stderr
    assert (node.path("x" * 64) / "file").read_text() == "kept"


def test_a_file_name_too_long(single):
    (single.path() / ("x" * 255)).touch()
    with pytest.raises(OSError) as caught:
        (single.path() / ("x" * 256)).touch()
    assert caught.value.errno == errno.ENAMETOOLONG
    assert len(os.listdir(single.path())) == 1


def test_no_dev_fuse(cluster):
    node = cluster.node("a", start=False)
    message = node.host.run("unshare", "-m", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"',
                            "sh", *node.command(), code=1).stderr
    assert "no /dev/fuse" in message and "--mount-root none" in message
    assert not node.state.exists()


def test_a_mount_point_that_is_taken(cluster):
    node = cluster.node("a")
    node.path().write_text("a file")
    assert "mount point" in node.ctl("create", "vms", code=1).stderr
    assert node.path().read_text() == "a file"
    node.path().unlink()
    assert_empty(node)


def test_a_mount_left_by_a_crash_is_cleared(pair):
    old = pair.primary
    (old.path() / "file").write_text("text")
    old.kill()
    assert old.mounted()
    assert (pair.primary.path() / "file").read_text() == "text"
    old.start()
    assert not old.mounted() and not old.path().exists()


def test_a_full_disk(cluster, single):
    node = cluster.node("b", disk=DiskImage(size=96 * MIB))
    source = cluster.scratch("source")
    (source / "big").write_bytes(os.urandom(MIB) * 96)
    assert "No space" in node.ctl("create", "vms", "--from", source, code=1).stderr
    assert_empty(node)
    node.disk.fill(leave=MIB)
    assert "no space" in node.ctl("create", "vms", code=1).stderr
    assert "no space" in single.ctl("pair", "vms", "--peer", node.address, code=1).stderr
    assert_empty(node)
    assert single.status()["state"] == "unpaired"


def test_an_import_that_cannot_begin(cluster):
    node = cluster.node("a")
    for source, cause in ((node.folder / "missing", "No such file"), (node.log_path, "Not a dir"),
                          (node.folder, "state folder lies inside")):
        assert cause in node.ctl("create", "vms", "--from", source, code=1).stderr
    assert_empty(node)


@pytest.mark.parametrize("victim", ["replicactl", "replicad"])
def test_an_import_that_is_cut_short_leaves_nothing(cluster, victim):
    node, source = cluster.node("a"), cluster.node("b")
    (source.create() / "file").write_text("text")
    # The import waits at the frozen node's mount for as long as the test likes.
    folder = cluster.scratch("source")
    (folder / "stuck").mkdir()
    run("mount", "--bind", source.path(), folder / "stuck")
    source.freeze()
    creator = cluster.spawn(*node.ctl_command("create", "vms", "--from", folder))
    cluster.wait_until((node.state / "tmp/vms/meta").exists, "the draft")
    assert not node.directories()
    if victim == "replicad":
        node.process.kill()
    else:
        creator.kill()
    assert creator.wait(60) != 0
    source.thaw()
    if victim == "replicad":
        node.wait_exit()
        node.start()
    cluster.wait_until(lambda: not os.listdir(node.state / "tmp"), "the draft to go")
    assert_empty(node)


def test_an_export_never_writes_over_files(cluster, single):
    (single.path() / "file").write_text("new")
    target = cluster.scratch("target")
    (target / "file").write_text("old")
    assert "not empty" in single.ctl("export", "vms", target, code=1).stderr
    assert "no diverged" in single.ctl("export", "vms", target / "d", "--diverged", code=3).stderr
    assert os.listdir(target) == ["file"] and (target / "file").read_text() == "old"


@pytest.mark.parametrize("words, cause", [
    (["stauts"], "did you mean 'status'"), (["status", "--jsno"], "did you mean 'json'"),
    (["status", "a", "b"], "unexpected argument"), (["pair", "vms"], "--peer"),
    (["pair", "vms", "--peer"], "needs a value"), (["pair", "vms", "--peer", "a:99999"], "99999"),
    (["pair", "vms", "--peer", "a:1", "--cluster-ip", "10.0.0.1/99"], "10.0.0.1/99"),
    (["wait", "vms", "--for", "ever"], "in-sync"), (["create"], "NAME"),
    (["wait", "vms", "--for", "serving", "--timeout", "-1"], "--timeout"),
    (["destroy", "vms"], "--delete-all-data")])
def test_bad_usage(tmp_path, words, cause):
    assert cause in run(BIN / "replicactl", "--state", tmp_path, *words, code=2).stderr


def test_no_daemon(tmp_path):
    assert "not running" in run(BIN / "replicactl", "--state", tmp_path, code=1).stderr
    assert "not a state folder" in run(BIN / "replicactl", "--state", tmp_path, "export", "vms",
                                       tmp_path / "out", code=1).stderr
    assert not os.listdir(tmp_path)


def test_nonsense_on_the_control_socket(single):
    for line in (b"hello\n", b"[]\n", b'{"version": 99}\n', b"x" * 100_000,
                 b'{"version": 1, "command": "dance"}\n',
                 b'{"version": 1, "command": "create", "name": "../up"}\n',
                 b'{"version": 1, "command": "pair", "name": "vms", "peer": 7}\n'):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(single.state / "control.sock"))
            client.sendall(line)
            reply = json.loads(client.makefile().readline())
        assert reply["result"] < 0 and reply["error"]
    assert list(single.directories()) == ["vms"]


def test_only_the_owner_controls_the_daemon(cluster, single):
    program = cluster.folder / "replicactl"
    run("install", BIN / "replicactl", program)
    for loosened in (None, single.state, single.state / "control.sock"):
        if loosened:
            loosened.chmod(0o777)
        assert "owner" in run(program, "--state", single.state, user=65534, code=1).stderr


CONFIG = """\
[replicad]
name = alpha
state = {folder}/state \u00e9
listen = 127.0.0.1:7400
key = {key}
mount-root = none
"""
SLOPPY = """\
; a comment
   NAME : "alpha"   # why not
\tState='{folder}/state \u00e9'\x20

  Listen\u00a0=\u00a0127.0.0.1:7400 ; loopback
--key = \u201c{key}\u201d
nvlog =
Mount_Root = None"""


@pytest.mark.parametrize("text, encoding, newline", [
    (CONFIG, "utf-8", "\n"), (CONFIG, "utf-8-sig", "\r\n"), (CONFIG, "utf-16", "\r\n"),
    (CONFIG, "utf-16-be", "\r"), (SLOPPY, "utf-8", "\n")],
    ids=["plain", "bom", "utf16", "utf16-unmarked", "sloppy"])
def test_config_and_key_files_as_people_save_them(cluster, text, encoding, newline):
    folder, host = cluster.scratch("config"), cluster.client
    for name, content in (("key", f"# ours\n {cluster.key.read_text()}"),
                          ("conf", text.format(folder=folder, key=folder / "key"))):
        (folder / name).write_bytes(content.replace("\n", newline).encode(encoding))
    daemon = cluster.spawn(*host.command(BIN / "replicad", "--listen", "127.0.0.1:7500", "--config",
                                         folder / "conf"), stderr=subprocess.PIPE, text=True)
    assert "other users can read" in daemon.stderr.readline()
    assert "node alpha listens on 127.0.0.1:7500" in daemon.stderr.readline()
    run(BIN / "replicactl", "--state", folder / "state \u00e9")


@pytest.mark.parametrize("line, cause", [
    (b"mountroot = /x", "did you mean 'mount-root'"), (b"listen", "KEY = VALUE"),
    (b"listen = a:b", "listen: "), (b'state = "/x', "quote"), (b"state = /caf\xe9", "UTF-8"),
    (b"name = b", "set to 'a' before"), (b"nvlog-size = 1MiB", "16MiB"),
    (b"state = " + b"x" * 5000, "longer than")], ids=range(8))
def test_a_bad_config_line_is_named(tmp_path, line, cause):
    config = tmp_path / "conf"
    config.write_bytes(b"# comment\r\nname = a\r\n" + line + b"\r\nkey = /nonexistent\r\n")
    message = run(BIN / "replicad", "--config", config, code=2).stderr
    assert f"{config}:3: " in message and cause in message

"""Damage to file data is found, named and repaired, and verify tells the truth."""

import errno
import json
import mmap
import os

import pytest

from harness import MIB, DiskImage, assert_same_tree
from harness.damage import (BLOCK, BadSector, StoredFile, copy_folder, flip_beneath_cache, plant,
                            plant_unnoticed, pool_file)
from harness.resync import resync_fully

NODES = {"primary": "a", "secondary": "b"}
on_each_node = pytest.mark.parametrize("role", NODES)


class Sample:
    """A file of random bytes, at /disks/image."""

    def __init__(self, root, size=MIB):
        (root / "disks").mkdir()
        self.path, self.content = root / "disks/image", bytearray(os.urandom(size))
        self.path.write_bytes(self.content)
        self.id = self.path.stat().st_ino

    def read(self, offset, size):
        """Past the kernel's cache of the mount."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECT)
        try:
            with mmap.mmap(-1, size) as buffer:
                return buffer[:os.preadv(descriptor, [buffer], offset)]
        finally:
            os.close(descriptor)

    def write(self, offset, data):
        with open(self.path, "r+b", buffering=0) as file:
            assert os.pwrite(file.fileno(), data, offset) == len(data)
        self.content[offset:offset + len(data)] = data

    def assert_readable(self, start=0, end=None):
        expected = self.content[start:end]
        assert self.read(start, len(expected)) == expected

    def assert_lost(self, block):
        with pytest.raises(OSError) as failure:
            self.read(block * BLOCK, BLOCK)
        assert failure.value.errno == errno.EIO
        self.assert_readable(0, block * BLOCK)
        self.assert_readable((block + 1) * BLOCK)

    def on(self, node):
        return StoredFile(node, self.id, len(self.content))

    def assert_stored(self, *nodes):
        for node in nodes:
            self.on(node).wait_for(self.content)

    def rot(self, node, *blocks):
        self.on(node).rot(*blocks)


def make_sample(pair, size=MIB):
    """Both nodes have applied it, and neither would replay it from its log."""
    sample = Sample(pair.path, size)
    verify(pair.a, "--deep")
    sample.assert_stored(*pair.nodes)
    return sample


def verify(node, *flags, code=0):
    return json.loads(node.ctl("verify", "vms", "--json", *flags, code=code).stdout)


def damage_in(report):
    return [(entry["node"], entry["path"], entry["offset"], entry["length"], entry["repaired"])
            for entry in report["deep"]["damage"]]


def integrity(node):
    return node.status()["integrity"]


def test_a_read_heals_what_it_meets(pair):
    sample = make_sample(pair)
    sample.rot(pair.a, 0, 17, 18, 255)
    sample.assert_readable()
    sample.assert_stored(pair.a)
    assert integrity(pair.a)["blocks_repaired"] == 4
    assert "/disks/image" in pair.a.log()

    sample.rot(pair.b, 40)
    pair.a.ctl("switchover", "vms")
    pair.wait_in_sync()
    sample.path = pair.b.wait_serving() / "disks/image"
    sample.assert_readable()
    sample.assert_stored(pair.b)
    assert integrity(pair.b)["blocks_repaired"] == 1


@on_each_node
def test_deep_verify_names_and_repairs_rot_truncation_and_loss(pair, role):
    node = getattr(pair, NODES[role])
    sample = make_sample(pair, 4 * MIB)
    harms = [(lambda: sample.rot(node, 255, 256), 255 * BLOCK, 2 * BLOCK),
             (lambda: sample.on(node).cut_off(MIB + 100), MIB, 3 * MIB),
             (lambda: os.truncate(pool_file(node), 0), 0, 4 * MIB)]
    for harm, offset, length in harms:
        harm()
        assert damage_in(verify(node, "--deep")) == [(role, "/disks/image", offset, length, True)]
        sample.assert_stored(node)
    assert integrity(node)["blocks_repaired"] == 2 + 7 * MIB // BLOCK
    assert damage_in(verify(node, "--deep")) == []
    sample.assert_readable()


@pytest.mark.parametrize("harm", ["missing", "truncated"])
def test_reads_restore_the_pool(pair, harm):
    sample = make_sample(pair, 16 * MIB)
    pair.a.stop()
    pool_file(pair.a).unlink() if harm == "missing" else sample.on(pair.a).cut_off(5000)
    pair.a.start()
    pair.wait_in_sync()
    if pair.primary is not pair.a:
        pair.a.ctl("switchover", "vms")
        pair.wait_in_sync()
    pair.a.wait_serving()
    sample.write(8 * MIB + 5, b"into the gap")
    assert sample.path.read_bytes() == sample.content
    sample.assert_readable()
    sample.assert_stored(pair.a)
    assert integrity(pair.a)["blocks_repaired"] >= 16 * MIB // BLOCK - 2


@on_each_node
def test_a_pool_that_is_removed_in_use_fails_only_that_copy(pair, role):
    node = getattr(pair, NODES[role])
    sample = make_sample(pair)
    pool_file(node).unlink()
    sample.write(0, os.urandom(BLOCK))
    assert "removed by another program" in node.wait_status(state="failed")["problem"]
    assert (pair.other(node).wait_serving() / "disks/image").read_bytes() == sample.content
    node.ctl("resync", "vms", "--full")
    pair.wait_in_sync()
    sample.assert_stored(node)


def test_an_unreadable_block_is_rewritten(cluster):
    sector = BadSector(cluster)
    pair = cluster.standard_pair(environment=sector.environment)
    sample = make_sample(pair)
    sector.strike(*sample.on(pair.a).homes()[30])
    sample.assert_readable()
    cluster.wait_until(lambda: not sector.present, "the block to be written")
    assert integrity(pair.a)["blocks_repaired"] == 1
    for role, name in NODES.items():
        sector.strike(*sample.on(getattr(pair, name)).homes()[31])
        assert damage_in(verify(pair.a, "--deep")) == [
            (role, "/disks/image", 31 * BLOCK, BLOCK, True)]
        assert not sector.present


def test_a_good_page_in_memory_does_not_hide_a_bad_block(cluster):
    pair = cluster.standard_pair(disk=DiskImage())
    sample = make_sample(pair)
    for node in pair.nodes:
        flip_beneath_cache(node, *sample.on(node).homes()[9])
    sample.assert_stored(*pair.nodes)
    assert damage_in(verify(pair.a, "--deep")) == [
        (role, "/disks/image", 9 * BLOCK, BLOCK, True) for role in NODES]
    assert damage_in(verify(pair.a, "--deep")) == []

    pair.b.stop()
    flip_beneath_cache(pair.b, *sample.on(pair.b).homes()[9])
    assert "/disks/image, bytes 36864-40959" in pair.b.ctl("check", "vms", code=4).stdout


def test_a_block_that_is_bad_on_both_fails_alone_until_it_is_overwritten(pair):
    sample = make_sample(pair)
    for node in pair.nodes:
        sample.rot(node, 20)
    sample.assert_lost(20)
    with open(sample.path, "rb", buffering=0) as file:
        assert os.pread(file.fileno(), BLOCK, 19 * BLOCK) == sample.content[19 * BLOCK:20 * BLOCK]
    with pytest.raises(OSError):
        sample.path.read_bytes()
    assert damage_in(verify(pair.a, "--deep", code=4)) == [
        (role, "/disks/image", 20 * BLOCK, BLOCK, False) for role in NODES]
    status = pair.a.status()
    assert status["state"] == "in-sync" and "no good copy" in status["problem"]

    with pytest.raises(OSError) as failure:
        sample.write(20 * BLOCK + 1000, b"a part")
    assert failure.value.errno == errno.EIO
    sample.assert_lost(20)

    sample.write(20 * BLOCK, os.urandom(BLOCK))
    sample.assert_readable()
    assert damage_in(verify(pair.a, "--deep")) == []
    for node in pair.nodes:
        node.wait_status(problem=None)


@on_each_node
def test_a_partial_write_gives_damage_no_fresh_checksum(pair, role):
    sample = make_sample(pair)
    sample.rot(getattr(pair, NODES[role]), 3, 4, 200)
    sample.write(4 * BLOCK - 10, b"across two damaged blocks")
    os.truncate(sample.path, 200 * BLOCK + 1000)
    os.truncate(sample.path, MIB)
    sample.content[200 * BLOCK + 1000:] = bytes(MIB - 200 * BLOCK - 1000)
    sample.assert_readable()
    assert damage_in(verify(pair.a, "--deep")) == []
    assert (pair.b.export() / "disks/image").read_bytes() == sample.content


def test_an_unpaired_directory_reports_damage_and_returns_none_of_it(single):
    sample = Sample(single.path())
    verify(single, "--deep")
    sample.assert_stored(single)
    sample.rot(single, 5)
    sample.assert_lost(5)
    assert damage_in(verify(single, "--deep", code=4)) == [
        ("primary", "/disks/image", 5 * BLOCK, BLOCK, False)]


def test_resync_never_copies_damage_over_a_good_block(pair):
    sample = make_sample(pair)
    pair.b.stop()
    pair.a.wait_status(state="out-of-sync", serving=True)
    sample.write(0, bytes(sample.content[:10 * BLOCK]))  # marked, but the secondary has them
    sample.write(50 * BLOCK, os.urandom(BLOCK))
    (pair.path / "more than the log holds").write_bytes(os.urandom(20 * MIB))
    verify(pair.a, "--deep")
    sample.assert_stored(pair.a)
    sample.rot(pair.a, 5, 50, 100)
    pair.b.start()
    pair.wait_in_sync()
    resync_fully(pair)

    stored = sample.on(pair.b).read()
    assert stored[:50 * BLOCK] == sample.content[:50 * BLOCK]
    assert stored[51 * BLOCK:] == sample.content[51 * BLOCK:]
    sample.assert_lost(50)
    # The secondary's older content of that block must not come back as good either.
    pair.a.ctl("switchover", "vms")
    pair.wait_in_sync()
    sample.path = pair.b.wait_serving() / "disks/image"
    sample.assert_lost(50)


@pytest.mark.time_limit(400)
def test_verifies_under_load_give_no_false_alarm(pair):
    load = pair.cluster.workload(pair.path, pause=0)
    osns = [verify(pair.a, *(["--deep"] if count % 20 == 0 else []))["osn"] for count in range(200)]
    load.finish()
    load.check(pair.path)
    assert sum(later > earlier + 1 for earlier, later in zip(osns, osns[1:])) > 150
    for node in pair.nodes:
        assert node.status()["state"] == "in-sync"
        assert integrity(node)["blocks_repaired"] == integrity(node)["blocks_unrepairable"] == 0


def plant_on_secondary(pair, *words):
    """The verify that lets a node rejoin finds it first; a later one repeats its report."""
    secondary = pair.stop_secondary()
    plant(secondary, *words)
    secondary.start()
    pair.cluster.wait_until(lambda: "differ" in (pair.other(secondary).status()["problem"] or ""),
                            "the difference to be found")
    return verify(pair.primary, code=4)


def repair_and_discard(pair, asked):
    assert verify(asked, "--repair")["ok"]
    pair.wait_in_sync()
    pair.b.ctl("discard", "vms", "--diverged")


@pytest.mark.time_limit(300)
def test_a_planted_difference_is_found_every_time_and_repaired(pair):
    sample = make_sample(pair)
    folder_id = sample.path.parent.stat().st_ino
    load = pair.cluster.workload(pair.path)
    for block in (0, 128, 255, 1 << 24):
        report = plant_on_secondary(pair, "block", sample.id, block)
        assert [(entry["path"], entry["offset"], entry["length"])
                for entry in report["mismatches"]] == [("/disks/image", block * BLOCK, BLOCK)]
        for node in pair.nodes:
            node.wait_status(state="out-of-sync")
            evidence, = json.loads((copy_folder(node) / report["evidence"]).read_text())[
                "mismatches"]
            assert bytes.fromhex(evidence["secondary"]["first_block"]) == b"P" * BLOCK
            assert (bytes.fromhex(evidence["primary"]["first_block"])
                    == sample.content[block * BLOCK:][:BLOCK].ljust(BLOCK, b"\0"))
        repair_and_discard(pair, pair.a)

    for words, path, what in [(["chmod", sample.id, 0], "/disks/image", "attributes"),
                              (["xattr", sample.id, 0], "/disks/image", "xattr 'user.planted'"),
                              (["unlink", folder_id, "image"], "/disks", "entry 'image'")]:
        report = plant_on_secondary(pair, *words)
        assert (path, what) in [(entry["path"], entry.get("what"))
                                for entry in report["mismatches"]]
        repair_and_discard(pair, pair.b)
    load.finish()
    sample.assert_stored(*pair.nodes)
    assert_same_tree(pair.path, pair.b.export(), ignore=["holes"])


@on_each_node
def test_verify_on_demand_finds_a_difference_on_either_node(cluster, role):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    sample = make_sample(pair)
    plant_unnoticed(pair, getattr(pair, NODES[role]), "block", sample.id, 7)
    primary = pair.primary
    result = primary.ctl("verify", "vms", code=4)
    assert "/disks/image, bytes 28672-32767" in result.stdout + result.stderr
    assert "--repair" in primary.wait_status(state="out-of-sync")["action"]
    verify(primary, "--repair")
    pair.wait_in_sync()
    assert_same_tree(pair.a.export(), pair.b.export())


def test_verifies_run_on_their_schedules(pair):
    sample = make_sample(pair)
    sample.rot(pair.b, 9)
    osn = pair.a.status()["osn"]
    pair.set("verify-interval=200ms")
    pair.cluster.wait_until(lambda: pair.a.status()["osn"] >= osn + 3, "three markers")
    assert integrity(pair.b)["blocks_repaired"] == 0
    pair.set("verify-interval=1h", "deep-verify-interval=1s")
    pair.cluster.wait_until(lambda: integrity(pair.b)["blocks_repaired"] == 1, "a deep verify")


def test_deep_verify_is_throttled_shows_progress_and_resumes(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    sample = make_sample(pair, 32 * MIB)
    pair.set("deep-verify-rate=2MiB")
    command = cluster.spawn(*pair.a.ctl_command("verify", "vms", "--deep"))
    cluster.wait_until(lambda: integrity(pair.a)["deep_bytes_done"] >= 12 * MIB, "progress")
    progress = integrity(pair.a)
    assert progress["deep_bytes_done"] < progress["deep_bytes_total"] == 64 * MIB
    pair.b.stop()
    assert command.wait(60) == 3
    pair.a.stop()

    sample.rot(pair.a, 0, 8000)
    for node in pair.nodes:
        node.start()
    pair.wait_in_sync()
    cluster.wait_until(lambda: integrity(pair.a)["deep_bytes_done"] > 0, "the verify to go on")
    pair.set("deep-verify-rate=1GiB")
    cluster.wait_until(lambda: integrity(pair.a)["deep_bytes_total"] == 0, "the verify to end")
    assert integrity(pair.a)["blocks_repaired"] == 1  # it did not go back to the first block
    assert damage_in(verify(pair.a, "--deep")) == [("primary", "/disks/image", 0, BLOCK, True)]

"""Ways to harm a copy behind its daemon's back."""

import fcntl
import json
import os
import struct
from pathlib import Path

from .commands import BIN, run, wait_until

BLOCK = 4096
FIBMAP = 1


def copy_folder(node, name="vms"):
    return node.state / "dirs" / name


def pool_file(node):
    return copy_folder(node) / "data/pool-0"


class StoredFile:
    """The blocks of a file on a node's disk, as its last destage has placed them. See locate.c."""

    def __init__(self, node, file_id, size):
        self._node, self._id, self._size = node, file_id, size

    def homes(self):
        """Maps each block that has a place to the path and the offset of that."""
        folder = copy_folder(self._node)
        lines = run(BIN.parent / "tests/system/locate", folder, self._id,
                    -(-self._size // BLOCK)).stdout.splitlines()
        return {int(block): (folder / "data" / name, int(offset))
                for block, name, offset in map(str.split, lines)}

    def read(self):
        """With no regard for checksums."""
        content = bytearray(self._size)
        for block, (path, offset) in self.homes().items():
            with open(path, "rb", buffering=0) as file:
                data = os.pread(file.fileno(), BLOCK, offset)
            content[block * BLOCK:block * BLOCK + len(data)] = data
        return content[:self._size]

    def wait_for(self, content):
        """Small writes and repairs reach the disk with the next destage."""
        wait_until(lambda: self.read() == content, f"{self._node} to store the file", interval=0.2)
        return self

    def rot(self, *blocks):
        homes = self.homes()
        for path, offset in (homes[block] for block in blocks):
            flip(path, offset + 77)

    def cut_off(self, at):
        """Truncates the pool at this byte of the file, whose later blocks must all lie beyond."""
        homes = self.homes()
        path, start = homes[at // BLOCK]
        assert all((block >= at // BLOCK) == (offset >= start)
                   for block, (_, offset) in homes.items())
        os.truncate(path, start + at % BLOCK)


def flip(path, *offsets):
    """Inverts these bytes, in the page cache and on the disk."""
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0xff]), offset)
        os.fsync(file.fileno())


def flip_matches(path, pattern):
    """Harms every place in the file that holds these bytes."""
    content, offsets = path.read_bytes(), []
    while (offset := content.find(pattern, offsets[-1] + 1 if offsets else 0)) >= 0:
        offsets.append(offset)
    assert offsets, f"{path} does not hold the pattern"
    flip(path, *(offset + len(pattern) - 1 for offset in offsets))


def flip_beneath_cache(node, path, offset):
    """Harms a block in the node's disk image, and leaves its good page in memory."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.pread(file.fileno(), BLOCK, offset)
        sector, = struct.unpack("i", fcntl.ioctl(file, FIBMAP, struct.pack("i", offset // BLOCK)))
    flip(node.disk.image, sector * BLOCK + 9)


def plant(node, *words):
    """Gives a stopped node other content with valid checksums. See plant.c."""
    run(BIN.parent / "tests/system/plant", copy_folder(node), *words)


def plant_unnoticed(pair, node, *words):
    """Nodes that lose power together, and are back in time, rejoin with no verify."""
    pair.set("peer-timeout=30s")
    pair.verify("--deep")  # it destages, so no replay undoes the change
    pair.cluster.power_cut(*pair.nodes)
    plant(node, *words)
    pair.b.start()
    pair.a.start()
    pair.wait_in_sync()


def log_records(pair, count):
    """Returns acknowledged blocks that, after a power cut, are in both logs and neither store."""
    for _ in range(5):
        blocks = [os.urandom(BLOCK) for _ in range(count)]
        primary = pair.primary
        roles = {"primary": primary, "secondary": pair.other(primary)}
        primary.ctl("verify", "vms", "--deep")  # it destages, so the next destage is seconds away
        with open(primary.path() / "journal", "wb", buffering=0) as file:
            for block in blocks:
                file.write(block)
        pair.cluster.power_cut(*pair.nodes)
        if all(_is_needed(node, blocks[count // 2]) for node in pair.nodes):
            return blocks, roles
        for node in pair.nodes:
            node.start()
        pair.wait_protected()
    raise AssertionError("a destage came in between every time")


def _is_needed(node, block):
    log = copy_folder(node) / "nvlog"
    sound = log.read_bytes()
    flip_matches(log, block[:32])
    report = json.loads(node.ctl("check", "vms", "--json", code=None).stdout)
    log.write_bytes(sound)
    return "log" in [problem["kind"] for problem in report["problems"]]


class Shim:
    """A library that a node preloads if it is given `environment`, steered through a file."""

    def __init__(self, cluster, name):
        folder = cluster.scratch(name)
        self._control = folder / "control"
        run("cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-D_FILE_OFFSET_BITS=64", "-o",
            folder / "shim.so", Path(__file__).parents[1] / f"{name}.c")
        self.environment = {"LD_PRELOAD": str(folder / "shim.so"), name.upper(): str(self._control)}


class FaultyFiles(Shim):
    """See faulty_files.c."""

    DATA = "pool-*"

    def __init__(self, cluster):
        super().__init__(cluster, "faulty_files")

    def strike(self, call, pattern, skip=0, action="fail"):
        self._control.write_text(f"{call} {pattern} {skip} {action}")

    def mend(self):
        self._control.unlink()


class BadSector(Shim):
    """A block that `strike` names is unreadable until it is written."""

    def __init__(self, cluster):
        super().__init__(cluster, "bad_sector")

    def strike(self, path, offset):
        self._control.write_text(f"{path.stat().st_ino} {offset}")

    @property
    def present(self):
        return self._control.exists()

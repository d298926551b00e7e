"""Test data."""

import os
import random

from .commands import KIB, MIB, run


def write_random(path, size, offset=0):
    """Fills a range of a file, which is created if need be, with data that never repeats."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb", buffering=0) as file:
        file.seek(offset)
        while size:
            size -= file.write(random.randbytes(min(size, MIB)))


def scattered_offsets(size, count, grain=8 * KIB):
    return [slot * grain for slot in random.Random(size).sample(range(size // grain), count)]


def write_at(path, offsets, length):
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            assert os.pwrite(file.fileno(), random.randbytes(length), offset) == length


def disk_usage(folder):
    """Files may vanish meanwhile, which du counts as a failure."""
    return int(run("du", "-sB1", folder, code=None).stdout.split()[0])


def make_varied_tree(root):
    """Every kind of file and of metadata."""
    (root / "deep/er").mkdir(parents=True)
    (root / "empty").touch()
    (root / "deep/er/naïve name\n").write_text("text")
    write_random(root / "data", 300 * KIB + 1)
    write_random(root / "sparse", 8 * KIB, offset=64 * MIB)
    os.truncate(root / "sparse", 128 * MIB)
    os.link(root / "data", root / "deep/link")
    os.symlink("../data", root / "deep/symlink")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "data", "user.colour", b"\0blue")
    os.chown(root / "empty", 12, 34)
    os.chmod(root / "empty", 0o4750)
    os.utime(root / "data", ns=(1, 1_234_567_890_123_456_789))

"""The process behind a Workload, and the sequence of operations that its checker replays.

Each writer is a thread with a folder of its own and a stripe of one shared image. Its operations
follow from a seed, so the count of those acknowledged says exactly what must be there.
It imports nothing from the harness, and runs as: writer.py FOLDER JOURNAL SEED WRITERS PAUSE LARGE
"""

import mmap
import os
import random
import sys
import threading
import time

BLOCK = 4096
STRIPE_BLOCKS = 256
WRITE_BLOCKS_MAX = 80
IMAGE = "image"
NAMES = [f"f{number}" for number in range(12)]
LIFETIME_SECONDS = 3600


class Journal:
    """Counters in a file that both processes map."""

    FIELDS = ACKNOWLEDGED, LONGEST_NS, ERRNO = range(3)

    def __init__(self, path, writers):
        size = 8 * (1 + len(self.FIELDS) * writers)
        with open(path, "a+b") as file:
            file.truncate(size)
            self._cells = memoryview(mmap.mmap(file.fileno(), size)).cast("q")

    def of(self, writer):
        return self._cells[1 + len(self.FIELDS) * writer:][:len(self.FIELDS)]

    def stop(self):
        self._cells[0] = 1

    def stopped(self):
        return self._cells[0]


def operations(seed, writer, large):
    """Yields (verb, name, arguments...) for ever. A write gives an offset, a stamp and a length."""
    dice = random.Random(f"{seed}/{writer}")
    present = set()
    serial = 0
    while True:
        serial += 1
        stamp = b"%03d:%011d\n" % (writer, serial)
        name, roll = dice.choice(NAMES), dice.random()
        if large and roll < 0.2:
            length = dice.randrange(15 * BLOCK, WRITE_BLOCKS_MAX * BLOCK)
            yield "write", IMAGE, dice.randrange(STRIPE_BLOCKS * BLOCK - length), stamp, length
        elif roll < 0.3:
            blocks = dice.choice((1, 2, 2, 16))
            first = dice.randrange(STRIPE_BLOCKS - blocks + 1)
            yield "write", IMAGE, first * BLOCK, stamp, blocks * BLOCK
        elif name not in present:
            present.add(name)
            yield "create", name
        elif roll < 0.7:
            yield "write", name, dice.randrange(16 * BLOCK), stamp, dice.randrange(1, 3 * BLOCK)
        elif roll < 0.9:
            target = dice.choice([other for other in NAMES if other != name])
            present.remove(name)
            present.add(target)
            yield "rename", name, target
        elif roll < 0.95:
            yield "truncate", name, dice.randrange(16 * BLOCK)
        else:
            present.remove(name)
            yield "unlink", name


def content(stamp, length):
    return (stamp * (length // len(stamp) + 1))[:length]


class Writer:
    """Works through descriptors, so that it never writes beneath a mount that has gone."""

    def __init__(self, root, number):
        os.mkdir(f"{root}/{number}")
        self.folder = os.open(f"{root}/{number}", os.O_DIRECTORY)
        self.image = os.open(f"{root}/{IMAGE}", os.O_WRONLY | os.O_DIRECT)
        self.stripe = number * STRIPE_BLOCKS * BLOCK
        self.aligned = memoryview(mmap.mmap(-1, WRITE_BLOCKS_MAX * BLOCK))

    def _open(self, name, flags=0):
        descriptor = os.open(name, os.O_WRONLY | flags, 0o644, dir_fd=self.folder)
        return open(descriptor, "wb", buffering=0)

    def write(self, name, offset, stamp, length):
        if name == IMAGE:
            self.aligned[:length] = content(stamp, length)
            written = os.pwrite(self.image, self.aligned[:length], self.stripe + offset)
        else:
            with self._open(name) as file:
                written = os.pwrite(file.fileno(), content(stamp, length), offset)
        if written != length:
            raise OSError(-1, "short write")

    def create(self, name):
        self._open(name, os.O_CREAT | os.O_EXCL).close()

    def rename(self, name, target):
        os.rename(name, target, src_dir_fd=self.folder, dst_dir_fd=self.folder)

    def truncate(self, name, size):
        with self._open(name) as file:
            file.truncate(size)

    def unlink(self, name):
        os.unlink(name, dir_fd=self.folder)


def work(writer, sequence, journal, counters, pause):
    deadline = time.monotonic() + LIFETIME_SECONDS
    for verb, *arguments in sequence:
        if journal.stopped() or time.monotonic() > deadline:
            return
        began = time.monotonic_ns()
        try:
            getattr(writer, verb)(*arguments)
        except OSError as error:
            counters[Journal.ERRNO] = error.errno
            return
        counters[Journal.ACKNOWLEDGED] += 1
        counters[Journal.LONGEST_NS] = max(counters[Journal.LONGEST_NS],
                                           time.monotonic_ns() - began)
        if pause:
            time.sleep(pause)


def main(root, journal_path, seed, count, pause, large):
    count = int(count)
    journal = Journal(journal_path, count)
    os.mkdir(root)
    with open(f"{root}/{IMAGE}", "xb") as image:
        image.truncate(count * STRIPE_BLOCKS * BLOCK)
    writers = [Writer(root, number) for number in range(count)]
    for number, writer in enumerate(writers):
        threading.Thread(target=work, args=(writer, operations(seed, number, int(large)), journal,
                                            journal.of(number), float(pause))).start()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The files that clients work on, and how each operation on them reads and writes registers.

    image        a sparse file of cells. Two cells share a block, and any client writes any range
    slots/N      whole files, which any client replaces by renaming a draft over them
    drafts-C/N   the file that client C is making
    token-C/N    one empty file, which client C renames again and again: its name is the value
"""

import contextlib
import itertools
import struct
import zlib

from access import IMAGE, TRANSFER_MAX
from history import INITIAL, REFUSED, Failure

CELL = 2048
CELLS = 2048
SLOTS = 8
EMPTY = "empty"
_LABEL = struct.Struct(">QQ")
_HOLE = bytes(CELL)


def lay_out(root, writers, filled):
    """A `filled` image has all its space from the start."""
    with open(root / IMAGE, "xb") as image:
        image.write(_HOLE * CELLS) if filled else image.truncate(CELLS * CELL)
    (root / "slots").mkdir()
    for writer in writers:
        (root / f"drafts-{writer}").mkdir()
        (root / f"token-{writer}").mkdir()
        (root / f"token-{writer}/{INITIAL}").touch()


def _cell(stamp, number):
    return _LABEL.pack(stamp, number) * (CELL // _LABEL.size)


def _document(stamp):
    """From one label to three blocks of them. One in eight has 64 KiB more."""
    return _LABEL.pack(stamp, 0) * (1 + stamp * 7919 % 768 + 4096 * (stamp % 8 == 0))


def _stamp_in(data, content_for):
    stamp = int.from_bytes(data[:8], "big")
    return stamp if data == content_for(stamp) else f"{len(data)} bytes from {data[:16].hex()}"


def cells_in(data, first, count):
    """The value of each cell's register, in what was read from the cell `first` on."""
    values = {}
    for number in range(first, first + count):
        cell = data[(number - first) * CELL:(number - first + 1) * CELL]
        values[f"cell {number}"] = INITIAL if cell == _HOLE else _stamp_in(
            cell, lambda stamp: _cell(stamp, number))
    return values


class Registers:
    """One client's recorded operations. Each may raise a Failure."""

    def __init__(self, name, access, recorder):
        self._name, self._access, self._record = name, access, recorder.operation
        self._stamps = itertools.count((zlib.crc32(name.encode()) & 0xfffff) * 10 ** 8 + 1)
        self._token = INITIAL
        self._untidy = False

    def write_cells(self, first, count):
        stamp, cells = next(self._stamps), range(first, first + count)
        data = b"".join(_cell(stamp, number) for number in cells)
        with self._record("write", wrote={f"cell {number}": stamp for number in cells}):
            self._access.write_image(first * CELL, data)

    def read_cells(self, first, count):
        with self._record("read") as read:
            data = self._access.read_image(first * CELL, count * CELL)
            read.saw = cells_in(data, first, count)

    def read_file(self, path):
        with self._record("read file", lag=self._access.NAME_LAG_SECONDS) as read:
            try:
                data = self._access.read(path)
                read.saw[path] = _stamp_in(data, _document) if data else EMPTY
            except Failure as failure:
                if failure.error != "ENOENT":
                    raise
                read.saw[path] = INITIAL

    def publish(self, slot):
        stamp = next(self._stamps)
        folder, slot = f"drafts-{self._name}", f"slots/{slot}"
        draft = f"{folder}/{stamp}"
        if self._untidy:
            with self._record("remove"):
                for name in self._access.names(folder):
                    self._access.remove(f"{folder}/{name}")
        self._untidy = True
        try:
            with self._record("create", wrote={draft: EMPTY}):
                self._access.create(draft)
            with self._record("write file", wrote={draft: stamp}):
                self._access.write(draft, _document(stamp))
            with self._record("replace", wrote={slot: stamp}):
                self._access.rename(draft, slot)
        except Failure as failure:
            if failure.outcome == REFUSED:
                self.read_file(slot)
                self.read_file(draft)
            raise
        self._untidy = False

    def read_token(self, writer):
        folder = f"token-{writer}"
        with self._record("list") as read:
            names = self._access.names(folder)
            read.saw[folder] = int(names[0]) if len(names) == 1 else f"the names {names}"
        return read.saw[folder]

    def pass_token(self):
        folder, stamp = f"token-{self._name}", next(self._stamps)
        old = self.read_token(self._name) if self._token is None else self._token
        self._token = None
        with self._record("rename", saw={folder: old}, wrote={folder: stamp}):
            self._access.rename(f"{folder}/{old}", f"{folder}/{stamp}")
        self._token = stamp

    def read_everything(self, writers):
        for first in range(0, CELLS, TRANSFER_MAX // CELL):
            self.read_cells(first, TRANSFER_MAX // CELL)
        for writer in writers:
            self.read_token(writer)
        for slot in range(SLOTS):
            with _unless_replaced():
                self.read_file(f"slots/{slot}")


@contextlib.contextmanager
def _unless_replaced():
    try:
        yield
    except Failure as failure:
        if failure.error != "ESTALE":
            raise

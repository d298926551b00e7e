"""Concurrent writes and renames from another process, and the check that none was lost."""

import itertools
import sys

from . import writer
from .commands import PATIENCE_SECONDS
from .writer import BLOCK, IMAGE, STRIPE_BLOCKS, Journal

STRIPE = STRIPE_BLOCKS * BLOCK


class LostOperation(AssertionError):
    pass


class Workload:
    """A writer stops at its first error, as when its node stops serving. It never syncs."""

    def __init__(self, cluster, root, writers=4, pause=0.005, large=False):
        """Each writer rests `pause` seconds between operations: zero is flat out. With `large`,
        many writes are unaligned at both ends and long enough to bypass the log."""
        journal = cluster.scratch("load") / "journal"
        self.name = journal.parent.name  # also the seed
        self._cluster, self._large = cluster, large
        self._journal = Journal(journal, writers)
        self._counters = [self._journal.of(number) for number in range(writers)]
        self._process = cluster.spawn(sys.executable, "-IS", writer.__file__, root / self.name,
                                      journal, self.name, writers, pause, int(large))
        self.wait_progress()

    def _each(self, field):
        return [counters[field] for counters in self._counters]

    def acknowledged(self):
        return sum(self._each(Journal.ACKNOWLEDGED))

    def errors(self):
        return [number for number in self._each(Journal.ERRNO) if number]

    def longest_pause(self):
        """The longest that an acknowledged operation took, in seconds."""
        return max(self._each(Journal.LONGEST_NS)) / 1e9

    def wait_progress(self, operations=5):
        """Every writer must get that many more operations done, with no error."""
        goals = [count + operations for count in self._each(Journal.ACKNOWLEDGED)]

        def reached():
            assert not self.errors(), f"writers failed with errno {self.errors()}"
            assert self._process.poll() is None, "the workload has ended"
            return all(count >= goal
                       for count, goal in zip(self._each(Journal.ACKNOWLEDGED), goals))
        self._cluster.wait_until(reached, "the writers to make progress", interval=0.01)

    def stop(self):
        """Waits for the operations in flight, which may fail."""
        self._journal.stop()
        self._process.wait(PATIENCE_SECONDS)

    def finish(self):
        """For a workload that must not have noticed anything: it still runs, and saw no error."""
        self.wait_progress()
        self.stop()
        assert not self.errors(), f"writers failed with errno {self.errors()}"

    def halt(self):
        """Lets no further operation start. Returns each writer's count of those acknowledged."""
        self._journal.stop()
        return self._each(Journal.ACKNOWLEDGED)

    def check(self, root, counts=None):
        """`root`, a mount or an export, must hold all that was acknowledged and nothing else.

        Only each writer's next operation may have happened or not. Writers that are blocked on a
        node that no longer serves are left to wait. `counts`, from `halt`, names an earlier time.
        """
        for number, count in enumerate(counts or self.halt()):
            try:
                found = _read_files(root / self.name, number)
            except FileNotFoundError as error:
                raise LostOperation(str(error)) from error
            _check_writer(writer.operations(self.name, number, self._large), count, found,
                          f"{root / self.name}, writer {number}")


def _read_files(folder, number):
    files = {path.name: path.read_bytes() for path in (folder / str(number)).iterdir()}
    with open(folder / IMAGE, "rb") as image:
        image.seek(number * STRIPE)
        files[IMAGE] = image.read(STRIPE)
    return files


def _apply(files, verb, name, *arguments):
    if verb == "create":
        files[name] = bytearray()
    elif verb == "rename":
        files[arguments[0]] = files.pop(name)
    elif verb == "unlink":
        del files[name]
    elif verb == "truncate":
        files[name] = files[name][:arguments[0]].ljust(arguments[0], b"\0")
    else:
        offset, stamp, length = arguments
        files[name].extend(bytes(max(0, offset - len(files[name]))))
        files[name][offset:offset + length] = writer.content(stamp, length)


def _possible_states(sequence, count):
    files = {IMAGE: bytearray(STRIPE)}
    for operation in itertools.islice(sequence, count):
        _apply(files, *operation)
    yield files
    verb, name, *arguments = next(sequence)
    if verb == "write" and name != IMAGE:
        # The kernel may split a buffered write at page boundaries.
        offset, stamp, length = arguments
        for part in range(BLOCK - offset % BLOCK, length, BLOCK):
            _apply(files, verb, name, offset, stamp, part)
            yield files
    _apply(files, verb, name, *arguments)
    yield files


def _check_writer(sequence, count, found, where):
    differences = []
    for expected in _possible_states(sequence, count):
        if found == expected:
            return
        differences.append(sorted(name for name in found.keys() | expected.keys()
                                  if found.get(name) != expected.get(name)))
    raise LostOperation(f"{where}: after {count} acknowledged operations, these files are wrong: "
                        f"{min(differences, key=len)}")

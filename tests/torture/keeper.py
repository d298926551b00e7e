"""A client that takes, restores and deletes snapshots and clones, and holds each against a model.

It works in a folder of its own. After a failure it cannot know whether the operation has happened,
or yet will. So it leaves that folder, where either outcome must be found, and goes on in a new one.
"""

import contextlib
import copy
import itertools
import os
import re
import shutil
import subprocess
import time
from collections import namedtuple
from pathlib import Path

from access import IMAGE, Mount
from harness.commands import BIN
from history import DONE, UNKNOWN, Failure, Operation
from registers import CELL, cells_in

BLOCK, BLOCKS = 4096, 48
FILES_MAX = SNAPSHOTS_MAX = 4
WATCHED_CELLS = 64
HOME = "kept"
VERDICTS = "keeper.violations"

# Each file's content by its name, and the same for each snapshot by its name.
State = namedtuple("State", "files snapshots")


def differences(expected, found):
    """Of two snapshots or folders. None stands for one that is not there."""
    if expected is None or found is None:
        return "missing" if found is None else "not gone"
    return "wrong in " + ", ".join(sorted(name for name in expected.keys() | found.keys()
                                          if expected.get(name) != found.get(name)))


def mismatches(states, found):
    """The folder and each snapshot must be as in one of the states."""
    if found.files not in [state.files for state in states]:
        yield f"the folder is {differences(states[0].files, found.files)}"
    for name in set(found.snapshots).union(*(state.snapshots for state in states)):
        possible, files = [state.snapshots.get(name) for state in states], found.snapshots.get(name)
        if files not in possible:
            yield f"the snapshot {name} is {differences(possible[0], files)}"


class Folder:
    def __init__(self, number):
        self.name, self.path = f"k{number}", f"{HOME}/k{number}"
        self.states = [State(None, {})]


class Keeper:
    def __init__(self, job, dice, recorder):
        """The job's target lists each node's mount and state folder."""
        self._dice, self._recorder, self._name = dice, recorder, job.name
        self._mounts = [Mount(mount) for mount, _ in job.target]
        self._state_folders = [state for _, state in job.target]
        self._verdicts = Path(job.history).with_name(VERDICTS)
        self._serials = itertools.count()
        self._folder, self._left = None, []
        self._root = None

    def _command(self, *words):
        result = subprocess.run([BIN / "replicactl", "--state",
                                 self._dice.choice(self._state_folders), words[0], "vms",
                                 *words[1:]], capture_output=True, text=True)
        if result.returncode != 0:
            raise Failure(UNKNOWN, "no reply" if result.returncode in (1, 3) else result.stderr)
        return result.stdout

    def _read(self, path):
        folder = self._root / path
        try:
            names = os.listdir(folder)
        except FileNotFoundError:
            return None
        return {name: (folder / name).read_bytes() for name in names}

    def _snapshot_names(self):
        with contextlib.suppress(FileNotFoundError):
            return os.listdir(self._root / ".snapshot")
        return []

    def _observe(self, folder):
        known = {name for state in folder.states for name in state.snapshots}
        return State(self._read(folder.path),
                     {name: self._read(f".snapshot/{name}/{folder.path}")
                      for name in self._snapshot_names()
                      if name in known or name.startswith(f"{folder.name}-")})

    def _compare(self, folder):
        wrong = list(mismatches(folder.states, self._observe(folder)))
        if wrong and len(folder.states) > 1:  # the operation may have landed just then
            time.sleep(Mount.NAME_LAG_SECONDS)
            wrong = list(mismatches(folder.states, self._observe(folder)))
        with open(self._verdicts, "a") as file:
            file.writelines(f"{time.monotonic():.3f} {folder.path}: {each}\n" for each in wrong)

    @contextlib.contextmanager
    def _changing(self):
        """Gives the state to come. What is set in it first is possible even after a failure."""
        folder, self._folder = self._folder, None
        self._left.append(folder)
        folder.states.append(copy.deepcopy(folder.states[0]))
        yield folder, folder.states[1]
        del folder.states[0]
        self._folder = self._left.pop()

    def _pick(self, names):
        return self._dice.choice(sorted(names))

    def _range(self):
        count = self._dice.choice((1, 1, 3, 20))
        return self._dice.randrange(BLOCKS - count) * BLOCK, count * BLOCK

    def _begin(self):
        self._folder = Folder(next(self._serials))
        with self._changing() as (folder, _):
            folder.states[1] = State({}, {})
            os.mkdir(self._root / folder.path)
        with self._changing() as (folder, state):
            state.files["first"] = bytearray()
            os.mknod(self._root / folder.path / "first")
        with self._changing() as (folder, state):
            state.files["first"] = bytearray(BLOCKS * BLOCK)
            os.truncate(self._root / folder.path / "first", BLOCKS * BLOCK)

    def write(self):
        """Zeros make a hole, which must hide what the file has inherited."""
        with self._changing() as (folder, state):
            name, (offset, size) = self._pick(state.files), self._range()
            data = self._dice.choice((self._dice.randbytes, self._dice.randbytes, bytes))(size)
            state.files[name][offset:offset + size] = data
            descriptor = os.open(self._root / folder.path / name, os.O_WRONLY | os.O_DIRECT)
            with open(descriptor, "wb", buffering=0) as file:
                if os.pwrite(file.fileno(), data, offset) != size:
                    raise Failure(UNKNOWN, "ENOSPC")

    def copy_range(self):
        files = self._folder.states[0].files
        if len(files) < 2:
            return self.clone()
        with self._changing() as (folder, state):
            names, (offset, size) = self._dice.sample(sorted(files), 2), self._range()
            start = self._dice.randrange(offset // BLOCK + 1) * BLOCK
            state.files[names[1]][offset:offset + size] = files[names[0]][start:start + size]
            with (open(self._root / folder.path / names[0], "rb") as source,
                  open(self._root / folder.path / names[1], "r+b") as target):
                if os.copy_file_range(source.fileno(), target.fileno(), size, start,
                                      offset) != size:
                    raise Failure(UNKNOWN, "ENOSPC")

    def clone(self):
        if len(self._folder.states[0].files) >= FILES_MAX:
            with self._changing() as (folder, state):
                del state.files[name := self._pick(state.files)]
                os.unlink(self._root / folder.path / name)
        with self._changing() as (folder, state):
            places = {"": state.files, **{f".snapshot/{name}/": files
                                          for name, files in state.snapshots.items()}}
            place = self._pick(places)
            source, name = self._pick(places[place]), f"c{next(self._serials)}"
            state.files[name] = bytearray(places[place][source])
            self._command("clone", f"{place}{folder.path}/{source}", f"{folder.path}/{name}")

    def take(self):
        """One of the whole directory also counts as a read of the image that the others write."""
        while len(self._folder.states[0].snapshots) >= SNAPSHOTS_MAX:
            self.delete()
        whole, began = self._dice.random() < 0.5, time.monotonic()
        with self._changing() as (folder, state):
            name = f"{folder.name}-{next(self._serials)}"
            state.snapshots[name] = copy.deepcopy(state.files)
            self._command("snapshot", "create", name, *([] if whole else ["--path", folder.path]))
        if whole:
            read = Operation(f"{self._name}'s snapshot", "read", began, time.monotonic(), DONE)
            with open(self._root / ".snapshot" / name / IMAGE, "rb") as image:
                read.saw = cells_in(image.read(WATCHED_CELLS * CELL), 0, WATCHED_CELLS)
            self._recorder.put(read)

    def delete(self):
        if not self._folder.states[0].snapshots:
            self.take()
        with self._changing() as (_, state):
            del state.snapshots[name := self._pick(state.snapshots)]
            self._command("snapshot", "delete", name)

    def restore(self):
        if not self._folder.states[0].snapshots:
            self.take()
        with self._changing() as (folder, state):
            name, path = self._pick(state.snapshots), folder.path
            replaced, files = dict(state.files), copy.deepcopy(state.snapshots[name])
            if self._dice.random() < 0.5:
                state.files.clear()
            else:
                file = self._pick(files)
                path, files = f"{path}/{file}", {file: files[file]}
                replaced = {file: replaced[file]} if file in replaced else None
            state.files.update(files)
            said = self._command("snapshot", "restore", name, path)
            if replaced:
                state.snapshots[re.search("in the snapshot '(.*)'", said)[1]] = copy.deepcopy(
                    replaced)

    def compare(self):
        self._compare(self._folder)

    def _clear_up(self, folder):
        """Also of the snapshots that a restore has made, whose names may never have been told."""
        if folder.states:
            self._compare(folder)
            folder.states = []
        for name in self._snapshot_names():
            inside = self._root / ".snapshot" / name
            if name.startswith(f"{folder.name}-") or (
                    (inside / folder.path).exists() and not (inside / IMAGE).exists()):
                self._command("snapshot", "delete", name)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._root / folder.path)

    def _attempt(self, *verbs):
        """Whether all of them have succeeded."""
        for mount in self._mounts:
            if not mount.connected:
                mount.connect()
        mount = next((mount for mount in self._mounts if mount.connected), None)
        if not mount:
            return False
        self._root = Path(f"/proc/self/fd/{mount.root}")
        with contextlib.suppress(Failure):
            for verb in verbs:
                with self._recorder.operation(f"keeper's {verb}"), mount.translating():
                    while self._left:
                        self._clear_up(self._left[0])
                        del self._left[0]
                    if not self._folder:
                        self._begin()
                    getattr(self, verb)()
            return True
        return False

    def step(self):
        self._attempt(self._dice.choice(["write"] * 6 + ["take", "clone", "copy_range"] * 2
                                        + ["delete", "restore"]), "compare")

    def finish(self):
        """Now that the faults are over, everything must work."""
        return self._attempt("write", "delete", "take", "clone", "copy_range", "restore", "compare")

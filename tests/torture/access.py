"""The same few calls through a mount and over NFS. Each returns, or raises a Failure."""

import contextlib
import errno
import functools
import itertools
import mmap
import os
import socket
import struct
import time

from copies import Copies
from history import REFUSED, UNKNOWN, Failure
from nfs_clients import CLUSTER_IP, nfs4, rpc

IMAGE = "image"
TRANSFER_MAX = 1 << 20
RECONNECT_SECONDS = 0.1


def _failure(number):
    gone = number in (errno.ENOTCONN, errno.ECONNABORTED)
    return Failure(UNKNOWN if gone else REFUSED, errno.errorcode.get(number, f"error {number}"))


def _system_calls(method):
    @functools.wraps(method)
    def translated(self, *arguments):
        with self.translating():
            return method(self, *arguments)
    return translated


class Mount:
    """Works through descriptors, so that it never acts beneath a mount that has gone."""

    # Names may be cached for 250 ms, counted from when the kernel gets to run the caller.
    NAME_LAG_SECONDS = 1

    def __init__(self, path):
        self._path = path
        self._held = []
        self._aligned = memoryview(mmap.mmap(-1, TRANSFER_MAX))

    @property
    def connected(self):
        return bool(self._held)

    def connect(self):
        with contextlib.suppress(OSError):
            self._held.append(os.open(self._path, os.O_DIRECTORY))
            self._held.append(os.open(IMAGE, os.O_RDWR | os.O_DIRECT, dir_fd=self.root))
            return
        self.disconnect()

    def disconnect(self):
        while self._held:
            with contextlib.suppress(OSError):
                os.close(self._held.pop())

    @property
    def root(self):
        return self._held[0]

    @contextlib.contextmanager
    def translating(self):
        try:
            yield
        except OSError as error:
            failure = _failure(error.errno)
            if failure.outcome == UNKNOWN:
                self.disconnect()
            raise failure from error

    @contextlib.contextmanager
    def _opened(self, path, flags):
        descriptor = os.open(path, flags, 0o644, dir_fd=self.root)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    @_system_calls
    def read_image(self, offset, size):
        return bytes(self._aligned[:os.preadv(self._held[1], [self._aligned[:size]], offset)])

    @_system_calls
    def write_image(self, offset, data):
        self._aligned[:len(data)] = data
        _require_whole(os.pwrite(self._held[1], self._aligned[:len(data)], offset), data)

    @_system_calls
    def create(self, path):
        with self._opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL):
            pass

    @_system_calls
    def write(self, path, data):
        with self._opened(path, os.O_WRONLY) as file:
            _require_whole(os.write(file, data), data)

    @_system_calls
    def read(self, path):
        with self._opened(path, os.O_RDONLY) as file:
            return os.read(file, TRANSFER_MAX)

    @_system_calls
    def rename(self, path, target):
        os.rename(path, target, src_dir_fd=self.root, dst_dir_fd=self.root)

    @_system_calls
    def remove(self, path):
        os.unlink(path, dir_fd=self.root)

    @_system_calls
    def names(self, folder):
        with self._opened(folder, os.O_DIRECTORY) as opened:
            return os.listdir(opened)


def _require_whole(written, data):
    """The kernel splits a write, and a full disk may refuse a later part."""
    if written != len(data):
        raise Failure(UNKNOWN, "ENOSPC")


class Nfs:
    """A `hard` client sends a call again until it is answered, and others give up.

    Both also send needless copies of their changes to the cluster IP, at once and much later.
    """

    NAME_LAG_SECONDS = 0
    REPLY_SECONDS = 1.5
    CONNECT_SECONDS = 0.5
    HARD_TRIES = 2000

    def __init__(self, host, address, hard, dice):
        self._host, self._address, self._hard = host, address, hard
        self._client = self._root = None
        self._handles = {}
        self._copies = Copies(lambda: self._dial(CLUSTER_IP, RECONNECT_SECONDS), dice)
        self._xids = itertools.count(os.getpid() << 20 & 0x7fffffff | 1)

    @property
    def connected(self):
        return self._client is not None

    def _dial(self, address, timeout):
        client = rpc.Client(self._host, address, timeout=timeout)
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return client

    def connect(self):
        with contextlib.suppress(OSError):
            self._client = self._dial(self._address, self.CONNECT_SECONDS)
            self._client.socket.settimeout(self.REPLY_SECONDS)

    def disconnect(self):
        if self._client:
            self._client.socket.close()
        self._client = None

    def exchange(self, program, procedure, *arguments):
        xid = next(self._xids)
        with self._copies.around(xid, program, procedure, arguments):
            return self._insist(xid, program, procedure, arguments)

    def _insist(self, xid, program, procedure, arguments):
        for _ in range(self.HARD_TRIES if self._hard else 1):
            if not self.connected:
                self.connect()
            try:
                if self.connected:
                    return self._client.call(program, procedure, *arguments, xid=xid)
            except OSError:
                self.disconnect()
            time.sleep(RECONNECT_SECONDS)
        raise Failure(UNKNOWN, "no reply")

    def call(self, procedure, *arguments, program=rpc.NFS):
        reply = self.exchange(program, procedure, *arguments)
        if status := reply.number():
            raise _failure(errno.ESTALE if status == rpc.STALE else status)
        return reply

    def _lasting(self, name):
        """The handle of something in the root, none of which ever changes."""
        if self._root is None:
            self._root = self.call(1, "/vms", program=rpc.MOUNT).opaque()
        if name not in self._handles:
            self._handles[name] = self.call(rpc.LOOKUP, self._root, name).opaque()
        return self._handles[name]

    def entry(self, path):
        folder, name = path.split("/")
        return self._lasting(folder), name

    def handle(self, path):
        return self.call(rpc.LOOKUP, self.entry(path)).opaque()

    def _read(self, file, offset, size):
        reply = self.call(rpc.READ, file, rpc.Hyper(offset), size)
        reply.maybe_attr()
        reply.take("II")
        return reply.opaque()

    def _write(self, file, offset, data):
        reply = self.call(rpc.WRITE, file, rpc.Hyper(offset), len(data), 0, data)
        reply.wcc()
        _require_whole(reply.number(), data)

    def read_image(self, offset, size):
        return self._read(self._lasting(IMAGE), offset, size)

    def write_image(self, offset, data):
        self._write(self._lasting(IMAGE), offset, data)

    def create(self, path):
        self.call(rpc.CREATE, self.entry(path), 1, rpc.new_attr(0o644))

    def write(self, path, data):
        self._write(self.handle(path), 0, data)

    def read(self, path):
        return self._read(self.handle(path), 0, TRANSFER_MAX)

    def rename(self, path, target):
        self.call(rpc.RENAME, self.entry(path), self.entry(target))

    def remove(self, path):
        self.call(rpc.REMOVE, self.entry(path))

    def names(self, folder):
        reply = self.call(rpc.READDIR, self._lasting(folder), rpc.Hyper(0), rpc.Hyper(0), 65536)
        reply.maybe_attr()
        reply.take("Q")
        names = []
        while reply.number():
            _, name, _ = reply.take("Q"), reply.opaque().decode(), reply.take("Q")
            names.append(name)
        return [name for name in names if name not in (".", "..")]


class Nfs4(Nfs):
    """One session for the whole run, which works on the image under a lock that it took once.

    So state that a fault loses is an error. Some changes are sent twice, and must succeed twice.
    """

    AGAIN_CHANCE = 0.2

    def __init__(self, host, address, name, dice):
        super().__init__(host, address, True, dice)
        self._name, self._dice = name, dice
        self._session = self._held = None

    def _compound(self, *arguments):
        return self._insist(next(self._xids), nfs4.PROGRAM, nfs4.COMPOUND, arguments)

    def _begin(self):
        """A session is continued only once it has reached the directory."""
        while self._session is None:
            try:
                session = nfs4.Session(self._compound, self._name, minor=self._dice.choice((1, 2)))
                self._root = session.root()
                session.run(nfs4.putfh(self._root), nfs4.lookup(IMAGE))
                self._session = session
            except nfs4.Refused as refused:
                if refused.status not in (nfs4.STALE_CLIENTID, nfs4.BADSESSION):
                    raise

    def _run(self, *ops, changes=False):
        self._begin()
        call = self._session.prepare(*ops, slot=self._dice.randrange(2))
        try:
            results = self._session.send(call)
        except nfs4.Refused as refused:
            if refused.status == nfs4.DELAY:
                return self._run(*ops, changes=changes)
            raise _failure(errno.ESTALE if refused.status == nfs4.STALE else refused.status)
        if changes and self._dice.random() < self.AGAIN_CHANCE:
            self.disconnect()
            if self._session.status_of(call) != 0:
                raise Failure(UNKNOWN, "a copy of a call failed")
        return results

    def _lasting(self, name):
        if name not in self._handles:
            self._begin()
            self._handles[name], = self._run(nfs4.putfh(self._root), nfs4.lookup(name), nfs4.GETFH)
        return self._handles[name]

    def _on_image(self, operation, *arguments, **options):
        image = nfs4.putfh(self._lasting(IMAGE))
        if self._held is None:
            _, self._held = self._run(image, nfs4.open_(None),
                                      nfs4.lock(nfs4.CURRENT, os.getpid(), 1))
        return self._run(image, operation(self._held, *arguments), **options)[0]

    def _in_folder(self, path):
        folder, name = self.entry(path)
        return nfs4.putfh(folder), name

    def _on_file(self, path, operation, *arguments, **options):
        folder, name = self._in_folder(path)
        stateid, handle = self._run(folder, nfs4.open_(name), nfs4.GETFH, changes=True)
        try:
            return self._run(nfs4.putfh(handle), operation(stateid, *arguments), **options)[0]
        finally:
            self._run(nfs4.putfh(handle), nfs4.close(stateid), changes=True)

    def read_image(self, offset, size):
        return self._on_image(nfs4.read, size, offset)

    def write_image(self, offset, data):
        _require_whole(self._on_image(nfs4.write, data, offset, changes=True), data)

    def create(self, path):
        folder, name = self._in_folder(path)
        self._run(folder, nfs4.open_(name, create=True), nfs4.close(nfs4.CURRENT), changes=True)

    def write(self, path, data):
        _require_whole(self._on_file(path, nfs4.write, data, changes=True), data)

    def read(self, path):
        return self._on_file(path, nfs4.read, TRANSFER_MAX)

    def rename(self, path, target):
        (folder, name), (new_folder, new_name) = self._in_folder(path), self._in_folder(target)
        self._run(folder, nfs4.SAVEFH, new_folder, nfs4.rename(name, new_name), changes=True)

    def remove(self, path):
        folder, name = self._in_folder(path)
        self._run(folder, nfs4.remove(name), changes=True)

    def names(self, folder):
        return self._run(nfs4.putfh(self._lasting(folder)), nfs4.readdir())[0]

"""NFSv3, MOUNT and NLM calls made by hand, for what real clients will not do on cue."""

import itertools
import socket
import struct
from collections import namedtuple

from harness.commands import PATIENCE_SECONDS

PORTMAP, NFS, MOUNT, NLM, NSM = (100000, 2), (100003, 3), (100005, 3), (100021, 4), (100024, 1)
(GETATTR, SETATTR, LOOKUP, ACCESS, READLINK, READ, WRITE, CREATE, MKDIR, SYMLINK, MKNOD, REMOVE,
 RMDIR, RENAME, LINK, READDIR, READDIRPLUS, FSSTAT) = range(1, 19)
PERM, NOENT, ACCES, EXIST, XDEV, NOTDIR, INVAL, FBIG = 1, 2, 13, 17, 18, 20, 22, 27
NAMETOOLONG, STALE, NOT_SYNC, TOOSMALL = 63, 70, 10002, 10005
TEST, LOCK, CANCEL, UNLOCK = range(1, 5)
MESSAGE = 5  # from a procedure to its _MSG, and from that to its _RES
GRANTED, DENIED, NO_LOCKS, BLOCKED, DEADLOCK, STALE_FH = 0, 1, 2, 3, 5, 7
LAST_FRAGMENT = 1 << 31

Attr = namedtuple("Attr", "type mode nlink uid gid size used rdev fsid fileid atime mtime ctime")
_xids = itertools.count(1)


class Hyper(int):
    """A 64-bit number."""


def pack(*values):
    """Numbers, texts and bytes as XDR has them. A tuple is its items."""
    packed = b""
    for value in values:
        if isinstance(value, tuple):
            packed += pack(*value)
        elif isinstance(value, int):
            packed += struct.pack(">Q" if isinstance(value, Hyper) else ">I", value)
        else:
            data = value.encode() if isinstance(value, str) else value
            packed += pack(len(data)) + data + bytes(-len(data) % 4)
    return packed


def new_attr(mode=None, size=None):
    return (0 if mode is None else (1, mode), 0, 0, 0 if size is None else (1, Hyper(size)), 0, 0)


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, layout):
        values = struct.unpack_from(">" + layout, self.data, self.at)
        self.at += struct.calcsize(">" + layout)
        return values

    def number(self):
        return self.take("I")[0]

    def opaque(self):
        size = self.number()
        return self.take(f"{size}s{-size % 4}x")[0]

    def attr(self):
        return Attr(*self.take("5I8Q"))

    def maybe_attr(self):
        return self.attr() if self.number() else None

    def wcc(self):
        """The size, mtime and ctime before, and the attributes after."""
        return self.take("3Q") if self.number() else None, self.maybe_attr()


class Client:
    def __init__(self, host, server, uid=0, groups=(), udp=False, port=2049,
                 timeout=PATIENCE_SECONDS, source_port=0):
        self.uid, self.groups, self.udp = uid, groups, udp
        self.stamp = 0
        with host.entered():
            self.socket = socket.socket(socket.AF_INET6 if ":" in server else socket.AF_INET,
                                        socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
        self.socket.settimeout(timeout)
        if source_port:
            self.socket.bind(("", source_port))
        self.socket.connect((server, port))

    def encode(self, program, procedure, *arguments, xid=None):
        who = pack(self.stamp, "test", self.uid, self.uid, len(self.groups), *self.groups)
        call = pack(xid or next(_xids), 0, 2, program, procedure, 1, who, 0, b"", *arguments)
        return call if self.udp else pack(LAST_FRAGMENT | len(call)) + call

    def send(self, program, procedure, *arguments, xid=None):
        self.socket.sendall(self.encode(program, procedure, *arguments, xid=xid))

    def _read(self, size):
        data = b""
        while len(data) < size:
            if not (part := self.socket.recv(size - len(data))):
                raise ConnectionResetError
            data += part
        return data

    def receive(self):
        reply = Reader(self.socket.recv(65536) if self.udp
                       else self._read(Reader(self._read(4)).number() & ~LAST_FRAGMENT))
        assert reply.take("6I")[1:] == (1, 0, 0, 0, 0), "the call was not accepted"
        return reply

    def call(self, program, procedure, *arguments, xid=None):
        self.send(program, procedure, *arguments, xid=xid)
        return self.receive()

    def status(self, procedure, *arguments, xid=None):
        return self.call(NFS, procedure, *arguments, xid=xid).number()

    def ok(self, procedure, *arguments, xid=None, program=NFS):
        reply = self.call(program, procedure, *arguments, xid=xid)
        assert (status := reply.number()) == 0, f"procedure {procedure} failed with {status}"
        return reply

    def mount(self, path="/vms"):
        return self.ok(1, path, program=MOUNT).opaque()

    def getattr(self, file):
        return self.ok(GETATTR, file).attr()

    def lookup(self, folder, name):
        return self.ok(LOOKUP, folder, name).opaque()

    def create(self, folder, name, mode=0o644, xid=None):
        reply = self.ok(CREATE, folder, name, 1, new_attr(mode), xid=xid)
        assert reply.number()
        return reply.opaque()

    def write(self, file, data, offset=0):
        return self.ok(WRITE, file, Hyper(offset), len(data), 0, data)

    def read(self, file, size, offset=0):
        """The data, and whether it reaches the end."""
        reply = self.ok(READ, file, Hyper(offset), size)
        reply.maybe_attr()
        _, at_end = reply.take("II")
        return reply.opaque(), bool(at_end)

    def entries(self, folder, cookie=0, size=1024):
        """Yields the name, cookie, fileid and handle of each entry."""
        while True:
            reply = self.ok(READDIRPLUS, folder, Hyper(cookie), Hyper(0), size, size)
            assert len(reply.data) - 24 <= size
            reply.maybe_attr()
            reply.take("Q")
            while reply.number():
                (fileid,), name, (cookie,) = reply.take("Q"), reply.opaque(), reply.take("Q")
                reply.maybe_attr()
                yield name.decode(), cookie, fileid, reply.opaque() if reply.number() else None
            if reply.number():
                return


def lock_arguments(procedure, file, name, start=0, length=0, block=False, state=1,
                   cookie=b"cookie"):
    """Of an exclusive lock."""
    lock = (name, file, b"owner", 42, Hyper(start), Hyper(length))
    return {TEST: (cookie, 1, lock), LOCK: (cookie, block, 1, lock, 0, state),
            CANCEL: (cookie, block, 1, lock), UNLOCK: (cookie, lock)}[procedure]


def nlm(client, procedure, *arguments, **options):
    """Returns the status."""
    reply = client.call(NLM, procedure, *lock_arguments(procedure, *arguments, **options))
    assert reply.opaque() == options.get("cookie", b"cookie")
    return reply.number()


class LockManager:
    """The portmapper and the lock manager of a client, which the server calls back."""

    def __init__(self, host, address):
        with host.entered():
            self._socket = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET,
                                         socket.SOCK_DGRAM)
        self._socket.settimeout(PATIENCE_SECONDS)
        self._socket.bind((address, 111))

    def next_call(self):
        """Returns the caller's address, the procedure and its arguments."""
        while True:
            data, sender = self._socket.recvfrom(65536)
            call = Reader(data)
            xid, _, _, program, version, procedure, *_ = call.take("10I")
            results = (b"", GRANTED) if program == NLM[0] else 111 if version == 2 else "::.0.111"
            self._socket.sendto(pack(xid, 1, 0, 0, 0, 0, results), sender)
            if program == NLM[0]:
                return sender[0], procedure, call

"""NFS 4.1 and 4.2 calls made by hand, for what real clients will not do on cue."""

import struct
import time
from collections import namedtuple

from harness.commands import PATIENCE_SECONDS

from . import rpc
from .rpc import Hyper

PROGRAM, COMPOUND = (100003, 4), 1
NOENT, NXIO, ACCESS, EXIST, XDEV, INVAL, NOSPC, ROFS, STALE = 2, 6, 13, 17, 18, 22, 28, 30, 70
NOTSUPP, DELAY, DENIED, LOCKED, SHARE_DENIED = 10004, 10008, 10010, 10012, 10015
MINOR_VERS_MISMATCH, STALE_CLIENTID, OLD_STATEID, BAD_STATEID = 10021, 10022, 10024, 10025
BADXDR, OPENMODE, FILE_OPEN, BADSESSION, BADSLOT = 10036, 10038, 10046, 10052, 10053
SEQ_MISORDERED, TOO_MANY_OPS, WRONG_TYPE = 10063, 10070, 10083
READ, WRITE, BOTH = 1, 2, 3
CHANGE, SIZE, FILEID, SPACE_USED = 3, 4, 20, 45
ANONYMOUS, CURRENT = (0, 0, Hyper(0)), (1, 0, Hyper(0))
RECORD_BYTES = (1 << 20) + 4096

# `results` takes them from a reply.
Op = namedtuple("Op", "code arguments results", defaults=[(), lambda reply: None])
Opened = namedtuple("Opened", "handle stateid")


class Refused(Exception):
    def __init__(self, status):
        super().__init__(status)
        self.status = status


def _words(reply, count):
    return reply.take(f"{count}I")


def _stateid(reply):
    sequence, directory, number = reply.take("IIQ")
    return sequence, directory, Hyper(number)


def _change_info(reply):
    return reply.take("IQQ")


def _bitmap(bit):
    return 2, 1 << bit & 0xffffffff, 1 << bit >> 32


def _mode(mode):
    return _bitmap(33), struct.pack(">I", mode)


def putfh(handle):
    return Op(22, (handle,))


def lookup(name):
    return Op(15, (name,))


PUTROOTFH, SAVEFH, GETFH = Op(24), Op(32), Op(10, (), rpc.Reader.opaque)


def getattr64(bit):
    def results(reply):
        _words(reply, reply.number())
        return int.from_bytes(reply.opaque(), "big")
    return Op(9, _bitmap(bit), results)


def open_(name, access=BOTH, deny=0, create=False, owner="owner", empty=False):
    """With no name, it opens the current file."""
    def results(reply):
        stateid, _, _ = _stateid(reply), _change_info(reply), reply.number()
        _words(reply, reply.number())
        assert reply.number() == 0, "a delegation"
        return stateid
    how = (1, 1, _mode(0o644)) if create else 0
    if empty:
        how = 1, 0, _bitmap(SIZE), bytes(8)
    return Op(18, (0, access, deny, Hyper(0), owner, how, (0, name) if name else 4), results)


def close(stateid):
    return Op(4, (0, stateid), _stateid)


def lock(opened, start=0, length=100, owner="owner"):
    """The first exclusive one of its owner."""
    return Op(12, (2, 0, Hyper(start), Hyper(length), 1, 0, opened, 0, Hyper(0), owner), _stateid)


def unlock(stateid, start=0, length=100):
    return Op(14, (2, 0, stateid, Hyper(start), Hyper(length)), _stateid)


def read(stateid, size, offset=0):
    return Op(25, (stateid, Hyper(offset), size), lambda reply: (reply.number(), reply.opaque())[1])


def write(stateid, data, offset=0):
    return Op(38, (stateid, Hyper(offset), 2, data), lambda reply: reply.take("IIQ")[0])


def mkdir(name):
    return Op(6, (2, name, _mode(0o755)),
              lambda reply: (_change_info(reply), _words(reply, reply.number()))[1])


def remove(name):
    return Op(28, (name,), lambda reply: _change_info(reply) and None)


def rename(name, new_name):
    return Op(29, (name, new_name), lambda reply: _words(reply, 10) and None)


def readdir():
    def results(reply):
        reply.take("Q")
        names = []
        while reply.number():
            reply.take("Q")
            names.append(reply.opaque().decode())
            _words(reply, reply.number())
            reply.opaque()
        assert reply.number(), "there are more entries"
        return names
    return Op(26, (Hyper(0), Hyper(0), 0, 65536, 0), results)


def allocate(stateid, offset, length):
    return Op(59, (stateid, Hyper(offset), Hyper(length)))


def deallocate(stateid, offset, length):
    return allocate(stateid, offset, length)._replace(code=62)


def seek(stateid, offset, hole):
    return Op(69, (stateid, Hyper(offset), hole), lambda reply: reply.take("IQ")[1])


def clone(source, target, source_offset=0, offset=0, length=0):
    return Op(71, (source, target, Hyper(source_offset), Hyper(offset), Hyper(length)))


def copy(*arguments, **options):
    """Takes the arguments of `clone`, and gives the number of bytes."""
    return Op(60, (clone(*arguments, **options).arguments, 1, 1, 0),
              lambda reply: reply.take("IQIQII")[1])


def compound(ops, minor=2):
    return "", minor, len(ops), *((op.code, op.arguments) for op in ops)


def results_of(reply, ops):
    """Those that are not None."""
    if status := reply.number():
        raise Refused(status)
    reply.opaque()
    assert reply.number() == len(ops)
    results = []
    for op in ops:
        assert reply.take("II") == (op.code, 0)
        results.append(op.results(reply))
    assert reply.at == len(reply.data)
    return [result for result in results if result is not None]


class Insistent:
    """Sends a COMPOUND until some server answers it, as a `hard` mount does."""

    def __init__(self, host, server, **options):
        self._dial = lambda: rpc.Client(host, server, timeout=2, **options)
        self._client = None

    def __call__(self, *arguments):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                self._client = self._client or self._dial()
                return self._client.call(PROGRAM, COMPOUND, *arguments)
            except OSError:
                if self._client:
                    self._client.socket.close()
                self._client = None
                assert time.monotonic() < deadline, "no server answers"
                time.sleep(0.05)


class Session:
    """A client with one session. `exchange` takes a COMPOUND's arguments and gives its reply."""

    SLOTS = 32

    def __init__(self, exchange, name, boot=1, minor=2, slot=0):
        """`slot` is for the calls that name none."""
        self._exchange, self.minor, self._slot = exchange, minor, slot
        self.sequences = [0] * self.SLOTS
        (client, sequence), = self.send([Op(42, (Hyper(boot), name, 0, 0, 0), self._exchanged)])
        channel = (0, RECORD_BYTES, RECORD_BYTES, 4096, 100, self.SLOTS, 0)
        self.id, = self.send([Op(43, (Hyper(client), sequence, 0, channel, channel, 0, 1, 0),
                                 lambda reply: _words(reply, 20)[:4])])
        self.run(Op(58, (0,)))

    @staticmethod
    def _exchanged(reply):
        client, sequence, *_ = reply.take("QIIIQ")
        reply.opaque(), reply.opaque()
        reply.at = len(reply.data)  # the server's make
        return client, sequence

    def prepare(self, *ops, slot=None):
        """Returns a call, which may be sent more than once."""
        slot = self._slot if slot is None else slot
        self.sequences[slot] += 1
        return [Op(53, (self.id, self.sequences[slot], slot, slot, 0),
                   lambda reply: _words(reply, 9) and None), *ops]

    def send(self, call):
        return results_of(self._exchange(*compound(call, self.minor)), call)

    def run(self, *ops):
        """Returns the last result."""
        return (self.send(self.prepare(*ops)) or [None])[-1]

    def status_of(self, call):
        try:
            self.send(call)
            return 0
        except Refused as refused:
            return refused.status

    def status(self, *ops):
        return self.status_of(self.prepare(*ops))

    def root(self, name="vms"):
        return self.run(PUTROOTFH, lookup(name), GETFH)

    def open(self, folder, name, **options):
        stateid, handle = self.send(self.prepare(putfh(folder), open_(name, **options), GETFH))
        return Opened(handle, stateid)


def connect(cluster, server, name="client", boot=1, minor=2, **options):
    return Session(Insistent(cluster.client, server, **options), name, boot, minor)

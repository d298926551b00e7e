"""Second copies of NFS calls, as a client sends after a timeout and a network delivers late."""

import collections
import contextlib
import select
import time

from nfs_clients import rpc

CHANGES = {rpc.SETATTR, rpc.WRITE, rpc.CREATE, rpc.MKDIR, rpc.SYMLINK, rpc.MKNOD, rpc.REMOVE,
           rpc.RMDIR, rpc.RENAME, rpc.LINK}


class Copies:
    """They go over a connection of their own, whose replies are thrown away."""

    AT_ONCE_CHANCE, LATE_CHANCE = 0.1, 0.3
    KEPT = 64
    LATEST_SECONDS = 60  # well within the time for which the server remembers
    CONNECTION_SECONDS = 1  # one to a host that has vanished would never fail

    def __init__(self, connect, dice):
        """`connect` gives an rpc.Client, or raises an OSError."""
        self._connect, self._dice = connect, dice
        self._client, self._connected_at = None, 0
        self._answered = collections.deque(maxlen=self.KEPT)

    def _close(self):
        if self._client:
            self._client.socket.close()
        self._client = None

    def _send(self, xid, procedure, arguments):
        if time.monotonic() > self._connected_at + self.CONNECTION_SECONDS:
            self._close()
            self._connected_at = time.monotonic()
            with contextlib.suppress(OSError):
                self._client = self._connect()
        if not self._client:
            return
        try:
            if select.select([self._client.socket], [], [], 0)[0]:
                self._client.socket.recv(1 << 20)
            self._client.send(rpc.NFS, procedure, *arguments, xid=xid)
        except OSError:
            self._close()

    @contextlib.contextmanager
    def around(self, xid, program, procedure, arguments):
        """Surrounds a call. Sends a copy of it, and one of an earlier call, each by chance."""
        began, changes = time.monotonic(), program == rpc.NFS and procedure in CHANGES
        if self._answered and self._dice.random() < self.LATE_CHANCE:
            sent, *call = self._dice.choice(self._answered)
            if began < sent + self.LATEST_SECONDS:
                self._send(*call)
        if changes and self._dice.random() < self.AT_ONCE_CHANCE:
            self._send(xid, procedure, arguments)
        yield
        if changes:
            self._answered.append((began, xid, procedure, arguments))

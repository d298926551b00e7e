"""The world's end of the one TCP connection to the guest's recorder."""

import threading
import time


class Client:
    """Asks for one record after another, on a thread. It never connects a second time."""

    def __init__(self, guest):
        self._guest = guest
        self.acknowledged, self.longest_wait = 0, 0.0
        self._failure, self._stopping = None, False
        self._socket = guest.connect()
        self._thread = threading.Thread(target=self._ask, daemon=True)
        self._thread.start()

    def _ask(self):
        try:
            answers = self._socket.makefile()
            while not self._stopping:
                began = time.monotonic()
                self._socket.sendall(b"next\n")
                answer = answers.readline()
                if answer != f"{self.acknowledged}\n":
                    raise OSError(f"the answer to record {self.acknowledged} was {answer!r}")
                self.longest_wait = max(self.longest_wait, time.monotonic() - began)
                self.acknowledged += 1
            self._socket.sendall(b"stop\n")
        except OSError as failure:
            self._failure = failure

    def check(self):
        assert not self._failure, f"the connection to the guest has broken: {self._failure}"

    def wait_for_records(self, count=10):
        target = self.acknowledged + count
        self._guest.wait_until(lambda: self.check() or self.acknowledged >= target,
                               f"{count} more records")

    def stop(self):
        """Has the guest unmount its disk and power off."""
        self._stopping = True
        self._guest.wait_until(lambda: not self._thread.is_alive(), "the last record")
        self.check()

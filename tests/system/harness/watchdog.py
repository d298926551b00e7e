"""A time limit that also works while the main thread is stuck in a FUSE mount."""

import signal
import threading


class TimeLimitExceeded(Exception):
    pass


class Watchdog:
    def __init__(self, seconds, cluster):
        self._seconds = seconds
        self._cluster = cluster
        self._timer = threading.Timer(seconds, self._expire)

    def __enter__(self):
        signal.signal(signal.SIGALRM, self._raise)
        self._timer.start()

    def __exit__(self, *_):
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        self._timer.cancel()
        self._timer.join()

    def _raise(self, *_):
        raise TimeLimitExceeded(f"still running after {self._seconds} s")

    def _expire(self):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
        if self._cluster:
            self._cluster.break_free()

"""Running programs and waiting for conditions."""

import os
import shlex
import subprocess
import time
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
REPOSITORY = Path(__file__).resolve().parents[3]
BIN = Path(os.environ.get("REPLICAFS_BIN", REPOSITORY / "build/bin")).resolve()

# Only a bound on a wait for something that must happen: no test depends on how long it takes.
PATIENCE_SECONDS = 60
# How long to watch for something that must not happen.
LONGER_THAN_A_TAKEOVER_SECONDS = 4


def run(*argv, code=0, timeout=2 * PATIENCE_SECONDS, **options):
    """Runs a program to its end. It must exit with `code`, unless that is None."""
    argv = [str(word) for word in argv]
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    result = subprocess.run(argv, capture_output=True, text=True, errors="replace",
                            timeout=timeout, **options)
    assert code in (None, result.returncode), (
        f"{shlex.join(argv)} exited with {result.returncode}, not {code}\n"
        f"{result.stdout}{result.stderr}")
    return result


def wait_until(condition, what, timeout=PATIENCE_SECONDS, interval=0.05):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s in vain for {what}"
        time.sleep(interval)
    return value


def holds_for(seconds, condition, what, interval=0.1):
    """Requires `condition()` to stay true."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        assert condition(), f"it stopped being true that {what}"
        time.sleep(interval)

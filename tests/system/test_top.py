"""replicactl top, in a pipe and on a terminal."""

import contextlib
import fcntl
import os
import re
import signal
import struct
import termios

import pyte
import pytest

from monitoring import hold_in_resync, keep_writing

LEAVE_SCREEN = b"\033[?25h\033[?1049l"
BUSY_ROW = r"vms +pri +in-sync +[1-9]\d* +[\d.]+[BKM] +0B( +[\d.]+){5}"


class Terminal:
    """Runs top on a pseudo-terminal, and keeps what a person would see."""

    def __init__(self, node):
        self.cluster = node.cluster
        self.master, self.slave = os.openpty()
        os.set_blocking(self.master, False)
        self.screen = pyte.Screen(80, 24)
        self.stream, self.output = pyte.ByteStream(self.screen), b""
        self.resize(24, 80)
        self.modes = termios.tcgetattr(self.slave)
        # In a group of its own, which is not orphaned, so that SIGTSTP stops it.
        self.process = self.cluster.spawn(
            *node.ctl_command("top", "--interval", "200ms"), stdin=self.slave, stdout=self.slave,
            env={**os.environ, "TERM": "xterm"}, preexec_fn=os.setpgrp)

    def close(self):
        os.close(self.master)
        os.close(self.slave)

    def resize(self, rows, columns):
        self.screen.resize(rows, columns)
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def text(self):
        with contextlib.suppress(BlockingIOError):
            while data := os.read(self.master, 65536):
                self.output += data
                self.stream.feed(data)
        return "\n".join(line.rstrip() for line in self.screen.display)

    def wait(self, pattern):
        try:
            self.cluster.wait_until(lambda: re.search(pattern, self.text()), f"{pattern} in top")
        except AssertionError:
            print(self.text())
            raise

    def type(self, keys):
        os.write(self.master, keys)

    def restored(self):
        self.text()
        return termios.tcgetattr(self.slave) == self.modes and self.output.endswith(LEAVE_SCREEN)

    def wait_restored(self):
        self.cluster.wait_until(self.restored, "the terminal to be as it was")


def test_top_shows_rates_latency_and_trouble(cluster, pair):
    writer = keep_writing(cluster, pair.path / "file")
    with contextlib.closing(Terminal(pair.a)) as terminal:
        terminal.wait(BUSY_ROW)
        terminal.wait(f"peer b at {pair.b.address}: connected\n"
                      f"witness {pair.witness.address}: reachable\nSAFE: ")
        terminal.wait("TOTAL QUEUE LOCAL   NET REMOTE\n")
        writer.kill()
        terminal.wait(r"vms +pri +in-sync +0 +0B +0B( +-){5}")
        hold_in_resync(pair)
        terminal.wait(r"(?s)AT RISK.*resync: \d+% \(.* of 8\.\d MiB\)")
        pair.b.stop()
        terminal.wait(r"(?s)not connected.*vms: the peer is away.*action: Bring back the peer")
        pair.set("resync-rate=none")

        terminal.resize(5, 40)
        terminal.wait("^node a(?s:.*)scroll: 1-4 of")
        terminal.type(b"\033[B")
        terminal.wait("scroll: 2-5 of")
        terminal.type(b" " * 9)
        terminal.wait(r"scroll: \d+-(\d+) of \1")

        terminal.resize(24, 80)
        pair.a.stop()
        terminal.wait("^NO STATUS: replicad is not running")
        pair.a.start()
        terminal.wait("^node a")
        terminal.type(b"q")
        terminal.wait_restored()
        assert terminal.process.wait(60) == 0


@pytest.mark.torture
def test_top_tells_of_a_frozen_daemon_and_still_quits(single):
    with contextlib.closing(Terminal(single)) as terminal:
        terminal.wait("^node a")
        single.freeze()
        terminal.wait("^NO STATUS: replicad does not answer")
        terminal.type(b"q")
        terminal.wait_restored()
        assert terminal.process.wait(60) == 0


def test_top_restores_the_terminal_on_signals(single):
    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.closing(Terminal(single)) as terminal:
            terminal.wait("AT RISK: One copy")
            assert not termios.tcgetattr(terminal.slave)[3] & termios.ECHO
            terminal.process.send_signal(signal.SIGTSTP)
            os.waitpid(terminal.process.pid, os.WUNTRACED)
            terminal.wait_restored()
            terminal.process.send_signal(signal.SIGCONT)
            single.cluster.wait_until(lambda: not terminal.restored(), "top to go on")
            terminal.process.send_signal(number)
            terminal.wait_restored()
            assert terminal.process.wait(60) == -number


def test_top_prints_plain_text_into_a_pipe(single):
    single.create("d" * 64)
    text = single.ctl("top", "--interval", "100ms").stdout
    assert "\033" not in text and text.count("DIRECTORY") == 1
    assert re.search(r"\nd{64} pri +unpaired +0 +0B +0B( +-){5} +\d+% +[\d.]+[MGT]\n", text)
    text = single.ctl("top", "vms", "--interval", "0.1", "--count", "3").stdout
    assert text.count("\nvms ") == 3 and "ddd" not in text
    assert "did you mean 'vms'" in single.ctl("top", "vm", code=1).stderr
    for flag, value in [("--interval", "0"), ("--interval", "soon"), ("--count", "-1")]:
        assert f"{flag}: '{value}'" in single.ctl("top", flag, value, code=2).stderr
    single.stop()
    assert "not running" in single.ctl("top", code=1).stderr

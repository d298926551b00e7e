"""Holds a history against the promises.

Each register must be linearizable. As no value is written twice, that takes no search: the zone
test of Gibbons and Korach ("Testing Shared Memories", 1997) decides it after one sort.
"""

import bisect
import math
from collections import defaultdict, namedtuple

from history import DONE, INITIAL, REFUSED, Operation

LOST = "an acknowledged operation was lost"
STALE = "a read was stale"
REFUSED_EFFECT = "a refused operation had an effect"
INVENTED = "a read returned what nobody had written"
TWO_SERVERS = "two nodes served"
ERROR = "a client got an error that no fault excuses"
NO_CONVERGENCE = "the pair did not converge"
NO_SERVICE = "one half-working part kept clients waiting"
DAMAGE = "the copies differ or are damaged"
CRASH = "a daemon ended by itself"
WRONG_COPY = "a snapshot or a clone differs from its model"

# A full disk, a name that has moved on, and the ways in which a server goes away.
EXCUSED_ERRORS = {None, "ENOSPC", "ENOENT", "ESTALE", "ENOTCONN", "ECONNABORTED", "no reply"}
# These work on the image and on folders, which were there before the first fault and never go.
LASTING_VERBS = {"read", "write", "list"}

Violation = namedtuple("Violation", "promise detail")
_CREATION = Operation("nobody", "creation", -math.inf, -math.inf, DONE)


class Zone:
    """One value of one register. It was there by `since`, and still there at `until`."""

    __slots__ = "value", "write", "since", "until", "first", "last"

    def __init__(self, value, write):
        self.value, self.write = value, write
        # A write of unknown outcome may land at any time, even after its client gave up.
        self.since = write.end if write.outcome == DONE else math.inf
        self.until = write.begin
        self.first = self.last = write

    def add(self, read):
        if read.end < self.since:
            self.since, self.first = read.end, read
        if read.begin - read.lag > self.until:
            self.until, self.last = read.begin - read.lag, read


def _went_back(register, older, newer):
    """The newer value was only hidden if it turns up again, and lost if it never does."""
    return Violation(STALE if newer.until > older.until else LOST,
                     f"{register} was {older.value} in {older.last}, "
                     f"but had been {newer.value} since {newer.first}")


def _check_order(register, zones):
    """While one value must have been there, no other can have been."""
    spans = sorted((zone for zone in zones if zone.since < zone.until), key=lambda zone: zone.since)
    apart = []
    for zone in spans:
        if apart and zone.since < apart[-1].until:
            yield _went_back(register, apart[-1], zone)
        else:
            apart.append(zone)
    starts = [zone.since for zone in apart]
    for zone in zones:
        if zone.since >= zone.until:
            before = bisect.bisect_left(starts, zone.until) - 1
            if before >= 0 and zone.since < apart[before].until:
                yield _went_back(register, apart[before], zone)


def check_registers(history):
    registers = defaultdict(lambda: {INITIAL: Zone(INITIAL, _CREATION)})
    for write in history:
        for register, value in write.wrote.items():
            if value in registers[register]:
                raise ValueError(f"{value} was written to {register} twice")
            registers[register][value] = Zone(value, write)
    for read in history:
        for register, value in read.saw.items() if read.outcome == DONE else ():
            zone = registers[register].get(value)
            if zone is None or read.end < zone.write.begin:
                yield Violation(INVENTED, f"{register} was {value} in {read}")
            elif zone.write.outcome == REFUSED:
                yield Violation(REFUSED_EFFECT,
                                f"{register} was {value} in {read}, after {zone.write}")
            else:
                zone.add(read)
    for register, zones in registers.items():
        yield from _check_order(register, zones.values())


def check_one_server(history):
    """A node that serves at two times in one epoch was the primary all the while between them."""
    terms = defaultdict(list)
    for status in history:
        if status.epoch is not None:
            terms[status.epoch, status.node].append(status)
    answers = sorted((answer for answer in history if answer.node and answer.outcome == DONE),
                     key=lambda answer: answer.begin)
    begins = [answer.begin for answer in answers]
    holders = {}
    for (epoch, node), statuses in terms.items():
        if holders.setdefault(epoch, node) != node:
            yield Violation(TWO_SERVERS, f"both served in epoch {epoch}")
        since = min(status.end for status in statuses)
        until = max(status.begin for status in statuses)
        for answer in answers[bisect.bisect(begins, since):bisect.bisect(begins, until)]:
            if answer.node != node and answer.end < until:
                yield Violation(TWO_SERVERS, f"{node} served from {since:.3f} to {until:.3f}, "
                                             f"and {answer.node} answered {answer}")


def check_errors(history, unreadable):
    for operation in history:
        excused = operation.error == "EIO" and any(
            begin < operation.end and operation.begin < end for begin, end in unreadable)
        if operation.verb in LASTING_VERBS and operation.error in ("ENOENT", "ESTALE"):
            yield Violation(LOST, f"a file or folder is gone: {operation}")
        elif operation.error not in EXCUSED_ERRORS and not excused:
            yield Violation(ERROR, str(operation))


def check(history, unreadable=()):
    """Returns the violations. `unreadable` has the spans in which no sound copy was in reach."""
    return [*check_registers(history), *check_one_server(history),
            *check_errors(history, unreadable)]

"""What the pair is in the middle of, by the daemons' own word."""

import re
import time

from plan import DEEP_VERIFY_RATE, RECOVERY, RESYNC, STEADY, VERIFY

_MARKS = re.compile(r"(?P<recovery>^---- start)|(?P<resync>following the primary: .*resync)"
                    r"|(?P<steady>: in sync$)", re.MULTILINE)


class Phases:
    """A resync lasts until the pair is in sync. A recovery lasts from a node's start until then, or
    until its resync begins. A verify is a deep one: a plain one is too short to aim at.
    """

    def __init__(self, rig):
        self._rig = rig

    def _logged(self):
        """For each node, its last mark and how many it has."""
        marks = [[mark.lastgroup for mark in _MARKS.finditer(node.log())]
                 for node in self._rig.nodes]
        return {(each[-1], node, len(each)) for node, each in zip(self._rig.nodes, marks)}

    def now(self):
        """Returns the phase, and a function that says whether it has not yet been completed."""
        marks, statuses = self._logged(), self._rig.statuses().values()
        for mark in marks:
            if mark[0] == RESYNC and any(status.get("state") == "resyncing" for status in statuses):
                return RESYNC, lambda: self._is_last(mark)
        for mark in marks:
            if mark[0] == RECOVERY and mark[1].running:
                return RECOVERY, lambda: self._is_last(mark)
        for status in statuses:
            if status.get("serving") and status["integrity"]["deep"]:
                left = status["integrity"]["deep_bytes_total"] - status["integrity"][
                    "deep_bytes_done"]
                end = time.monotonic() + left / DEEP_VERIFY_RATE
                return VERIFY, lambda: time.monotonic() < end
        return STEADY, lambda: True

    def _is_last(self, mark):
        return mark in self._logged()

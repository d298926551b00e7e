"""What clients did and saw, as a file of JSON lines for each client.

The directory is treated as a set of registers, in which no value is ever written twice. Times are
CLOCK_MONOTONIC, which all processes share.
"""

import contextlib
import json
import math
import os
import time
from dataclasses import dataclass, field

DONE, REFUSED, UNKNOWN = "done", "refused", "unknown"
INITIAL = 0  # the value of a register that was never written


@dataclass(slots=True)
class Operation:
    client: str
    verb: str
    begin: float
    end: float = math.inf
    outcome: str = UNKNOWN
    error: str = None
    node: str = None  # that was asked, unless the call went to the cluster IP
    wrote: dict = field(default_factory=dict)  # register: value
    saw: dict = field(default_factory=dict)
    lag: float = 0  # how old a cache may have made what it saw
    epoch: int = None  # of a status in which the node said that it serves

    def __str__(self):
        ending = f"{self.outcome} ({self.error})" if self.error else self.outcome
        return f"{self.client}'s {self.verb} from {self.begin:.3f} to {self.end:.3f}, {ending}"


class Failure(Exception):
    """An operation was refused, or its outcome is unknown."""

    def __init__(self, outcome, error):
        super().__init__(outcome, error)
        self.outcome, self.error = outcome, error


class Recorder:
    def __init__(self, path, client, node):
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        self._client, self._node = client, node

    def put(self, operation):
        fields = {name: getattr(operation, name) for name in Operation.__slots__}
        os.write(self._file, json.dumps(fields, separators=(",", ":")).encode() + b"\n")

    @contextlib.contextmanager
    def operation(self, verb, **fields):
        """A change is also recorded beforehand, in case its client never returns from it."""
        operation = Operation(self._client, verb, time.monotonic(), node=self._node, **fields)
        if operation.wrote:
            self.put(operation)
        try:
            yield operation
            operation.outcome = DONE
        except Failure as failure:
            operation.outcome, operation.error = failure.outcome, failure.error
            raise
        finally:
            operation.end = time.monotonic()
            self.put(operation)


def load(paths):
    operations = {}
    for path in paths:
        with open(path) as file:
            for line in file:
                if line.endswith("\n"):
                    operation = Operation(**json.loads(line))
                    operations[operation.client, operation.begin] = operation
    return list(operations.values())

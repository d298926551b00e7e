"""Whole Debian machines with systemd as process 1, for the tests of installation."""

from .machine import Machine
from .quickstart import Site

__all__ = ["Machine", "Site"]

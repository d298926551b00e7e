"""A small guest under replica-ft, for the system tests, the benchmark and `make ft-demo`."""

from .client import Client
from .rig import ProtectedGuest

__all__ = ["Client", "ProtectedGuest"]

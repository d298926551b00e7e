"""Sharing the cases of a test between `make test` and `make torture`."""

import pytest


def cases(every, quick):
    """The parameters in `quick` run in `make test`, and the others in `make torture`."""
    return [pytest.param(*case, marks=() if case in quick else pytest.mark.torture)
            for case in every]

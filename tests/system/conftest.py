"""Fixtures and hooks of the system tests. docs/development/testing.md describes the harness."""

import tempfile
import zlib

import pytest

from harness import Cluster, sandbox, sanitizers
from harness.watchdog import Watchdog

TIME_LIMIT_SECONDS = 180
CLUSTER = pytest.StashKey[Cluster]()
FAILED = pytest.StashKey[bool]()


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    sandbox.enter(["-m", "pytest", *map(str, config.invocation_params.args)])


def pytest_collection_modifyitems(items):
    """Long tests go first, so that no worker is left alone with one at the end. The rest are
    mixed, so that the cases of one heavy test do not all run at once."""
    items.sort(key=lambda item: (-time_limit(item), zlib.crc32(item.nodeid.encode())))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    from harness.scheduler import OneAtATime
    return OneAtATime(config, log)


def time_limit(item):
    marker = item.get_closest_marker("time_limit")
    return marker.args[0] if marker else TIME_LIMIT_SECONDS


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item):
    with Watchdog(time_limit(item), item.stash.get(CLUSTER, None)):
        yield


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and CLUSTER in item.stash:
        item.stash[FAILED] = True
        report.sections.append(("cluster", item.stash[CLUSTER].report()))


@pytest.fixture(autouse=True)
def no_sanitizer_report(monkeypatch):
    with tempfile.TemporaryDirectory(prefix="replicafs-reports-") as folder:
        for name, value in sanitizers.environment(folder).items():
            monkeypatch.setenv(name, value)
        yield
        if reports := sanitizers.reports(folder):
            pytest.fail(reports, pytrace=False)


@pytest.fixture
def cluster(request):
    """An empty network. After a test that passed, its pairs must converge and verify."""
    with Cluster() as made:
        request.node.stash[CLUSTER] = made
        yield made
        if not request.node.stash.get(FAILED, False):
            with Watchdog(TIME_LIMIT_SECONDS, made):
                made.finish()


@pytest.fixture
def pair(cluster):
    """The directory "vms", in sync from node a to node b, with witness w."""
    return cluster.standard_pair()


@pytest.fixture
def single(cluster):
    """Node a, which serves the unpaired directory "vms"."""
    node = cluster.node("a")
    node.create("vms")
    return node

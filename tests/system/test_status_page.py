"""The status page, in a browser."""

import copy
import json
import re

import pytest

from harness import KIB, MIB
from harness.files import write_random
from monitoring import (PORT, get, hold_in_resync, keep_writing, lose_quorum, monitored_node,
                        monitored_pair)
from monitoring.browser import browser

MARKUP = "<img src=x onerror=alert(1)>&amp;'\""


def check_healthy(page, pair):
    page.wait_text("#verdict", "Your data is safe")
    assert page.driver.title.endswith("Your data is safe · a")
    this, peer, witness = page.texts(".member.ok")
    assert pair.a.address in this and "primary, serving" in this
    assert pair.b.address in peer and "secondary, current" in peer
    assert pair.witness.address in witness
    assert page.text("#problems") == "" and not page.texts("progress")

    writer = keep_writing(pair.cluster, pair.path / "file")
    assert page.texts(".legend dt") == ["Total", "Queue", "Local log", "Network", "Remote log"]
    pair.cluster.wait_until(
        lambda: all(re.fullmatch(r"[\d.]+ [µm]?s", value) for value in page.texts(".legend dd"))
        and len(page.texts("svg path[d*=L]")) == 5, "five lines in the chart", interval=0.2)
    writer.kill()
    loaded = page.run("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert {url.split("/")[2] for url in loaded} == {f"{pair.a.host.ipv4}:{PORT}"}


def check_usage(page, pair):
    (pair.path / MARKUP).mkdir()
    pair.a.ctl("limit", "vms", MARKUP, "iops=30", "rate=2MiB")
    writer = keep_writing(pair.cluster, pair.path / MARKUP / "disk")
    page.wait_text("#load", "30 ops/s, 2.0 MiB/s")
    assert MARKUP in page.texts("#load td") and "this node's mount" in page.texts("#load td")
    page.wait_text("#events", f"{MARKUP} is limited to 30 operations")
    assert not page.texts("img")
    writer.kill()

    pair.set("quota=20MiB")
    write_random(pair.path / "filler", 18 * MIB + 512 * KIB)
    page.wait_text("#space .gauge", "nearly full")
    assert re.match(r"18.5 MiB used · 1.5 MiB free · quota 20.0 MiB", page.text("#space .gauge"))
    page.wait_text("#space .heading", "Up 18.")
    assert "with a warning" in page.text("#verdict")
    assert page.texts("#problems code") == ["replicactl set vms quota=SIZE"]
    pair.a.ctl("snapshot", "vms", "create", "nightly")
    (pair.path / "filler").unlink()
    page.wait_text("#snapshots tbody", "18.5 MiB")
    assert page.texts("#snapshots td")[:2] == ["nightly", "/"]
    pair.a.ctl("snapshot", "vms", "delete", "nightly")
    pair.set("quota=none")


def check_resyncing(page, pair):
    hold_in_resync(pair)
    page.wait_text(".progress", "of 8.")
    assert re.match(r"Resync \d+%", page.text(".progress"))
    assert "at risk" in page.text("#verdict")
    assert "secondary, behind" in page.text(".members")
    pair.set("resync-rate=none")
    pair.wait_protected()


def check_no_quorum(page, pair):
    lose_quorum(pair)
    page.wait_text("#problems", "the witness does not answer")
    assert "Action is needed" in page.text("#verdict")
    assert page.texts("#problems code") == ["replicactl promote vms --accept-data-loss"]
    page.wait_text(".witness.critical", "not reachable")
    assert "away for" in page.text(".member.away")


def check_many_directories_and_odd_text(page, status):
    """Names cannot really hold markup, but the page must not rely on that."""
    [troubled] = status["directories"]
    status["directories"] = [{**copy.deepcopy(troubled), "name": f"d{n}"} for n in range(50)]
    for directory in status["directories"][:30]:
        directory.update(health="ok", state="in-sync", problem=None, action=None)
    odd = status["directories"][49]
    odd.update(name=MARKUP + "x" * 64, mount=MARKUP, problem=MARKUP, action=f"replicactl {MARKUP}")
    odd["peer"].update(name=MARKUP, address=MARKUP)
    odd["witness"].update(address=MARKUP * 9, problem=MARKUP)
    odd["nfs_clients"] = [{"address": MARKUP, "connections": 4}]
    odd["load"] = {"span_ms": 5000, "vms": [], "clients": []}
    odd["snapshots"].update(count=12, largest=[
        {"name": MARKUP, "path": MARKUP * 9, "time": 0, "bytes": 3 * MIB}])
    status["node"] = MARKUP
    page.run("window.fetch = async () => new Response(arguments[0])", json.dumps(status))

    page.wait_text("#list", "50 directories")
    assert page.texts("#list b") == [odd["name"], *(f"d{n % 49}" for n in range(30, 79))]
    own, shared = page.texts(".problem")
    assert own.count(MARKUP) == 3 and "d37 and 11 more" in shared
    assert page.text("#pair").count(MARKUP) == 15
    assert page.texts("#load td") == [MARKUP, "idle", "–", "–", "–", "4"]
    assert page.text("#snapshots tbody").count(MARKUP) == 10
    assert page.texts("#snapshots code") == [f"replicactl snapshot {odd['name']} list"]
    assert not page.texts("img")
    for width in (1280, 500):
        page.driver.set_window_size(width, 1000)
        page.cluster.wait_until(
            lambda: page.run("return document.documentElement.scrollWidth <= innerWidth"),
            f"the page to fit {width} pixels")
    page.driver.find_element("css selector", "#list a[href='#d7']").click()
    page.wait_text("#pair h2", "d7")


@pytest.mark.time_limit(200)
def test_the_page_follows_a_pair_through_its_states(cluster):
    pair = monitored_pair(cluster)
    empty = monitored_node(cluster, "c")
    with browser(cluster, cluster.client) as page:
        page.open(pair.a)
        check_healthy(page, pair)
        check_usage(page, pair)
        check_resyncing(page, pair)
        check_no_quorum(page, pair)
        check_many_directories_and_odd_text(page, json.loads(get(pair.a, "/status.json").text))
        page.open(empty)
        page.wait_text("#verdict", "No directories yet")
        empty.create()
        page.wait_text("#pair code", "replicactl pair vms --peer")
        assert "One copy: it is not paired" in page.text("#verdict")
        assert page.errors() == []
        empty.stop()
        page.wait_text("#verdict", "It has stopped")
        assert "safe" not in page.driver.title and page.texts("#live.stale")


@pytest.mark.torture
def test_the_page_of_a_secondary_tells_of_a_frozen_daemon_and_recovers(cluster):
    """Such a daemon takes the connection and never replies."""
    pair = monitored_pair(cluster)
    with browser(cluster, cluster.client) as page:
        page.open(pair.b)
        page.wait_text("#verdict", "Your data is safe")
        assert "secondary, current" in page.texts(".member")[0]
        assert "Measured on the node that serves" in page.text("svg")
        pair.b.freeze()
        page.wait_text("#verdict", "No status came within")
        assert page.texts("#live.stale")
        pair.b.thaw()
        page.wait_text("#verdict", "Your data is safe")
        assert not page.texts("#live.stale")

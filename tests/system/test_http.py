"""--http-listen: the metrics, the alert rules, /health, and the server's limits."""

import contextlib
import json
import re
import socket
import time
from pathlib import Path

import pytest

from harness import KIB, MIB, REPOSITORY, DiskImage, run
from harness.files import write_random
from monitoring import (PORT, PROMTOOL, get, hold_in_resync, lose_quorum, monitored_node,
                        monitored_pair, samples)

RULES = REPOSITORY / "dist/prometheus/replicafs-alerts.yml"
CONNECTIONS_PER_CLIENT = 32


def wait_health(node, text, path="/health"):
    """Returns the codes of the plain check, of in-sync and of serving."""
    node.cluster.wait_until(lambda: text in get(node, path).text, f"{path} to say {text!r}")
    return [get(node, path + query).code for query in ("", "?for=in-sync", "?for=serving")]


def check_counters(pair):
    before, began = samples(pair.a), time.monotonic()
    write_random(pair.path / "file", 512 * KIB)
    pair.verify()
    took, counters = time.monotonic() - began, pair.a.status()["counters"]
    pair.cluster.wait_until(lambda: f'changes_total{{directory="vms"}} {counters["changes"]}\n'
                            in get(pair.a, "/metrics").text, "the metrics to follow")
    after = samples(pair.a)
    assert after["written_bytes_total"] - before["written_bytes_total"] == 512 * KIB
    assert 0 < after["change_seconds_total"] - before["change_seconds_total"] < 128 * took
    for stage in ("queue", "local_log", "network", "remote_log"):
        assert after[f'change_stage_seconds_total{{stage="{stage}"}}'] == pytest.approx(
            counters[f"{stage}_us"] / 1e6)
    assert 0 < after["space_free_bytes"] < after["space_size_bytes"]
    assert 0 <= after["log_used_ratio"] <= 1
    assert abs(after["last_verify_timestamp_seconds"] - time.time()) < 120
    return after


def check_rules_against(series):
    """Each metric, and each value of a label, that a rule or the manual names must exist."""
    names = {name.split("{")[0] for name in series}
    selectors = re.findall(r'replicafs_(\w+)(?:\{(\w+)=~?"(.*?)"\})?', RULES.read_text())
    assert len(selectors) > 10
    for name, label, values in selectors:
        assert name in names
        for value in values.split("|") if label else []:
            assert f'{name}{{{label}="{value}"}}' in series
    manual = (REPOSITORY / "docs/reference/metrics.md").read_text()
    assert [name for name in names if not re.search(rf"`{name}\b", manual)] == []


def test_metrics_and_health_follow_a_pair_through_its_states(cluster):
    pair = monitored_pair(cluster)
    a, b = pair.nodes
    assert wait_health(a, "vms: ok") == [200, 200, 200]
    assert wait_health(b, "vms: ok") == [200, 200, 503]
    healthy = check_counters(pair)
    assert {"serving": 1, 'role{role="primary"}': 1, 'role{role="secondary"}': 0,
            'state{state="in-sync"}': 1, 'health{health="ok"}': 1, "peer_connected": 1,
            "witness_reachable": 1, "automatic_failover": 1, "directories": 1,
            f'pair_info{{peer="b",peer_address="{b.address}",witness="{pair.witness.address}"}}': 1,
            }.items() <= healthy.items()
    assert "resync_done_bytes" not in healthy

    hold_in_resync(pair)
    assert wait_health(a, "until the resync ends") == [200, 503, 200]
    assert wait_health(b, "until the resync ends") == [200, 503, 503]
    resyncing = samples(a)
    assert 0 < resyncing["resync_done_bytes"] < 8 * MIB <= resyncing["resync_size_bytes"]
    pair.set("resync-rate=none")
    pair.wait_protected()

    lose_quorum(pair)
    assert wait_health(a, "no quorum") == [503, 503, 503]
    assert wait_health(b, "vms: at-risk") == [200, 503, 200]
    lost = samples(a)
    assert {"serving": 0, 'state{state="no-quorum"}': 1, 'state{state="in-sync"}': 0,
            'health{health="critical"}': 1, "peer_connected": 0}.items() <= lost.items()
    check_rules_against({*healthy, *resyncing, *lost})


def test_health_is_a_warning_with_two_copies_and_critical_when_writes_wait(cluster):
    pair = monitored_pair(cluster)
    pair.set("peer-timeout=500ms", "strict=yes")
    pair.a.create("other")
    pair.witness.stop()
    assert wait_health(pair.a, "vms: warning", "/health/vms") == [200, 200, 200]
    assert wait_health(pair.a, "at-risk: 1 of 2 directories has only one") == [200, 503, 200]
    pair.witness.start()
    pair.wait_in_sync()
    pair.b.stop()
    assert wait_health(pair.a, "vms: critical: Writes wait") == [503, 503, 200]
    assert wait_health(pair.a, "not paired", "/health/other") == [200, 503, 200]


def test_the_alert_rules_fire_when_they_should():
    run(PROMTOOL, "check", "rules", RULES)
    cases = Path(__file__).parent / "monitoring/alerts_test.yml"
    run(PROMTOOL, "test", "rules", cases)
    assert (set(re.findall(r"- alert: (\w+)", RULES.read_text()))
            == set(re.findall(r'alertname="(\w+)"', cases.read_text())))


def test_odd_text_stays_inside_its_label(cluster):
    pair = cluster.pair(monitored_node(cluster, "a"), cluster.node("b"))
    witness = 'etcd://127.0.0.1:1?prefix=/a"}\\n,é<b>'
    pair.set(f"witness={witness}")
    cluster.wait_until(lambda: "etcd" in get(pair.a, "/metrics").text, "the metrics to follow")
    [info] = [name for name in samples(pair.a) if name.startswith("pair_info")]
    assert info.endswith(r',witness="etcd://127.0.0.1:1?prefix=/a\"}\\n,é<b>"}')
    [directory] = json.loads(get(pair.a, "/status.json").text)["directories"]
    assert directory["witness"]["address"] == witness
    pair.forget()


def test_the_server_is_off_by_default_and_refuses_what_it_does_not_do(cluster):
    node = cluster.node("a")
    assert len(node.host.run("ss", "-Hltn").stdout.splitlines()) == 1
    node.stop()
    refusal = node.host.run(*node.command(), "--http-listen", node.address, code=1).stderr
    assert "--http-listen" in refusal and "in use" in refusal
    assert "http-listen" in node.host.run(*node.command(), "--http-listen", "a:b", code=2).stderr
    (node.folder / "conf").write_text(f"HTTP_listen = {node.host.ipv4}:{PORT}\n")
    node.flags = ["--config", node.folder / "conf"]
    node.start()

    assert wait_health(node, "no directories") == [200, 503, 503]
    assert samples(node)["directories"] == 0
    head = get(node, "/", "HEAD")
    assert (head.code, head.text) == (200, "")
    assert "default-src 'none'" in head.headers["Content-Security-Policy"]
    for method in ("POST", "PUT", "DELETE"):
        refused = get(node, "/status.json", method)
        assert (refused.code, refused.headers["Allow"]) == (405, "GET, HEAD")
    for path, code in [("/metricsx", 404), ("/../format", 404), ("/health/%3Cb%3E", 404),
                       ("/health?for=sync", 400), ("/health?for", 400), ("/health?in-sync", 400)]:
        refused = get(node, path)
        assert refused.code == code and "<b>" not in refused.text, path
    with contextlib.suppress(ConnectionError):
        assert get(node, "/" + "x" * 100 * KIB).code in (414, 431)
    assert get(node, "/health").code == 200


def is_open(connection):
    """Sends one more byte of a header."""
    try:
        connection.send(b"x")
        return connection.recv(1, socket.MSG_DONTWAIT) != b""
    except BlockingIOError:
        return True
    except ConnectionError:
        return False


@pytest.fixture
def begin_request(cluster):
    """Gives a function that opens a connection and never finishes its request."""
    with contextlib.ExitStack() as stack:
        def begin(node):
            with cluster.client.entered():
                made = stack.enter_context(socket.create_connection((node.host.ipv4, PORT)))
            with contextlib.suppress(ConnectionError):
                made.send(b"GET /metrics HTTP/1.1\r\nSlow: ")
            return made
        yield begin


def test_slow_clients_are_bounded_and_hold_up_nothing(cluster, begin_request):
    node = monitored_node(cluster, "a")
    slow = [begin_request(node) for _ in range(CONNECTIONS_PER_CLIENT)]
    extra = begin_request(node)
    cluster.wait_until(lambda: not is_open(extra), "one too many to be turned away")
    assert get(node, "/health", client=node.host).code == 200
    assert all(map(is_open, slow))
    node.stop()


@pytest.mark.torture
def test_clients_that_keep_trickling_are_cut_off_and_their_places_freed(cluster, begin_request):
    node = monitored_node(cluster, "a")
    descriptors = Path(f"/proc/{node.process.pid}/fd")
    before = len(list(descriptors.iterdir()))
    slow = [begin_request(node) for _ in range(CONNECTIONS_PER_CLIENT)]
    assert get(node, "/health", client=node.host).code == 200 and all(map(is_open, slow))
    cluster.wait_until(lambda: not any([is_open(each) for each in slow]),
                       "the slow clients to be cut off", interval=0.5)
    cluster.wait_until(lambda: len(list(descriptors.iterdir())) <= before, "all to be closed")
    for _ in range(10 * CONNECTIONS_PER_CLIENT):
        assert get(node, "/health").code == 200


def test_directories_that_hang_delay_one_request_only(cluster):
    node = monitored_node(cluster, "a", disk=DiskImage(size=256 * MIB))
    hung = ["one", "two"]
    for name in [*hung, "idle"]:
        node.create(name)
    node.disk.hang()
    setters = [cluster.spawn(*node.ctl_command("set", name, "peer-timeout=3s")) for name in hung]
    for name in hung:
        assert wait_health(node, "does not answer", f"/health/{name}") == [503, 503, 503]
    assert wait_health(node, "not paired", "/health/idle") == [200, 503, 200]
    assert samples(node)['responding{directory="one"}'] == 0

    def seconds_for_status():
        began = time.monotonic()
        assert not node.status("one")["responding"]
        return time.monotonic() - began
    cluster.wait_until(lambda: seconds_for_status() < 3, "a status that does not wait again")
    node.disk.unhang()
    assert [setter.wait(60) for setter in setters] == [0, 0]
    assert wait_health(node, "at-risk: All 3 directories") == [200, 503, 200]

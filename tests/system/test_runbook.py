"""Procedures of docs/guide/runbook.md that no other test walks through."""


def test_with_no_witness_a_restarted_primary_is_promoted_before_its_peer_is_rebuilt(cluster):
    a, b = cluster.node("a"), cluster.node("b")
    pair = cluster.pair(a, b)
    (pair.path / "file").write_text("kept")
    pair.stop_secondary()
    a.stop()
    (b.state / "dirs/vms/meta").write_bytes(b"")
    a.start(), b.start()
    b.wait_status("vms", state="failed")
    cluster.wait_until(lambda: "its copy has failed" in (a.status("vms")["problem"] or ""),
                       "a to hear of the failed copy")
    assert "there is no witness to ask" in a.status("vms")["problem"]
    assert "does not serve" in b.ctl("resync", "vms", "--full", code=3).stderr
    a.ctl("promote", "vms", code=3)

    a.ctl("promote", "vms", "--accept-data-loss")
    b.ctl("resync", "vms", "--full")
    pair.wait_in_sync()
    assert (pair.path / "file").read_text() == "kept"


def test_a_node_that_still_runs_is_replaced_by_stopping_it(cluster, pair):
    (pair.path / "file").write_text("kept")
    pair.a.stop()
    pair.forget()
    new = cluster.node("c")
    pair.b.ctl("pair", "vms", "--peer", new.address)
    new.wait_status("vms", state="in-sync", automatic_failover=True)

    pair.a.start()
    cluster.wait_until(
        lambda: "paired with another copy" in (pair.a.status("vms")["problem"] or ""),
        "the old node to be turned away")
    assert not pair.a.mounted()
    pair.a.ctl("destroy", "vms", "--replaced", "--delete-all-data")
    pair.b.power_cut()
    assert (new.wait_serving() / "file").read_text() == "kept"

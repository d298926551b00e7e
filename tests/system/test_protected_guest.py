"""replica-ft with real QEMUs. docs/guide/fault-tolerance.md says what must hold."""

import os
import random
import signal
import time

import pytest

from harness import BIN, DiskImage, holds_for, run
from protected_guest import Client, ProtectedGuest

KILLS = int(os.environ.get("FT_KILLS", 20))
BLOCK_PORT = """add table inet ft
add chain inet ft in { type filter hook input priority 0; }
add rule inet ft in tcp dport 7410 drop
"""


def talking_guest(pair, **options):
    with ProtectedGuest(pair, **options) as guest:
        guest.start()
        guest.client = Client(guest)
        guest.client.wait_for_records()
        guest.wait_protected()
        return guest


@pytest.mark.time_limit(900)
def test_a_guest_and_its_connection_survive_the_death_of_its_host(cluster):
    # In memory and patient, so that a busy machine never parts the pair before the power is cut.
    pair = cluster.standard_pair(disk=DiskImage("ext4"))
    pair.set("peer-timeout=10s")
    with talking_guest(pair) as guest:
        client, first = guest.client, guest.wait_protected()
        second = guest.other(first)

        # One answer may have been released already. No other leaves while the shadow cannot follow.
        second.signal_qemu(signal.SIGSTOP)
        most = client.acknowledged + 2
        holds_for(1, lambda: client.acknowledged <= most, "the guest's answers are held back")
        second.signal_qemu(signal.SIGCONT)
        client.wait_for_records()

        shown = run(BIN / "replica-ft", "status", "vms", "--state", first.node.state, code=None)
        assert "This node runs the guest" in shown.stdout
        assert guest.wait_protected() is first and first.status()["checkpoints"] >= 20
        first.power_cut()
        client.wait_for_records()
        shown = run(BIN / "replica-ft", "status", "vms", "--state", second.node.state, code=3)
        assert "NOT protected" in shown.stdout and "This node runs the guest" in shown.stdout

        first.power_on()
        assert guest.wait_protected() is second
        client.wait_for_records()
        guest.finish(client)
        assert first.wait_exit() == 0


@pytest.mark.time_limit(600)
def test_a_guest_that_could_not_be_protected_is_refused_with_the_reason(pair):
    guest = ProtectedGuest(pair)
    runner = guest.runners[0]

    def refusal(code, flags=(), extra=(), qemu=None):
        return run(*runner.command(flags, qemu or [*guest.qemu, *extra]), code=code,
                   cwd=runner.folder, timeout=500).stderr

    assert "use --bridge" in refusal(2, extra=["-nic", "user"])
    assert "unicast" in refusal(2, ["--mac", "01:00:00:00:00:01"])
    assert "directory's root" in refusal(2, ["--disk", "../disk.raw"])
    assert "no bridge 'none'" in refusal(1, ["--bridge", "none"])
    assert "not a bridge" in refusal(1, ["--bridge", "eth0"])
    assert "cannot run /no/qemu" in refusal(3, qemu=["/no/qemu"])
    assert "QEMU did not start" in refusal(3, extra=["-no-such-option"])
    assert "must end with exec" in refusal(3, qemu=["sh", "-c", '"$@"; :', "sh", *guest.qemu])
    assert "fails a trial checkpoint" in refusal(3, extra=["-device", "nvme,serial=unmigratable"])
    assert "no checkpoint covers" in refusal(
        3, extra=["-drive", f"file={guest.folder}/disk.raw,format=raw,if=virtio"])
    (pair.path / "other").touch()
    assert "holds 'other'" in refusal(3)
    run("qemu-img", "create", "-f", "qcow2", pair.path / "other", "1M")
    assert "is a qcow2 image" in refusal(3, ["--disk", "disk.raw,other"])
    (pair.path / ".replica-ft").write_text("replica-ft 2 to come\n")
    assert "newer format" in refusal(3)
    debian_12 = ["qemu-system-x86_64", "-accel", "tcg", "-nodefaults", "-display", "none"]
    guest.flags = ["--timeout", "2m"]
    assert "this is QEMU 7.2" in refusal(3, qemu=debian_12)
    assert "use -m 131080k" in refusal(3, ["--any-qemu"], qemu=[*debian_12, "-m", "128M"])
    assert "no replica-ft answers" in run(BIN / "replica-ft", "status", "vms", "--state",
                                          pair.a.state, code=1).stderr


@pytest.mark.torture
@pytest.mark.time_limit(3600)
def test_either_host_dies_again_and_again(cluster):
    seed = int(os.environ.get("FT_SEED", random.randrange(1 << 32)))
    print(f"FT_SEED={seed}")
    chance = random.Random(seed)
    # Whether the guest's host dies or the shadow's, and whether in a checkpoint.
    kills = [(number % 5 < 3, number % 2 == 0) for number in range(KILLS)]
    chance.shuffle(kills)
    with talking_guest(cluster.standard_pair(disk=DiskImage("ext4"))) as guest:
        for kills_guest, in_checkpoint in kills:
            time.sleep(chance.uniform(0, 1))
            running = guest.wait_protected()
            victim = running if kills_guest else guest.other(running)
            if in_checkpoint:
                pause = running.status()["pause_ms"] / 1000
                victim.power_cut(guest.in_checkpoint(running, chance.uniform(0, pause)))
            else:
                victim.power_cut()
            guest.client.wait_for_records()
            victim.power_on()
            assert guest.wait_protected() is guest.other(victim)
            guest.client.wait_for_records()
        guest.finish(guest.client)
        print(f"{guest.client.acknowledged} records; {guest.cuts_in_checkpoints} cuts were seen to "
              f"fall in a checkpoint; the longest wait was {guest.client.longest_wait:.1f} s")
        assert guest.cuts_in_checkpoints >= KILLS // 10


# Each of these returns whether the guest should have moved.

def snapshot_is_taken(guest, running, shadow):
    running.node.ctl("snapshot", "vms", "create", "kept")
    return False


def qemu_dies(guest, running, shadow):
    running.signal_qemu(signal.SIGKILL)
    return True


def qemu_hangs(guest, running, shadow):
    running.signal_qemu(signal.SIGSTOP)
    return True


def shadow_dies(guest, running, shadow):
    shadow.signal_qemu(signal.SIGKILL)
    return False


def shadow_hangs(guest, running, shadow):
    shadow.signal_qemu(signal.SIGSTOP)
    return False


def replica_ft_dies(guest, running, shadow):
    running.kill()
    running.start()
    return True


def replica_ft_is_stopped(guest, running, shadow):
    running.process.terminate()
    assert running.wait_exit() == 0
    running.start()
    return True


def replicad_dies(guest, running, shadow):
    running.node.kill()
    guest.client.wait_for_records()
    running.node.start()
    return True


def operator_switches_over(guest, running, shadow):
    running.node.ctl("switchover", "vms")
    return True


def link_is_cut(guest, running, shadow):
    guest.cluster.network.cut(running.node, shadow.node)
    guest.client.wait_for_records()
    guest.cluster.network.heal()
    return False


def only_the_clients_reach_the_guests_host(guest, running, shadow):
    for other in (shadow.node, guest.pair.witness):
        guest.cluster.network.cut_one_way(running.node, other)
    guest.client.wait_for_records()
    guest.cluster.network.heal()
    return True


@pytest.mark.torture
@pytest.mark.time_limit(1800)
def test_the_guest_survives_the_loss_of_each_other_part(pair):
    with talking_guest(pair, timeout="5s") as guest:
        for fault in (snapshot_is_taken, qemu_dies, shadow_dies, qemu_hangs, shadow_hangs,
                      replica_ft_dies, replica_ft_is_stopped, replicad_dies, operator_switches_over,
                      link_is_cut, only_the_clients_reach_the_guests_host):
            running = guest.wait_protected()
            shadow = guest.other(running)
            print(fault.__name__)
            moves = fault(guest, running, shadow)
            guest.client.wait_for_records()
            assert guest.wait_protected() is (shadow if moves else running)
            guest.client.wait_for_records()
        assert (pair.path / ".snapshot/kept/disk.raw").exists()
        guest.finish(guest.client)


def leave_the_shadow_behind(guest, running, shadow):
    shadow.node.host.run("nft", "-f", "-", input=BLOCK_PORT)
    guest.client.wait_for_records(50)
    assert not running.status()["protected"]
    running.power_cut()
    return "the guest has gone on without it"


def move_the_view_beneath_it(guest, running, shadow):
    running.process.send_signal(signal.SIGSTOP)
    guest.wait_until(lambda: shadow.status()["checkpoints_per_second"] == 0, "the last checkpoint")
    shadow.node.ctl("checkpoint", "vms")
    running.node.power_cut()
    running.kill()
    return "the standby view has been moved"


@pytest.mark.torture
@pytest.mark.time_limit(900)
@pytest.mark.parametrize("spoil", [leave_the_shadow_behind, move_the_view_beneath_it])
def test_a_stale_shadow_never_continues_and_the_guest_boots_with_all_its_records(pair, spoil):
    with talking_guest(pair, timeout="5s") as guest:
        running = guest.wait_protected()
        shadow = guest.other(running)
        reason = spoil(guest, running, shadow)
        guest.wait_until(lambda: "listening" in shadow.log(), "the guest to boot again")
        assert reason in shadow.log() and "continues as the guest" not in shadow.log()
        with guest.connect() as connection:
            connection.sendall(b"next\n")
            assert int(connection.recv(32)) >= guest.client.acknowledged


@pytest.mark.torture
@pytest.mark.time_limit(900)
def test_an_unprotected_guest_falls_silent_before_another_boots(cluster, pair):
    with ProtectedGuest(pair) as guest:
        first, second = guest.runners
        pair.b.host.run("nft", "-f", "-", input=BLOCK_PORT)
        for runner in guest.runners:
            runner.start()

        def answers():
            return cluster.client.run("busybox", "ping", "-c", "1", "-W", "1", guest.ADDRESS,
                                      code=None).returncode == 0
        guest.wait_until(answers, "the guest to answer")
        second.process.send_signal(signal.SIGSTOP)
        cluster.network.cut_links([(pair.a, pair.b), (pair.a, pair.witness)])
        pair.b.wait_serving()
        time.sleep(1.25)  # as long as the new primary waits before a boot
        holds_for(3, lambda: not answers(), "the first guest is silent")
        assert first.status()["role"] == "guest"
        second.process.send_signal(signal.SIGCONT)
        guest.wait_until(answers, "the second guest to answer")
        cluster.network.heal()
        guest.wait_until(lambda: first.status()["role"] == "none", "the first guest to be ended")

"""docs/guide/quickstart.md exactly as written, under systemd, and the life of what it installs."""

import json

import pytest

from harness import wait_until
from machines import Site
from machines.quickstart import steps
from protected_guest.rig import build_shim

PACKAGES, SOURCE = "From packages", "Or from source"
WAIT_IN_SYNC = "replicactl wait vms --for in-sync --timeout 60"
COMPILING = [pytest.mark.torture, pytest.mark.time_limit(1800)]


@pytest.fixture
def site(cluster):
    made = Site(cluster)
    try:
        made.start()
        yield made
    finally:
        made.close()


def status(machine):
    return json.loads(machine.output("replicactl status vms --json"))["directories"][0]


def quick_start(site, left_out):
    blocks = steps(left_out)
    installing = len(blocks) - len(steps(PACKAGES, SOURCE))
    site.follow(blocks[:installing])
    for machine in site.machines.values():
        machine.run("umount replicafs")  # what is installed must not need the checkout
    outputs = site.follow(blocks[installing:])
    assert "before the failover\nafter the failover\n" in outputs
    assert status(site.b)["serving"] and not status(site.a)["serving"]
    wait_until(lambda: status(site.a)["automatic_failover"], "protection")
    # A shell sees the mount, so the unit has no mount namespace.
    assert site.b.output("cat /srv/replicafs/vms/hello").endswith("after the failover")
    assert site.w.output("ps -o user:20= -C replica-witness") == "replica-witness"


def survive_a_power_cut(site):
    site.client.run("head -c 3M /dev/urandom >/mnt/expected; cp /mnt/expected /mnt/vms/image")
    site.b.power_cut()
    site.client.run("dd if=/mnt/vms/image iflag=direct bs=1M | cmp - /mnt/expected")
    site.b.power_on()
    site.b.wait_booted()
    site.b.run(WAIT_IN_SYNC)


def rotate_the_key(site):
    """As docs/guide/security.md says, which leaves each key file a new one that root owns."""
    new = site.a.output("replicactl keygen new.key >/dev/null; cat new.key")
    derived = site.w.output(f"replica-witness keygen --witness-from <(echo {new}) new.key >&2\n"
                            "cat new.key")
    for kept in ("cat", "true"):
        for machine, unit, name, line in ((site.a, "replicad", "cluster.key", new),
                                          (site.b, "replicad", "cluster.key", new),
                                          (site.w, "replica-witness", "witness.key", derived)):
            machine.run(f"cd /etc/replicafs; umask 077; ({kept} {name}; echo {line}) >next\n"
                        f"mv next {name}; systemctl reload {unit}")


def restart_one_at_a_time(site):
    """The new connections need the keys that each daemon has now."""
    site.a.run("echo 'http-listen = 127.0.0.1:7402' >>/etc/replicafs/replicad.conf\n"
               f"{WAIT_IN_SYNC}; systemctl restart replicad; {WAIT_IN_SYNC}")
    assert "replicafs_" in site.a.output("busybox wget -qO- http://127.0.0.1:7402/metrics")
    site.b.run("replicactl wait vms --for serving --timeout 60")
    site.b.run("systemctl stop replicad")
    assert site.b.output("systemctl show --value --property=Result replicad") == "success"
    site.b.run(f"systemctl start replicad; {WAIT_IN_SYNC}")
    wait_until(lambda: status(site.a)["automatic_failover"], "protection")
    site.client.run("echo restarted >>/mnt/vms/hello")


def upgrade_the_packages(site):
    """That leaves a node that serves alone, and restarts the witness."""
    node, witness = site.a.main_process("replicad"), site.w.main_process("replica-witness")
    package = next(site.source.glob("build/replicafs_*.deb"))
    (site.a.root / "root" / package.name).write_bytes(package.read_bytes())
    site.a.run("echo 'name = edited' >>/etc/replicafs/replicad.conf")
    assert "old version until you restart" in site.a.output("dpkg --install replicafs_*.deb")
    site.w.run("dpkg --install replicafs-witness_*.deb")
    assert site.a.main_process("replicad") == node and status(site.a)["serving"]
    assert site.w.main_process("replica-witness") not in (0, witness)
    site.a.run("grep edited /etc/replicafs/replicad.conf; systemctl is-enabled replicad")


def purge_the_packages(site):
    """That hands over, and keeps the data and the key."""
    site.a.run(WAIT_IN_SYNC)
    assert "are kept" in site.a.output("dpkg --purge replicafs")
    site.a.run("pgrep replicad", code=1)
    assert not site.a.output("find /etc -name 'replicad.*'")
    site.client.run("echo purged >>/mnt/vms/hello")
    site.a.run("test -s /etc/replicafs/cluster.key; dpkg --install replicafs_*.deb\n"
               "replicactl export vms kept; grep 'after the failover' kept/hello")
    site.w.run("dpkg --purge replicafs-witness; test -s /var/lib/replicafs-witness/format")
    site.w.run("pgrep replica-witness", code=1)


def import_and_export(site):
    """The unit's limits leave both whole, and io_uring in use."""
    site.a.run("""mkdir -m 700 tree; mknod tree/disk b 8 0; mknod tree/port c 4 64
        cp /bin/true tree/program; chown -R 7:8 tree; chmod 6750 tree/program
        python3 -c 'import os; os.setxattr("tree/program", "security.capability",
                                           bytes([1, 0, 0, 2, 0, 32] + 14 * [0]))'
        replicactl create odd --from tree; replicactl export odd back
        python3 -c 'import os; os.getxattr("back/program", "security.capability")'""")
    listing = "stat -c '%n %A %u:%g %t:%T' *"
    assert site.a.output(f"cd back; {listing}") == site.a.output(f"cd tree; {listing}")
    node = site.a.main_process("replicad")
    assert "io_uring" in site.a.output(f"ls -l /proc/{node}/fd")


def crash(site):
    """systemd starts it again, over the dead mounts."""
    site.a.run("systemctl kill --signal=KILL replicad")
    site.client.run("echo crashed >>/mnt/vms/hello")
    site.a.run("until replicactl wait odd --for serving; do sleep 0.2; done\n"
               "test -b /srv/replicafs/odd/disk")


def operate(site):
    """It begins with b serving, and ends with a."""
    survive_a_power_cut(site)
    import_and_export(site)
    crash(site)
    rotate_the_key(site)
    restart_one_at_a_time(site)


@pytest.mark.parametrize("compiled", [
    pytest.param(False, id="prebuilt", marks=pytest.mark.time_limit(400)),
    pytest.param(True, id="compiled", marks=COMPILING)])
def test_from_packages(site, compiled):
    if not compiled:
        site.skip_compiling()
    quick_start(site, left_out=SOURCE)
    site.w.run("command -v replicactl", code=1)
    operate(site)
    upgrade_the_packages(site)
    purge_the_packages(site)


@pytest.mark.torture
@pytest.mark.time_limit(1800)
def test_from_source(site):
    site.w.run("cp -a replicafs/. /home")
    quick_start(site, left_out=PACKAGES)
    operate(site)
    assert "is running" in site.w.run("make -C /home uninstall", code=2).stderr


@pytest.mark.torture
@pytest.mark.time_limit(900)
def test_a_guest_runs_as_a_service_and_moves_when_its_package_is_removed(site):
    site.skip_compiling()
    quick_start(site, left_out=SOURCE)
    package = next(site.source.glob("build/replicafs-ft_*.deb"))
    site.b.run("replicactl create db\n"
               "replicactl pair db --peer 192.0.2.1 --witness 192.0.2.3:7401\n"
               "truncate -s 1M /srv/replicafs/db/db.raw")
    for machine in (site.b, site.a):
        (machine.root / "root" / package.name).write_bytes(package.read_bytes())
        build_shim(machine.root / "root")
        machine.run("""dpkg --install replicafs-ft_*.deb; ip link add br0 up type bridge
            mkdir /dev/net; mknod /dev/net/tun c 10 200
            mkdir /etc/replicafs/ft; printf '%s\\n' >/etc/replicafs/ft/db.conf \\
            'OPTIONS=--disk db.raw --bridge br0 --mac 52:54:00:12:34:56 --timeout 2m --any-qemu' \\
            'QEMU=qemu-system-x86_64 -accel tcg -m 32776k -display none' LD_PRELOAD=/root/shim.so
            systemctl enable --now replica-ft@db""")
    wait_until(lambda: site.b.run("replica-ft status db", code=None).returncode == 0,
               "the guest to be protected", 300)
    site.b.run("dpkg --remove replicafs-ft; ! systemctl is-active replica-ft@db")
    wait_until(lambda: "continues as the guest" in site.a.output("journalctl -u replica-ft@db"),
               "the shadow to continue")

"""What is measured: replicafs in its variants, and its peers from Debian's packages."""

import os
import subprocess
from pathlib import Path

from harness import MIB, run
from harness.release import RELEASE
from harness.sandbox import mounts_under

PRODUCT, RELEASED = "replicafs", "replicafs 0.1.0"
LOCAL, GLUSTER = "two local copies", "GlusterFS"
LOG_BYTES = 256 * MIB  # replicad's default
FUSE_EXAMPLES = Path("/usr/share/doc/libfuse3-dev/examples")

GANESHA_CONFIG = """
NFS_CORE_PARAM {{ Protocols = 3, 4; Enable_NLM = false; Enable_RQUOTA = false; }}
NFSV4 {{ Graceless = true; RecoveryRoot = "{state}"; }}
EXPORT {{
    Export_Id = 1; Path = "{folder}"; Pseudo = /vms; Protocols = 3, 4;
    Access_Type = RW; Squash = No_Root_Squash; FSAL {{ Name = VFS; }}
}}
"""


def new_node(cluster, log_in_ram=False, flags=(), log_size=None, released=False, disk=None):
    """A node with default settings."""
    name = f"n{len(cluster.daemons)}"
    if log_in_ram:
        (cluster.memory / name).mkdir()
        flags = [*flags, "--nvlog", cluster.memory / name]
    node = cluster.node(name, start=False, log_size=log_size, flags=flags, disk=disk)
    if released:
        node.PROGRAM = RELEASE / node.PROGRAM
    return node.start()


def new_witness(cluster):
    return cluster.witness(f"w{len(cluster.daemons)}")


def new_pair(cluster, **options):
    return cluster.pair(new_node(cluster, **options), new_node(cluster, **options),
                        new_witness(cluster))


def _service(cluster, host, private_folders, script):
    """Runs a shell script that may leave daemons, with empty folders in place of the system's.

    Returns a function that makes a command line to run beside them."""
    binds = "".join(f"mount --bind {cluster.scratch('private')} {folder}; "
                    for folder in ["/run", *private_folders])
    process = cluster.spawn(*host.command("unshare", "-pf", "--mount-proc", "--kill-child",
                                          "sh", "-ec", f"{binds} echo; {script}"),
                            stdout=subprocess.PIPE)
    assert process.stdout.readline(), f"cannot start {script}"
    return lambda *argv: ["nsenter", "-t", process.pid, "-m", "-n",
                          f"--pid=/proc/{process.pid}/ns/pid_for_children", *argv]


def _wait_mounted(cluster, path):
    cluster.wait_until(lambda: mounts_under(path), f"a mount on {path}")
    return path


def gluster(cluster):
    """Returns a FUSE mount of a `replica 3 arbiter 1` volume, tuned for VM images."""
    host = cluster.network.host("gluster")
    tuning = Path("/var/lib/glusterd/groups/virt").read_text().replace("=", " ").split()
    beside = _service(cluster, host, ["/var/lib/glusterd", "/var/log/glusterfs"], "glusterd -N")

    def volume(*words, **options):
        return run(*beside("gluster", "--mode=script", "volume", *words), **options)
    cluster.wait_until(lambda: volume("list", code=None).returncode == 0, "glusterd")
    bricks = [f"{host.ipv4}:{cluster.scratch('brick')}" for _ in range(3)]
    volume("create", "vms", "replica", 3, "arbiter", 1, *bricks, "force")
    volume("set", "vms", *tuning)
    volume("start", "vms")
    path = cluster.scratch("gluster")
    cluster.spawn(*host.command("glusterfs", "-N", f"--volfile-server={host.ipv4}",
                                "--volfile-id=vms", f"--log-file={path}.log", path))
    _wait_mounted(cluster, path)
    cluster.wait_until(lambda: run("touch", path, code=None).returncode == 0, "the bricks")
    return path


def ganesha(cluster, folder, file_name):
    """Exports a local folder, and returns the URL of a file in it. Over NFS 4 it is /vms."""
    host, state = cluster.network.host("ganesha"), cluster.scratch("ganesha")
    (state / "config").write_text(GANESHA_CONFIG.format(folder=folder, state=state))
    (state / "log").touch()
    _service(cluster, host, [], "mkdir /run/rpcbind; rpcbind; "
             f"ganesha.nfsd -F -f {state}/config -L {state}/log -p {state}/pid")
    cluster.wait_until(lambda: "NFS SERVER INITIALIZED" in (state / "log").read_text(), "ganesha")
    return f"nfs://{host.ipv4}{folder}/{file_name}"


def passthrough(cluster, folder):
    """Mounts a local folder through libfuse's example, with every read reaching its daemon."""
    program, path = cluster.folder / "passthrough_ll", cluster.scratch("passthrough")
    run(os.environ.get("CC", "cc"), "-O2", FUSE_EXAMPLES / "passthrough_ll.c", "-o", program,
        *run("pkg-config", "--cflags", "--libs", "fuse3").stdout.split())
    cluster.spawn(program, "-f", "-o", f"source={folder},cache=never,timeout=1", path)
    return _wait_mounted(cluster, path)

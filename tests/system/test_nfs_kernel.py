"""The Linux kernel's client over NFSv3, with default options otherwise."""

import hashlib
import os

import pytest

from harness import MIB
from nfs_clients import CLUSTER_IP, Linux, datastore, exported_node, fail_over, switch_over

CHURN = """
exec python3 -u -c '
import itertools, os
for number in itertools.count():
    with open("new", "x") as file:
        file.write(str(number))
    os.rename("new", "renamed")
    os.link("renamed", "linked")
    os.mkdir("folder")
    os.unlink("renamed")
    os.rmdir("folder")
    with open("linked") as file:
        assert file.read() == str(number)
    os.unlink("linked")
    if os.path.exists("/run/report"):
        os.unlink("/run/report")
        print("going")
    if os.path.exists("/run/stop"):
        break
'"""

GANESHA = """
NFS_CORE_PARAM {{ Protocols = 4; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }}
NFSV4 {{ Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = "{folder}"; }}
EXPORT {{
    Export_Id = 1; Path = "{path}"; Pseudo = /vms; Access_Type = RW; Squash = none; SecType = sys;
    FSAL {{ Name = VFS; }}
}}
"""


def test_it_mounts_with_no_options_and_has_every_kind_of_file(cluster):
    node = exported_node(cluster)
    path, data = node.path(), os.urandom(3 * MIB + 1)
    (path / "data").write_bytes(data)
    (path / "many").mkdir()
    for number in range(300):
        (path / "many" / f"{number:0200}").touch()
    linux = Linux(cluster).mount(node.host.ipv4)
    assert "vers=3,rsize=1048576,wsize=1048576" in linux.run("cat /proc/mounts")

    assert linux.run("md5sum <data").split()[0] == hashlib.md5(data).hexdigest()
    assert linux.run("ls many").split() == sorted(os.listdir(path / "many"))
    linux.run("""
        cp data copy; ln copy link; ln -s 'to nowhere' symlink; mkfifo fifo; mknod device b 259 300
        chown 7:8 copy; chmod 4751 copy; touch -d @1234567890.5 copy; truncate -s 1T sparse
        mv many moved; rm -r moved; df .
        exec 3<data; rm data; cmp - copy <&3""")
    described = "stat -c '%N %F %i %h %u %g %a %s %t %T %.9Y' copy link symlink fifo device sparse"
    assert linux.run(described) == node.host.run("sh", "-c", described, cwd=path).stdout
    assert (path / "copy").read_bytes() == data
    cluster.wait_until(lambda: len(os.listdir(path)) == 6, "the open file to go")


@pytest.mark.time_limit(400)
def test_a_loop_of_namespace_changes_sees_no_error_in_ten_failovers(cluster):
    pair = datastore(cluster, settings=["peer-timeout=1s"])
    linux = Linux(cluster).mount(CLUSTER_IP)
    churn = linux.start(CHURN)

    def assert_going():
        linux.run("cd /run; touch report")
        assert churn.read_line() == "going"
    for _ in range(10):
        assert_going()
        fail_over(pair).start()
    for _ in range(2):
        assert_going()
        switch_over(pair)
    assert_going()
    linux.run("cd /run; touch stop")
    churn.wait()
    assert not os.listdir(pair.path)


def test_nfs_ganesha_serves_the_mount_over_version_4_1(cluster, single):
    folder, data = cluster.scratch("ganesha"), os.urandom(MIB)
    (folder / "conf").write_text(GANESHA.format(folder=folder, path=single.path()))
    (single.path() / "data").write_bytes(data)

    def start_ganesha():
        (folder / "log").write_text("")
        process = cluster.spawn(*single.host.command("ganesha.nfsd", "-F", "-f", folder / "conf",
                                                     "-L", folder / "log", "-p", folder / "pid"))
        cluster.wait_until(lambda: "NFS SERVER INITIALIZED" in (folder / "log").read_text(),
                           "nfs-ganesha to start")
        return process
    ganesha = start_ganesha()
    linux = Linux(cluster).mount(single.host.ipv4, options="-o vers=4.1")
    linux.run("mkdir folder; cp data folder/new; mv folder/new folder/copy")
    assert (single.path() / "folder/copy").read_bytes() == data

    # The client keeps its handles, and nfs-ganesha has to open them anew.
    inside = linux.start("cd folder; echo in; until [ -e /run/go ]; do sleep .1; done; cp copy new")
    assert inside.read_line() == "in"
    ganesha.kill()
    ganesha.wait()
    start_ganesha()
    linux.run("touch /run/go")
    inside.wait()
    assert (single.path() / "folder/new").read_bytes() == data

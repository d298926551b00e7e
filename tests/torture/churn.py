"""Rounds of work that make and drop things, and should leave nothing behind in a daemon.

A round that is cut short raises a Failure, and the next one clears up.
"""

import fcntl
import os
import shutil

from nfs_clients import rpc


def through_mount(mount, folder, serial):
    with mount.translating():
        os.chdir(mount.root)
        _in_working_folder(folder, serial)


def _in_working_folder(folder, serial):
    for name in os.listdir(folder):
        shutil.rmtree(f"{folder}/{name}")
    os.mkdir(f"{folder}/{serial}")
    path = f"{folder}/{serial}/file"
    with open(path, "w+b", buffering=0) as file:
        file.write(os.urandom(20000))
        os.setxattr(path, f"user.{serial}", b"value")
        os.link(path, f"{path}.link")
        os.symlink("file", f"{path}.symlink")
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.lockf(file, fcntl.LOCK_EX, 10, serial)
        os.unlink(path)
        os.unlink(f"{path}.link")
        os.pwrite(file.fileno(), b"far out, in a file with no name", serial << 16)
        file.truncate(5000)


def over_nfs(nfs, folder, serial):
    """Each round is a new connection and a new lock owner."""
    for name in nfs.names(folder):
        nfs.remove(f"{folder}/{name}")
    path = f"{folder}/{serial}"
    nfs.call(1, "/vms", program=rpc.MOUNT)
    nfs.create(path)
    nfs.write(path, os.urandom(20000))
    file = nfs.handle(path)
    for procedure in (rpc.LOCK, rpc.TEST, rpc.UNLOCK):
        # Now and then another host deletes a file that is locked.
        if procedure == rpc.UNLOCK and serial % 4 == 0:
            nfs.remove(path)
        nfs.exchange(rpc.NLM, procedure, rpc.lock_arguments(procedure, file, f"host-{serial}"))
    nfs.disconnect()

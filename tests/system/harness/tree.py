"""Comparing trees of files, with their metadata and holes."""

import errno
import hashlib
import os
import stat

BLOCK = 4096


def data_extents(descriptor):
    """Yields (start, end) for all that is not a hole."""
    end = 0
    while True:
        try:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return
        end = os.lseek(descriptor, start, os.SEEK_HOLE)
        yield start, end


def _describe_data(path):
    """The digest is the same for a hole and for written zeros."""
    digest = hashlib.sha1()
    with open(path, "rb") as file:
        extents = list(data_extents(file.fileno()))
        for start, end in extents:
            for offset in range(start - start % BLOCK, end, BLOCK):
                if block := os.pread(file.fileno(), BLOCK, offset).rstrip(b"\0"):
                    digest.update(b"%d %d " % (offset, len(block)) + block)
    return {"content": digest.hexdigest(), "holes": extents}


def _describe(path, info):
    entry = {
        "mode": stat.filemode(info.st_mode), "owner": (info.st_uid, info.st_gid),
        "mtime": info.st_mtime_ns,
        "xattrs": {name: os.getxattr(path, name, follow_symlinks=False)
                   for name in os.listxattr(path, follow_symlinks=False)},
    }
    if stat.S_ISREG(info.st_mode):
        entry.update(_describe_data(path), size=info.st_size)
    elif stat.S_ISLNK(info.st_mode):
        entry["target"] = os.readlink(path)
    elif stat.S_ISCHR(info.st_mode) or stat.S_ISBLK(info.st_mode):
        entry["device"] = info.st_rdev
    return entry


def describe_tree(root, ignore=()):
    """Maps each relative path to its properties, less those named in `ignore`."""
    tree, first_names, pending = {}, {}, ["."]
    while pending:
        name = pending.pop()
        path = os.path.join(root, name)
        info = os.lstat(path)
        entry = _describe(path, info)
        entry["same_file_as"] = first_names.setdefault(info.st_ino, name)
        tree[name] = {key: value for key, value in entry.items() if key not in ignore}
        if stat.S_ISDIR(info.st_mode):
            pending += [os.path.normpath(f"{name}/{child}") for child in sorted(os.listdir(path))]
    return tree


def assert_same_tree(one, other, ignore=()):
    """Takes folders or results of describe_tree. `ignore` may name "holes", "mtime" and so on."""
    left, right = (tree if isinstance(tree, dict) else describe_tree(tree)
                   for tree in (one, other))
    differences = [f"{name}: only in the {'first' if name in left else 'second'}"
                   for name in sorted(left.keys() ^ right.keys())]
    for name in sorted(left.keys() & right.keys()):
        differences += [f"{name}: {key} is {value!r:.200} against {right[name].get(key)!r:.200}"
                        for key, value in left[name].items()
                        if key not in ignore and value != right[name].get(key)]
    assert not differences, "\n".join([f"{len(differences)} differences:", *differences[:20]])

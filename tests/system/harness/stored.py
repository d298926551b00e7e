"""What the maker of the compatibility fixtures shares with their test."""

import json

from .commands import REPOSITORY
from .tree import describe_tree

FIXTURES = REPOSITORY / "tests/fixtures"


def describe_files(root):
    """describe_tree, as it reads after a trip through JSON."""
    return json.loads(json.dumps(describe_tree(root), default=bytes.hex))


def describe_directory(node):
    """Of the node that serves "vms"."""
    return {"files": describe_files(node.wait_serving()),
            "locks": json.loads(node.ctl("locks", "vms", "--json").stdout)["locks"],
            "settings": json.loads(node.ctl("get", "vms", "--json").stdout)}

"""Asks a node for its status on the control socket, at a tenth of the cost of replicactl."""

import json
import os
import socket

STATUS_REQUEST = b'{"version": 1, "command": "status"}\n'
STATUS_TIMEOUT_SECONDS = 30


def fetch_status(state, timeout=STATUS_TIMEOUT_SECONDS):
    """What `replicactl status --json` prints, or None if the daemon refuses or is not there."""
    with socket.socket(socket.AF_UNIX) as line:
        try:
            # The path of the state folder may be too long for a socket's address.
            folder = os.open(state, os.O_PATH)
            try:
                line.connect(f"/proc/self/fd/{folder}/control.sock")
            finally:
                os.close(folder)
            line.settimeout(timeout)
            line.sendall(STATUS_REQUEST)
            with line.makefile("rb") as replies:
                text = replies.readline()
        except OSError:
            return None
    reply = json.loads(text) if text.endswith(b"\n") else {}
    return reply["data"] if reply.get("result") == 0 else None

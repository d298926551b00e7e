"""`make ft-demo`: protects a small guest, kills its host, and goes on talking to it."""

import sys

from harness import BIN, Cluster, run, sandbox
from protected_guest import Client, ProtectedGuest


def say(text):
    print(text, flush=True)


def show_status(runner):
    status = run(BIN / "replica-ft", "status", "vms", "--state", runner.node.state, code=None)
    say(f"\n  {runner}$ replica-ft status vms")
    say("".join(f"  {line}\n" for line in status.stdout.splitlines()))


def demonstrate(guest):
    say("Booting an emulated guest, and copying it to a shadow on the other node.")
    say("QEMU runs with the tests' workaround: see docs/guide/fault-tolerance.md.")
    first = guest.start()
    client = Client(guest)
    client.wait_for_records(30)
    say(f"Over one TCP connection it has acknowledged {client.acknowledged} records on its disk.")
    show_status(guest.wait_protected())

    say(f"Cutting the power of node {first}, which runs the guest.")
    first.power_cut()
    client.wait_for_records(30)
    say(f"The same connection has reached record {client.acknowledged}, after a pause of "
        f"{client.longest_wait:.1f} s.")
    show_status(guest.other(first))

    say(f"Starting node {first} again.")
    first.power_on()
    second = guest.wait_protected()
    client.wait_for_records()
    show_status(second)
    guest.finish(client)
    say(f"The guest booted once. Its file system is clean, and holds each of the "
        f"{client.acknowledged} records once.")


def main():
    sandbox.enter(sys.argv)
    with Cluster() as cluster:
        say("Starting two nodes and a witness, each in a network namespace.")
        with ProtectedGuest(cluster.standard_pair()) as guest:
            demonstrate(guest)


if __name__ == "__main__":
    main()

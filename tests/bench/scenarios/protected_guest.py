"""What replica-ft costs a guest, and how long its client waits when the guest's host dies."""

import time

from protected_guest import Client, ProtectedGuest
from subjects import PRODUCT, new_pair

TIMEOUT = "peer-timeout=500ms"
CHECKPOINTS = "Checkpoints"
HOST_DIES = f"Pause of a guest's client when its host dies, with {TIMEOUT}"
STATUS_WINDOW_SECONDS = 10


def host_deaths(cluster, plan, results):
    pair = new_pair(cluster)
    pair.set(TIMEOUT)
    table = results.table("An emulated guest under replica-ft")
    with ProtectedGuest(pair) as guest:
        guest.start()
        client = Client(guest)
        for _ in range(plan.pick(3 * plan.rounds, 1)):
            time.sleep(plan.pick(STATUS_WINDOW_SECONDS, 1))
            running = guest.wait_protected()
            status = running.status()
            table.add(CHECKPOINTS, PRODUCT, per_second=status["checkpoints_per_second"],
                      pause_ms=status["pause_ms"], disk_ms=status["disk_checkpoint_ms"])
            client.longest_wait = 0
            running.power_cut()
            client.wait_for_records()
            table.add(HOST_DIES, PRODUCT, seconds=client.longest_wait)
            running.power_on()
            guest.wait_protected()
        guest.finish(client)
    results.at_most(HOST_DIES, table.median(HOST_DIES, PRODUCT, "seconds"), 3, "s")
    results.at_most("The disk's part of a guest's checkpoint",
                    table.median(CHECKPOINTS, PRODUCT, "disk_ms"), 10, "ms")


PARTS = [host_deaths]

"""What a seed decides: the set-up, and every fault with its victim and its times.

Victims are named by role, and a fault aims at a phase. Which node has that role, and whether the
fault really lands in that phase, depends on how the daemons are scheduled.
"""

import itertools
import random
from collections import namedtuple

from harness import MIB, DiskImage

STEADY, RESYNC, VERIFY, RECOVERY = "steady", "resync", "verify", "recovery"
SICK = "sick"

Setup = namedtuple("Setup", "disk peer_timeout settings back_network")
# `delay` comes before it. `seed` decides its details.
Strike = namedtuple("Strike", "kind role delay seed")
# The strikes pile up, stay for `hold` leases, and are mended in reverse. With the aim SICK, the
# first leaves a part half working, and clients must be served again before any other follows.
Step = namedtuple("Step", "aim strikes hold")

WEIGHTS = {"power_cut": 6, "blackout": 2, "crash": 2, "freeze": 4, "dying_disk": 3,
           "hanging_disk": 1, "full_disk": 4, "partition": 1, "isolation": 2,
           "one_way_partition": 4, "lost_replies": 1, "flapping_link": 3, "switchover": 4,
           "pulled_cable": 2, "hanging_device": 1, "crawling_device": 1, "lost_large_packets": 1,
           "slow_link": 1, "tight_limits": 2, "tight_quota": 2}
SICK_PARTS = [*itertools.product(["pulled_cable", "hanging_device", "crawling_device",
                                  "lost_large_packets"], ["primary", "secondary"]),
              ("slow_link", "secondary")]
ROLES = ["primary"] * 3 + ["secondary"] * 2 + ["witness"]
DEEP_VERIFY_RATE = MIB
SETTINGS = ["resync-rate=512KiB", f"deep-verify-rate={DEEP_VERIFY_RATE}", "verify-interval=1s"]


def setup(seed):
    disk = DiskImage(("xfs", "ext4", "btrfs")[seed % 3], 400 * MIB, volatile_cache=True)
    return Setup(disk, 1 if seed % 2 else 0.6, SETTINGS + ["strict=yes"] * (seed % 5 == 0),
                 back_network=seed % 4 != 0)


def _strike(dice, kinds=None, roles=ROLES, delay=0.3):
    kind = dice.choice(kinds) if kinds else dice.choices(list(WEIGHTS), WEIGHTS.values())[0]
    return Strike(kind, dice.choice(roles), dice.uniform(0, delay), dice.getrandbits(32))


def _step(dice, aim):
    if aim == SICK:
        kind, role = dice.choice(SICK_PARTS)
        strikes = [_strike(dice, [kind], [role])]
    else:
        strikes = [_strike(dice, delay=0.05 if aim == RECOVERY else 0.3)]
    while len(strikes) < 3 and dice.random() < 0.4:
        strikes.append(_strike(dice, delay=dice.choice((0.4, 1.5))))
    return Step(aim, strikes, dice.choice((dice.uniform(0, 1.4), dice.uniform(1.4, 2.5))))


def episodes(seed):
    """Yields lists of steps for ever. The pair gets in sync between lists, but not within one."""
    dice = random.Random(seed)
    while True:
        for aim in dice.sample([STEADY, RESYNC, VERIFY, RECOVERY, SICK], 5):
            steps = []
            if aim in (RESYNC, RECOVERY):
                kinds = (["power_cut", "crash", "blackout"] if aim == RECOVERY
                         else ["power_cut", "dying_disk", "isolation", "freeze"])
                opening = _strike(dice, kinds, ["primary", "secondary"])
                steps.append(Step(STEADY, [opening], dice.uniform(2 if aim == RESYNC else 0, 2.5)))
            steps.append(_step(dice, aim))
            while aim in (RESYNC, RECOVERY) and len(steps) < 4 and dice.random() < 0.5:
                steps.append(_step(dice, aim))
            yield steps

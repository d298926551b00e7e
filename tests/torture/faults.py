"""The faults. Each strikes a daemon, and returns the function that mends it.

A fault that cannot strike just now, such as a freeze of a node that is off, returns None.
"""

import threading
import time

from access import IMAGE
from harness import KIB, MIB
from harness.links import (drop_large_packets, pass_large_packets, plug_cable, pull_cable, throttle,
                           unthrottle)


class Faults:
    def __init__(self, rig):
        self._rig, self._network = rig, rig.cluster.network
        self._busy = set()  # daemons that are off or frozen, or whose disk is dead or hung
        self._full, self._half_links = set(), set()
        self._cuts = []
        self._cutting = threading.Lock()

    def _exclusive(self, victim, strike, mend):
        if victim in self._busy:
            return None
        self._busy.add(victim)
        strike()

        def mended():
            mend()
            self._busy.remove(victim)
        return mended

    def _start(self, victim):
        victim.start(wait=False)

    def power_cut(self, victim, dice):
        return self._exclusive(victim, victim.power_cut, lambda: self._start(victim))

    def blackout(self, victim, dice):
        """Both nodes at once, and half of the time the witness."""
        victims = self._rig.nodes + [self._rig.witness] * dice.randrange(2)
        if self._busy.intersection(victims):
            return None
        self._busy.update(victims)
        self._rig.cluster.power_cut(*victims)
        dice.shuffle(victims)
        pause = dice.choice((0, 0, 0.3, 2))

        def mend():
            self._start(victims[0])
            time.sleep(pause)
            for daemon in victims[1:]:
                self._start(daemon)
            self._busy.difference_update(victims)
        return mend

    def crash(self, victim, dice):
        return self._exclusive(victim, victim.kill, lambda: self._start(victim))

    def freeze(self, victim, dice):
        return self._exclusive(victim, victim.freeze, victim.thaw)

    def dying_disk(self, victim, dice):
        began, logged = time.monotonic(), len(victim.log())

        def strike():
            if victim is self._rig.witness:
                self._rig.may_end.add(victim)
            victim.disk.die()

        def mend():
            if victim is self._rig.witness:
                victim.process.kill()
                victim.wait_exit()
                self._rig.may_end.remove(victim)
            else:
                victim.power_cut()
            if "there is no peer to fetch it from" in victim.log()[logged:]:
                self._rig.unreadable.append((began, time.monotonic()))
            self._start(victim)
        # A daemon that finds its disk dead as it starts is right to give up.
        return self._exclusive(victim, strike, mend) if victim.has_started() else None

    def hanging_disk(self, victim, dice):
        return self._exclusive(victim, victim.disk.hang, victim.disk.unhang)

    def hanging_device(self, victim, dice):
        """Beneath the page cache, so that only a flush or a direct write meets it."""
        return self._exclusive(victim, victim.disk.hang_device, victim.disk.unhang)

    def crawling_device(self, victim, dice):
        return self._exclusive(victim, lambda: victim.disk.crawl(dice.uniform(2, 6)),
                               victim.disk.unhang)

    def full_disk(self, victim, dice):
        """Other faults may strike the victim meanwhile, and they are mended first."""
        if victim in self._busy | self._full:
            return None
        self._full.add(victim)
        victim.disk.fill(leave=dice.choice((0, 0, 64 * KIB, MIB, 8 * MIB)))

        def mend():
            victim.disk.make_room()
            self._full.remove(victim)
        return mend

    def _switch(self, links, cut):
        with self._cutting:
            self._cuts.append(links) if cut else self._cuts.remove(links)
            self._network.set_cuts(link for links in self._cuts for link in links)

    def _cut(self, links):
        self._switch(links, True)
        return lambda: self._switch(links, False)

    def _others(self, victim):
        return [daemon for daemon in self._rig.cluster.daemons if daemon is not victim]

    def _some_links(self, victim, dice):
        others = dice.sample(self._others(victim), dice.choice((1, 1, 2)))
        return [(victim, other) for other in others] + [(other, victim) for other in others]

    def partition(self, victim, dice):
        return self._cut(self._some_links(victim, dice))

    def isolation(self, victim, dice):
        """Clients still reach it, which is when a former primary could deceive them."""
        return self._cut([link for other in self._others(victim)
                          for link in ((victim, other), (other, victim))])

    def one_way_partition(self, victim, dice):
        links = self._some_links(victim, dice)
        return self._cut(dice.choice((links[:len(links) // 2], links[len(links) // 2:])))

    def lost_replies(self, victim, dice):
        """Calls over NFS are carried out, but their clients do not learn of it."""
        return self._cut([(node, self._rig.cluster.client) for node in self._rig.nodes])

    def flapping_link(self, victim, dice):
        links, over = self._some_links(victim, dice), threading.Event()
        # Around the length of a lease, so that some flaps end just as a takeover begins.
        spells = [dice.uniform(0.05, 1.5) * self._rig.peer_timeout for _ in range(20)]

        def flap(heal):
            for down, up in zip(spells[::2], spells[1::2]):
                over.wait(down)
                heal()
                if over.wait(up / 2):
                    return
                heal = self._cut(links)
            heal()
        flapper = threading.Thread(target=flap, args=[self._cut(links)], daemon=True)
        flapper.start()
        return lambda: (over.set(), flapper.join())

    def _half_working(self, victim, strike, mend):
        """Other faults may strike the victim meanwhile. A power cut gives it a sound link."""
        if not victim.host.up or (victim, mend) in self._half_links:
            return None
        self._half_links.add((victim, mend))
        strike(victim)

        def mended():
            mend(victim)
            self._half_links.remove((victim, mend))
        return mended

    def pulled_cable(self, victim, dice):
        """With a back network, the victim loses only its clients."""
        return self._half_working(victim, pull_cable, plug_cable)

    def lost_large_packets(self, victim, dice):
        """Those that the victim sends to the other node. Heartbeats pass."""
        peer = self._rig.pair.other(victim)
        return self._half_working(victim, lambda source: drop_large_packets(source, peer),
                                  pass_large_packets)

    def slow_link(self, victim, dice):
        rate = dice.choice(("64kbit", "256kbit"))
        return self._half_working(victim, lambda daemon: throttle(daemon, rate), unthrottle)

    def _bound(self, bounds):
        """They stay until the pair has settled again, since only then is a command sure to pass."""
        if not self._rig.is_protected():
            return None
        for words, lifting in bounds:
            self._rig.primary().ctl(*words, code=None)
            self._rig.to_lift.add(lifting)
        return lambda: None

    def tight_limits(self, victim, dice):
        return self._bound([(("limit", "vms", vm, dice.choice(("iops=20", "rate=256KiB"))),
                             ("limit", "vms", vm, "none")) for vm in (IMAGE, "slots")])

    def tight_quota(self, victim, dice):
        """It is below what is stored, or soon will be."""
        return self._bound([(("set", "vms", "quota=1MiB"), ("set", "vms", "quota=none"))])

    def switchover(self, victim, dice):
        """It is not waited for, so that the next fault can land in it."""
        if self._busy.intersection(self._rig.nodes) or not self._rig.is_protected():
            return None
        self._rig.command(dice.choice(self._rig.nodes), "switchover", "vms")
        return lambda: None

/* A simulated machine: a host, and the disks and databases that crash together with it.
 *
 *     struct machine machine;
 *     machine_init(&machine, &world);
 *     struct memory_disk *disk = memory_disk_new(&machine);
 *     ... use &machine.host.host and &disk->disk, and call world_settle ...
 *     machine_crash(&machine, CRASH_POWER);
 *     ... close what was open ...
 *     machine_restart(&machine);
 *     ... open it again ...
 *     machine_destroy(&machine);
 *
 * A crash fixes what the next start will find. The code under test notices nothing and may run on,
 * but nothing that it does between the crash and the restart has any lasting effect. */
#pragma once

#include "tests/support/memory_host.h"

enum crash {
    CRASH_PROCESS, /* what was written stays, synced or not */
    CRASH_POWER,   /* each unsynced sector, size and name is kept or lost */
};

struct device {
    void (*crash)(struct device *device, enum crash crash);
    void (*restart)(struct device *device);
    void (*free)(struct device *device);
    struct list link;
};

struct machine {
    struct memory_host host;
    struct list devices;
    bool crashed;
    uint64_t calls;         /* that changed or synced something, on all devices */
    uint64_t crash_at_call; /* zero for never */
    enum crash planned_crash;
};

void machine_init(struct machine *machine, struct world *world);
/* Frees its disks and databases too. */
void machine_destroy(struct machine *machine);
/* Does nothing to a machine that has crashed already. */
void machine_crash(struct machine *machine, enum crash crash);
/* Lets `calls` more changing calls through, and crashes just before the one after. */
void machine_crash_after(struct machine *machine, uint64_t calls, enum crash crash);
/* After a crash: cancels jobs and durable writes, and puts the surviving state in place. */
void machine_restart(struct machine *machine);

/* For devices: a call is about to change or sync something. */
void machine_count_call(struct machine *machine);

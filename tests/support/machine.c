#include "tests/support/machine.h"

static struct device *device_of(struct list *link)
{
    return container_of(link, struct device, link);
}

void machine_init(struct machine *machine, struct world *world)
{
    *machine = (struct machine){0};
    memory_host_init(&machine->host, world);
    list_init(&machine->devices);
}

void machine_destroy(struct machine *machine)
{
    memory_host_kill(&machine->host);
    while (!list_empty(&machine->devices)) {
        struct device *device = device_of(list_shift(&machine->devices));
        device->free(device);
    }
}

void machine_crash(struct machine *machine, enum crash crash)
{
    if (machine->crashed)
        return;
    machine->crashed = true;
    machine->crash_at_call = 0;
    list_each (link, &machine->devices)
        device_of(link)->crash(device_of(link), crash);
}

void machine_crash_after(struct machine *machine, uint64_t calls, enum crash crash)
{
    machine->crash_at_call = machine->calls + calls + 1;
    machine->planned_crash = crash;
}

void machine_restart(struct machine *machine)
{
    ASSERT(machine->crashed);
    memory_host_kill(&machine->host);
    list_each (link, &machine->devices)
        device_of(link)->restart(device_of(link));
    machine->crashed = false;
    machine->crash_at_call = 0;
}

void machine_count_call(struct machine *machine)
{
    if (++machine->calls == machine->crash_at_call)
        machine_crash(machine, machine->planned_crash);
}

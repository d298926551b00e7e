#include "tests/support/driver.h"

#define FLUSH_DELAY_MAX_US 40

static void tick_when_due(void *context)
{
    struct driver *driver = context;
    if (driver->tick_due_us <= driver->box->machine.host.world->now_us)
        driver_tick(driver);
}

void driver_tick(struct driver *driver)
{
    struct memory_host *host = &driver->box->machine.host;
    uint64_t delay_ms = replica_tick(*driver->replica);
    if (driver->ticked != NULL)
        driver->ticked(driver);
    uint64_t delay_us =
        driver->regular ? MAX(delay_ms, 1) * MS : memory_host_world_us(host, delay_ms * MS);
    uint64_t now_us = host->world->now_us;
    if (now_us + delay_us < driver->tick_due_us || driver->tick_due_us <= now_us) {
        driver->tick_due_us = now_us + delay_us;
        world_after(host->world, &host->thread, delay_us, tick_when_due, driver);
    }
}

static void flush(void *context)
{
    struct driver *driver = context;
    driver->flush_due = false;
    if (replica_flush(*driver->replica))
        driver_tick(driver);
    if (driver->flushed != NULL)
        driver->flushed(driver);
}

void driver_wake(struct driver *driver)
{
    struct memory_host *host = &driver->box->machine.host;
    if (driver->flush_due)
        return;
    driver->flush_due = true;
    uint64_t delay_us = driver->regular
                            ? FLUSH_DELAY_MAX_US / 2
                            : random_between(&host->world->random, 0, FLUSH_DELAY_MAX_US);
    world_after(host->world, &host->thread, delay_us, flush, driver);
}

int driver_open(struct driver *driver, struct replica_config config, struct error *error)
{
    config.host = &driver->box->machine.host.host;
    config.storage = box_storage(driver->box);
    driver->tick_due_us = 0;
    int result = replica_open(&config, driver->replica, error);
    if (result != 0)
        *driver->replica = NULL;
    return result;
}

bool driver_close(struct driver *driver)
{
    struct box *box = driver->box;
    if (*driver->replica != NULL)
        replica_free(*driver->replica);
    *driver->replica = NULL;
    driver->flush_due = false;
    box->database->database.ops->close(&box->database->database);
    return box->home->open_files + box->data->open_files + box->log->open_files == 0;
}

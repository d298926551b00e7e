#include "tests/support/box.h"

#define RESERVE_BYTES (64 * KIB)
#define LARGE_WRITE_BYTES (12 * KIB)
#define WRITE_BEHIND_BYTES (24 * KIB)
#define UNCACHED_AFTER_BYTES (64 * KIB)

void box_init(struct box *box, struct world *world)
{
    machine_init(&box->machine, world);
    box->home = memory_disk_new(&box->machine);
    box->data = memory_disk_new(&box->machine);
    box->log = memory_disk_new(&box->machine);
    box->database = memory_database_new(&box->machine);
}

void box_assign(struct box *box, const struct box *source)
{
    memory_disk_assign(box->home, source != NULL ? source->home : NULL);
    memory_disk_assign(box->data, source != NULL ? source->data : NULL);
    memory_disk_assign(box->log, source != NULL ? source->log : NULL);
    memory_database_assign(box->database, source != NULL ? source->database : NULL);
}

struct replica_storage box_storage(struct box *box)
{
    return (struct replica_storage){.home = &box->home->disk,
                                    .data = &box->data->disk,
                                    .log = &box->log->disk,
                                    .log_name = BOX_LOG_NAME,
                                    .database = &box->database->database,
                                    .reserve_bytes = RESERVE_BYTES,
                                    .large_write_bytes = LARGE_WRITE_BYTES,
                                    .write_behind_bytes = WRITE_BEHIND_BYTES,
                                    .uncached_after_bytes = UNCACHED_AFTER_BYTES};
}

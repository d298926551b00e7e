/* Whether this node could serve: its disks complete writes in time, and clients can reach it. It
 * decides nothing. The directory's thread only. */
#pragma once

#include "quorum/stall.h"
#include "repl/disk_probe.h"

#define FITNESS_TEXT_SIZE 160

enum disk_state {
    DISK_CALM,
    DISK_UNEVEN, /* a write has had to wait lately */
    DISK_SLOW,   /* it hangs or crawls */
};

enum witness_view {
    WITNESS_UNKNOWN, /* it has not had the time to answer */
    WITNESS_REACHED,
    WITNESS_LOST,
};

/* What a node tells its peer of itself. All zero stands for a peer that reports nothing. */
struct fitness_report {
    enum disk_state disk;
    enum witness_view witness;
    bool stopping;
    bool offering;                       /* a primary that is about to hand over */
    char unreachable[FITNESS_TEXT_SIZE]; /* why clients could not count on it; empty if they can */
};

void put_fitness_report(struct buffer *buffer, const struct fitness_report *report);
bool get_fitness_report(struct reader *reader, struct fitness_report *report);
/* Why that node cannot serve, or cannot take over even with a ticket. NULL if it can. */
const char *fitness_why_not_serve(const struct fitness_report *report);
const char *fitness_why_not_take_over(const struct fitness_report *report);

struct fitness {
    struct host *host;
    struct disk_probe data_probe, log_probe;
    struct stall_meter disk, link;
    uint64_t disk_wait_ms; /* of the oldest write, at the last step */
    uint64_t woke_ms;      /* when this thread last came back from standing still */
    uint64_t stepped_ms, logged_bytes, logged_ms;
    bool link_is_down;
    uint64_t link_down_since_ms;
    char link_trouble[FITNESS_TEXT_SIZE]; /* the latest */
};

void fitness_init(struct fitness *fitness, struct host *host, struct disk *data, struct disk *log,
                  const char *log_name);
/* Only when idle, or when the host and the disks will complete nothing further. */
void fitness_destroy(struct fitness *fitness);
/* Why clients could not reach this node now, or NULL. Copied. */
void fitness_set_link_trouble(struct fitness *fitness, const char *trouble);
/* Call it at every tick, with how long the oldest change has waited for the disks, and how much has
 * been logged. With `probe` it keeps the disks writing. An error means that one has failed. */
int fitness_step(struct fitness *fitness, uint64_t waited_ms, uint64_t logged_bytes, bool probe,
                 struct error *error);
bool fitness_idle(const struct fitness *fitness);

/* Fills `disk` and `unreachable`. */
void fitness_describe(const struct fitness *fitness, struct fitness_report *report);
/* Whether a write has outlasted its grace, now or just now. */
bool fitness_disk_stalls(const struct fitness *fitness);
/* Whether the trouble has lasted, and is not over. Only then is it worth a change of roles. */
bool fitness_disk_is_failing(const struct fitness *fitness);
bool fitness_link_is_failing(const struct fitness *fitness);

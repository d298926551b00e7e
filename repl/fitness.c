#include "repl/fitness.h"

#include <stdio.h>

#define PROBE_INTERVAL_MS 2000
/* Often enough to meet every stall of a disk that is under suspicion. */
#define SUSPECT_PROBE_INTERVAL_MS 200
#define TICK_GAP_MAX_MS 500

static const struct stall_rules disk_rules = {.grace_ms = 1000, .limit_ms = 12000, .calm_ms = 5000};
static const struct stall_rules link_rules = {.limit_ms = 1600, .calm_ms = 3000};

void put_fitness_report(struct buffer *buffer, const struct fitness_report *report)
{
    put_u8(buffer, report->disk);
    put_u8(buffer, report->witness);
    put_u8(buffer, report->stopping);
    put_u8(buffer, report->offering);
    put_text(buffer, report->unreachable);
}

/* A later release may add fields at the end. */
bool get_fitness_report(struct reader *reader, struct fitness_report *report)
{
    report->disk = get_u8(reader);
    report->witness = get_u8(reader);
    report->stopping = get_u8(reader) != 0;
    report->offering = get_u8(reader) != 0;
    get_text(reader, report->unreachable, sizeof(report->unreachable));
    return !reader->failed && report->disk <= DISK_SLOW && report->witness <= WITNESS_LOST;
}

const char *fitness_why_not_serve(const struct fitness_report *report)
{
    if (report->stopping)
        return "it is stopping";
    if (report->disk == DISK_SLOW)
        return "its disk does not complete writes in time";
    return report->unreachable[0] != '\0' ? report->unreachable : NULL;
}

const char *fitness_why_not_take_over(const struct fitness_report *report)
{
    const char *why = fitness_why_not_serve(report);
    return why == NULL && report->witness == WITNESS_LOST ? "it does not reach the witness" : why;
}

void fitness_init(struct fitness *fitness, struct host *host, struct disk *data, struct disk *log,
                  const char *log_name)
{
    *fitness = (struct fitness){.host = host};
    disk_probe_init(&fitness->data_probe, host, data, "data", false);
    disk_probe_init(&fitness->log_probe, host, log, log_name, true);
}

void fitness_destroy(struct fitness *fitness)
{
    disk_probe_destroy(&fitness->data_probe);
    disk_probe_destroy(&fitness->log_probe);
}

void fitness_set_link_trouble(struct fitness *fitness, const char *trouble)
{
    if (trouble != NULL && !fitness->link_is_down)
        fitness->link_down_since_ms = host_now_ms(fitness->host);
    fitness->link_is_down = trouble != NULL;
    if (trouble != NULL)
        text_copy(fitness->link_trouble, sizeof(fitness->link_trouble), trouble);
}

static bool disk_is_uneven(const struct fitness *fitness)
{
    return stall_is_recent(&fitness->disk, fitness->stepped_ms, disk_rules.calm_ms);
}

static void run_probes(struct fitness *fitness)
{
    uint64_t interval_ms = disk_is_uneven(fitness) ? SUSPECT_PROBE_INTERVAL_MS : PROBE_INTERVAL_MS;
    disk_probe_run(&fitness->data_probe, interval_ms);
    if (fitness->stepped_ms >= fitness->logged_ms + interval_ms)
        disk_probe_run(&fitness->log_probe, interval_ms);
}

int fitness_step(struct fitness *fitness, uint64_t waited_ms, uint64_t logged_bytes, bool probe,
                 struct error *error)
{
    uint64_t now_ms = host_now_ms(fitness->host);
    /* Some writes are made on this thread, so a disk that stalls may show only as a late tick. */
    uint64_t gap_ms = fitness->stepped_ms != 0 ? now_ms - fitness->stepped_ms : 0;
    if (gap_ms > TICK_GAP_MAX_MS)
        fitness->woke_ms = now_ms;
    fitness->stepped_ms = now_ms;
    if (logged_bytes != fitness->logged_bytes)
        fitness->logged_ms = now_ms;
    fitness->logged_bytes = logged_bytes;

    uint64_t data_ms = disk_probe_wait_ms(&fitness->data_probe);
    uint64_t log_ms = disk_probe_wait_ms(&fitness->log_probe);
    fitness->disk_wait_ms = MAX(waited_ms, MAX(data_ms, log_ms));
    stall_sample(&fitness->disk, &disk_rules, now_ms, MAX(fitness->disk_wait_ms, gap_ms),
                 logged_bytes);
    stall_sample(&fitness->link, &link_rules, now_ms,
                 fitness->link_is_down ? now_ms - fitness->link_down_since_ms : 0, 0);

    if (fitness->data_probe.result != 0)
        return error_system(error, fitness->data_probe.result, "cannot write to the data disk");
    if (fitness->log_probe.result != 0)
        return error_system(error, fitness->log_probe.result, "cannot write to the log's disk");
    if (probe)
        run_probes(fitness);
    return 0;
}

bool fitness_idle(const struct fitness *fitness)
{
    return disk_probe_idle(&fitness->data_probe) && disk_probe_idle(&fitness->log_probe);
}

void fitness_describe(const struct fitness *fitness, struct fitness_report *report)
{
    report->disk = disk_is_uneven(fitness) ? DISK_UNEVEN : DISK_CALM;
    if (fitness->disk.sick)
        report->disk = DISK_SLOW;
    report->unreachable[0] = '\0';
    if (fitness->link_is_down)
        text_copy(report->unreachable, sizeof(report->unreachable), fitness->link_trouble);
    else if (fitness->link.sick)
        snprintf(report->unreachable, sizeof(report->unreachable), "until a moment ago, %.130s",
                 fitness->link_trouble);
}

bool fitness_disk_stalls(const struct fitness *fitness)
{
    return stall_is_recent(&fitness->disk, fitness->stepped_ms, disk_rules.grace_ms);
}

bool fitness_disk_is_failing(const struct fitness *fitness)
{
    return fitness->disk.sick && fitness_disk_stalls(fitness);
}

bool fitness_link_is_failing(const struct fitness *fitness)
{
    return fitness->link.sick && fitness->link_is_down;
}

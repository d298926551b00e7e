/* What helper threads ask of a directory's thread. */
#include "cmd/replicad/directory.h"

#include <unistd.h>

#include "fs/nfs/server.h"
#include "quorum/witness_client.h"

#define REPORT_TIMEOUT_MS 10000
#define POLL_US 5000
#define LAST_CALL_MS 100 /* so that the last report of a wait is a fresh one */

struct directory_order {
    struct command command;
    struct directory *directory;
    sem_t done;
};

struct question {
    uint64_t reports_before, owed_since_ms;
};

static void count_connection(void *context, const union address *peer)
{
    struct nfs_clients *clients = context;
    struct connected_client *client = clients->listed, *end = client + clients->count;
    while (client < end && bytes_compare(address_bytes(&client->address), address_bytes(peer)) != 0)
        client++;
    clients->connections++;
    if (client < end)
        client->connections++;
    else if (clients->count < REPORT_CLIENTS_MAX)
        clients->listed[clients->count++] = (struct connected_client){*peer, 1};
}

static void gather(struct directory *directory, struct report *report)
{
    const struct frontends *frontends = &directory->frontends;
    *report = (struct report){.readable = directory->replica != NULL};
    if (report->readable) {
        replica_describe(directory->replica, &directory->status);
        report->settings = *replica_settings(directory->replica);
        if (!replica_space(directory->replica, &report->space))
            report->space = (struct space_status){0};
        replica_summarise_load(directory->replica, &report->load);
        /* So that a report never runs ahead of the front ends. */
        if (directory->active)
            frontends_update(directory);
    }
    report->status = directory->status;
    if (report->status.problem[0] == '\0' && report->space.level != SPACE_OK) {
        text_copy(report->status.problem, ERROR_TEXT_SIZE, report->space.problem.text);
        text_copy(report->status.action, ERROR_TEXT_SIZE, report->space.action);
    }
    report->serving = directory_is_serving(directory) && !frontends_starting(frontends);
    report->mounted = frontends->main.mount != NULL;
    report->standby_mounted = frontends->standby.mount != NULL;
    if (frontends->main.export != NULL)
        nfs_export_each_connection(frontends->main.export, count_connection, &report->clients);
    report->cluster_ip_up = frontends->ip != NULL;
    const char *problem = frontends_problem(frontends);
    if (problem == NULL && frontends->main.export != NULL)
        problem = nfs_problem(directory->node->nfs);
    if (problem != NULL)
        error_set(&report->frontend_problem, 0, "%s", problem);
    problem = directory->witness != NULL ? witness_client_problem(directory->witness) : NULL;
    if (problem != NULL)
        error_set(&report->witness_problem, 0, "%s", problem);
}

static void on_reporting(struct task *task)
{
    struct directory *directory = container_of(task, struct directory, reporting);
    struct report report;
    gather(directory, &report);
    pthread_mutex_lock(&directory->mutex);
    directory->report = report;
    directory->report_count++;
    directory->asked_ms = 0;
    pthread_cond_broadcast(&directory->reported);
    pthread_mutex_unlock(&directory->mutex);
}

void directory_init_reports(struct directory *directory)
{
    pthread_mutex_init(&directory->mutex, NULL);
    pthread_cond_init(&directory->reported, NULL);
    directory->reporting.run = on_reporting;
}

static void mark_stale(struct report *report)
{
    struct replica_status *status = &report->status;
    report->stale = true;
    report->load.span_us = 0;
    report->serving = status->connected = status->automatic_failover = false;
    if (status->paired || !report->readable)
        status->state = STATE_OUT_OF_SYNC;
    text_copy(status->problem, sizeof(status->problem),
              "The directory does not answer: it is recovering, or its disk hangs.");
    text_copy(status->action, sizeof(status->action),
              "If this lasts, look for disk errors in the kernel's log.");
}

static struct question ask(struct directory *directory)
{
    pthread_mutex_lock(&directory->mutex);
    if (directory->asked_ms == 0)
        directory->asked_ms = clock_now_ms();
    struct question question = {directory->report_count, directory->asked_ms};
    loop_post(directory->thread.loop, &directory->reporting);
    pthread_mutex_unlock(&directory->mutex);
    return question;
}

static bool await_report(struct directory *directory, uint64_t before, struct timespec deadline,
                         struct report *report)
{
    pthread_mutex_lock(&directory->mutex);
    while (directory->report_count == before &&
           pthread_cond_clockwait(&directory->reported, &directory->mutex, CLOCK_MONOTONIC,
                                  &deadline) == 0)
        continue;
    bool fresh = directory->report_count != before;
    *report = directory->report;
    pthread_mutex_unlock(&directory->mutex);
    if (!fresh)
        mark_stale(report);
    return fresh;
}

bool directory_report_by(struct directory *directory, struct timespec deadline,
                         struct report *report)
{
    return await_report(directory, ask(directory).reports_before, deadline, report);
}

void directory_report_all(struct directory *const *all, size_t count, uint64_t timeout_ms,
                          struct report *reports)
{
    struct question questions[NODE_DIRECTORIES_MAX];
    ASSERT(count <= ARRAY_SIZE(questions));
    for (size_t i = 0; i < count; i++)
        questions[i] = ask(all[i]);
    for (size_t i = 0; i < count; i++) {
        uint64_t waited_ms = MIN(clock_now_ms() - questions[i].owed_since_ms, timeout_ms);
        await_report(all[i], questions[i].reports_before, clock_after(timeout_ms - waited_ms),
                     &reports[i]);
    }
}

int directory_report(struct directory *directory, struct report *report, struct error *error)
{
    if (!directory_report_by(directory, clock_after(REPORT_TIMEOUT_MS), report))
        return error_set(error, -ETIMEDOUT, "%s", report->status.problem);
    return report->readable ? 0 : error_set(error, -EBUSY, "%s", report->status.problem);
}

bool directory_wait(struct directory *directory, bool (*ready)(const struct report *report),
                    uint64_t timeout_ms, struct report *report)
{
    uint64_t end_ms = clock_now_ms() + timeout_ms;
    struct timespec deadline = clock_after(timeout_ms);
    while (!directory_report_by(directory, deadline, report) || !ready(report)) {
        if (directory->stopping || clock_now_ms() + LAST_CALL_MS >= end_ms)
            return false;
        usleep(POLL_US);
    }
    return true;
}

static void on_command_done(struct command *command)
{
    struct directory_order *order = container_of(command, struct directory_order, command);
    directory_review(order->directory);
    sem_post(&order->done);
}

static void start_command(void *argument)
{
    struct directory_order *order = argument;
    struct directory *directory = order->directory;
    order->command.result = directory_check_usable(directory, &order->command.error);
    if (order->command.result != 0) {
        sem_post(&order->done);
        return;
    }
    directory_review(directory);
    replica_command(directory->replica, &order->command);
}

int directory_command(struct directory *directory, struct command *command, struct buffer *output,
                      struct error *error)
{
    struct directory_order order = {.command = *command, .directory = directory};
    order.command.done = on_command_done;
    loop_thread_await(&directory->thread, start_command, &order, &order.done);
    command->osn = order.command.osn;
    if (output != NULL)
        *output = order.command.output;
    else
        buffer_free(&order.command.output);
    if (order.command.result != 0)
        *error = order.command.error;
    return order.command.result;
}

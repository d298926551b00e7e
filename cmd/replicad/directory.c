#include "cmd/replicad/directory.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "cmd/common/storage.h"
#include "cmd/replicad/peer/heartbeat.h"
#include "cmd/replicad/peer/spare.h"
#include "fs/nfs/server.h"
#include "quorum/witness_client.h"

/* A lease runs out with no event, so the status is looked at this often. */
#define REVIEW_MS 100

void directory_wake(struct directory *directory)
{
    loop_defer(directory->thread.loop, &directory->flush);
}

void directory_review(struct directory *directory)
{
    directory->review_due = true;
    directory_wake(directory);
}

bool directory_is_serving(const struct directory *directory)
{
    const struct frontends *frontends = &directory->frontends;
    return directory->status.serving &&
           (directory->draft ? frontends->wanted : frontends->main.locks != NULL);
}

int directory_check_usable(const struct directory *directory, struct error *error)
{
    if (directory->replica == NULL)
        return error_set(error, -EBUSY, "%s", directory->status.problem);
    if (directory->stopping)
        return error_set(error, -EBUSY, "'%s' is stopping", directory->name);
    return 0;
}

static void on_witness_replied(void *context, const struct witness_reply *reply)
{
    struct directory *directory = context;
    replica_witness_replied(directory->replica, reply);
    directory_review(directory);
}

static void use_witness(struct directory *directory, const char *address)
{
    if (strcmp(address, directory->witness_address) == 0)
        return;
    if (directory->witness != NULL)
        witness_client_free(directory->witness);
    directory->witness = NULL;
    text_copy(directory->witness_address, sizeof(directory->witness_address), address);
    struct witness_client_config config = {.loop = directory->thread.loop,
                                           .keyring = directory->node->keyring,
                                           .address = address,
                                           .context = directory,
                                           .replied = on_witness_replied};
    struct error error;
    if (*address != '\0' && witness_client_new(&config, &directory->witness, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

static void declare(struct directory *directory)
{
    if (directory->draft || id_equal(directory->declared, directory->status.directory))
        return;
    directory->declared = directory->status.directory;
    if (directory->frontends.main.export == NULL)
        nfs_declare(directory->node->nfs, directory->name, directory->declared);
}

static void tell_outlook(struct directory *directory)
{
    const struct replica_status *status = &directory->status;
    struct nfs_outlook outlook = {.stays_away = !status->primary || status->state == STATE_FAILED ||
                                                status->state == STATE_DIVERGED};
    const char *text = directory->replica ? replica_settings(directory->replica)->cluster_ip : "";
    struct cluster_ip_spec spec;
    if (text[0] != '\0' && cluster_ip_parse(text, &spec, NULL) == 0)
        outlook.address = spec.cidr.address;
    struct nfs_outlook *told = &directory->outlook;
    if (directory->draft ||
        (outlook.stays_away == told->stays_away &&
         memcmp(&outlook.address.v6, &told->address.v6, sizeof(told->address.v6)) == 0))
        return;
    *told = outlook;
    nfs_set_outlook(directory->node->nfs, directory->name, told);
}

static void announce(struct directory *directory)
{
    const struct replica_status *status = &directory->status;
    bool serving = directory_is_serving(directory);
    unsigned summary = (status->state + 1U) << 2 | (unsigned)status->primary << 1 | serving;
    if (summary == directory->announced || directory->draft)
        return;
    directory->announced = summary;
    events_add_state(&directory->node->events, directory->name,
                     status->primary ? "primary" : "secondary", replica_state_name(status->state),
                     serving);
}

/* Only this thread writes these fields of the lease, so it may read them unlocked. */
static void watch_lease(struct directory *directory)
{
    const struct lease *lease = replica_lease(directory->replica);
    if (lease->part == directory->lease_part &&
        id_equal(lease->session, directory->lease_session) &&
        lease->duration_ms == directory->lease_duration_ms)
        return;
    directory->lease_part = lease->part;
    directory->lease_session = lease->session;
    directory->lease_duration_ms = lease->duration_ms;
    heartbeat_poke(directory->heartbeat);
}

static void tick(struct directory *directory)
{
    directory->review_due = false;
    uint32_t delay_ms = replica_tick(directory->replica);
    loop_timer_start(directory->thread.loop, &directory->tick, MIN(delay_ms, REVIEW_MS));
    watch_lease(directory);
    replica_describe(directory->replica, &directory->status);
    use_witness(directory, replica_settings(directory->replica)->witness);
    link_update(directory);
    prefill_link_update(directory);
    declare(directory);
    tell_outlook(directory);
    frontends_update(directory);
    replica_set_unreachable(directory->replica, frontends_unfitness(&directory->frontends));
    announce(directory);
    spare_consider(directory);
    space_watch_step(directory);
    directory_wake(directory);
}

static void on_tick(struct timer *timer)
{
    tick(container_of(timer, struct directory, tick));
}

static void on_flush(struct task *task)
{
    struct directory *directory = container_of(task, struct directory, flush);
    if (!directory->active)
        return;
    bool due = replica_flush(directory->replica);
    if (directory->link.channel != NULL)
        channel_flush(directory->link.channel);
    if (due || directory->review_due)
        tick(directory);
    else
        watch_lease(directory);
}

static void on_wake(void *directory)
{
    directory_wake(directory);
}

static void on_hang_up(void *directory)
{
    link_hang_up(directory);
}

static void on_ask_witness(void *context, const struct witness_request *request)
{
    struct directory *directory = context;
    use_witness(directory, replica_settings(directory->replica)->witness);
    if (directory->witness != NULL)
        witness_client_ask(directory->witness, request);
}

static void on_serve(void *context, bool serve)
{
    struct directory *directory = context;
    if (serve)
        frontends_want(directory);
    else
        frontends_stop(directory);
    directory_review(directory);
}

static void on_show_standby(void *context, bool show)
{
    struct directory *directory = context;
    if (show)
        directory->frontends.standby_wanted = true;
    else
        frontends_stop_standby(directory);
    directory_review(directory);
}

static void on_checkpoint(void *directory, uint64_t osn)
{
    frontends_checkpoint(directory, osn);
}

static void on_changed(void *directory)
{
    directory_review(directory);
}

static void on_event(void *context, const char *text)
{
    struct directory *directory = context;
    if (!directory->draft)
        events_add(&directory->node->events, directory->name, "%s", text);
}

static void mark_unreadable(struct directory *directory, const struct error *error)
{
    struct replica_status *status = &directory->status;
    status->state = STATE_FAILED;
    text_copy(status->problem, sizeof(status->problem), error->text);
    text_copy(status->action, sizeof(status->action),
              directory->open_result == -EPROTONOSUPPORT
                  ? "Upgrade replicafs on this node. The copy has not been touched."
                  : "Mend the cause and restart replicad. If the peer serves the directory, "
                    "'replicactl resync NAME --full' rebuilds this copy instead.");
    events_add(&directory->node->events, directory->name, "cannot be served: %s", error->text);
}

static void recover(void *argument)
{
    struct directory *directory = argument;
    struct error error;
    int result = storage_open(directory->folder.text, STORAGE_READ_WRITE, directory->thread.loop,
                              &directory->storage, &error);
    directory->storage.large_write_bytes =
        storage_large_write_bytes(directory->folder.text, directory->node->large_writes);
    struct replica_config config = {.host = loop_host(directory->thread.loop),
                                    .storage = directory->storage,
                                    .wire = &directory->link.wire,
                                    .context = directory,
                                    .wake = on_wake,
                                    .hang_up = on_hang_up,
                                    .ask_witness = on_ask_witness,
                                    .serve = on_serve,
                                    .show_standby = on_show_standby,
                                    .checkpoint = on_checkpoint,
                                    .changed = on_changed,
                                    .event = on_event};
    if (result == 0)
        result = replica_open(&config, &directory->replica, &error);
    directory->open_result = result;
    if (result == 0) {
        directory->heartbeat = heartbeat_new(directory->node, replica_lease(directory->replica));
        replica_describe(directory->replica, &directory->status);
        declare(directory);
    } else {
        directory->replica = NULL;
        storage_close(&directory->storage);
        mark_unreadable(directory, &error);
    }
    tell_outlook(directory);
    frontends_clear(directory);
}

int directory_open(struct node *node, const char *name, const char *folder, bool draft,
                   struct directory **directory, struct error *error)
{
    struct directory *self = xzalloc(sizeof(*self));
    int result = loop_thread_start(&self->thread, name, error);
    if (result != 0) {
        free(self);
        return result;
    }
    self->node = node;
    text_copy(self->name, sizeof(self->name), name);
    self->folder = path_of("%s", folder);
    if (node->mount_root.text[0] != '\0')
        self->mount_path = path_of("%s/%s", node->mount_root.text, name);
    self->draft = draft;
    self->flush.run = on_flush;
    self->tick.fire = on_tick;
    sem_init(&self->stopped, 0, 0);
    link_init(self);
    directory_init_reports(self);
    if (!draft)
        nfs_declare(node->nfs, name, (struct id){0});
    loop_thread_post(&self->thread, recover, self);
    *directory = self;
    return 0;
}

static void activate(void *argument)
{
    struct directory *directory = argument;
    if (directory->replica == NULL || directory->active)
        return;
    directory->active = true;
    tick(directory);
}

void directory_activate(struct directory *directory)
{
    loop_thread_post(&directory->thread, activate, directory);
}

static void on_stopped(struct command *command)
{
    buffer_free(&command->output);
    sem_post(&container_of(command, struct directory, stop)->stopped);
}

static void begin_stop(void *argument)
{
    struct directory *directory = argument;
    if (directory->stop_begun)
        return;
    directory->stop_begun = true;
    directory->stopping = true;
    directory->stop = (struct command){.kind = COMMAND_STOP, .done = on_stopped};
    if (directory->replica == NULL) {
        on_stopped(&directory->stop);
        return;
    }
    replica_command(directory->replica, &directory->stop);
    directory->active = true;
    directory_review(directory);
}

void directory_begin_stop(struct directory *directory)
{
    loop_thread_post(&directory->thread, begin_stop, directory);
}

static void tear_down(void *argument)
{
    struct directory *directory = argument;
    if (directory->replica == NULL)
        return;
    directory->active = false;
    frontends_stop(directory);
    frontends_stop_standby(directory);
    link_close(directory);
    prefill_link_close(directory, "the daemon is stopping");
    use_witness(directory, "");
    heartbeat_free(directory->heartbeat);
    replica_free(directory->replica);
    directory->replica = NULL;
    storage_close(&directory->storage);
    loop_timer_stop(directory->thread.loop, &directory->tick);
    loop_undefer(directory->thread.loop, &directory->flush);
}

void directory_await_stop(struct directory *directory)
{
    directory_begin_stop(directory);
    TEMP_FAILURE_RETRY(sem_wait(&directory->stopped));
    sem_post(&directory->stopped);
}

void directory_close(struct directory *directory)
{
    directory_await_stop(directory);
    loop_thread_post(&directory->thread, tear_down, directory);
    loop_thread_stop(&directory->thread);
    sem_destroy(&directory->stopped);
    pthread_cond_destroy(&directory->reported);
    pthread_mutex_destroy(&directory->mutex);
    free(directory);
}

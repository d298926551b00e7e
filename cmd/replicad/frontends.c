#include "cmd/replicad/frontends.h"

#include <stdlib.h>

#include "cmd/common/layout.h"
#include "cmd/replicad/directory.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"

#define REACH_CHECK_MS 200

/* A checkpoint that the kernel's caches have yet to catch up with. */
struct checkpoint {
    struct cache_drop drop;
    struct directory *directory;
    uint64_t osn;
};

static int raise_ip(struct directory *directory, struct error *error)
{
    struct frontends *self = &directory->frontends;
    struct cluster_ip_spec spec;
    int result = cluster_ip_parse(self->settings.cluster_ip, &spec, error);
    if (result == 0 && self->listening[0] == '\0') {
        union address address = spec.cidr.address;
        address_set_port(&address, NFS_PORT);
        result = nfs_listen(directory->node->nfs, address_format(&address, self->listening), error);
        if (result != 0)
            self->listening[0] = '\0';
    }
    if (result == 0)
        result = cluster_ip_raise(directory->worker.loop, &spec, &self->ip, error);
    if (result != 0)
        return error_wrap(error, result, "cannot serve on the cluster IP");
    nfs_export_tickle(self->main.export);
    return 0;
}

static void drop_ip(struct frontends *self)
{
    if (self->ip != NULL)
        cluster_ip_drop(self->ip);
    self->ip = NULL;
}

static void leave_address(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    drop_ip(self);
    if (self->listening[0] != '\0')
        nfs_unlisten(directory->node->nfs, self->listening);
    self->listening[0] = '\0';
    self->ip_trouble = (struct trouble){0};
}

static void update_ip(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (!directory->status.serving) {
        drop_ip(self); /* the peer may be taking over */
        self->ip_trouble = (struct trouble){0};
    } else if (self->ip == NULL && self->main.export != NULL &&
               self->settings.cluster_ip[0] != '\0' && trouble_is_due(&self->ip_trouble)) {
        struct error error;
        trouble_note(directory, &self->ip_trouble, raise_ip(directory, &error), &error);
    }
}

static void follow_settings(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    const struct settings *settings = replica_settings(directory->replica);
    if (strcmp(settings->cluster_ip, self->settings.cluster_ip) != 0)
        leave_address(directory);
    if (strcmp(settings->nfs_allow, self->settings.nfs_allow) != 0 ||
        settings->nfs_root_squash != self->settings.nfs_root_squash) {
        outlet_set_access(&self->main, settings);
        outlet_set_access(&self->standby, settings);
    }
    self->settings = *settings;
}

static void check_reach(struct job *job)
{
    struct directory *directory = container_of(job, struct directory, frontends.reach.job);
    struct reach_check *reach = &directory->frontends.reach;
    struct cluster_ip_spec spec;
    int result = cluster_ip_parse(reach->cluster_ip, &spec, &reach->outcome);
    if (result == 0)
        result = cluster_ip_check_link(&spec, &reach->outcome);
    if (result == 0)
        result = nfs_check_listen(directory->node->nfs, &spec.cidr.address, &reach->outcome);
    if (result == 0)
        reach->outcome.text[0] = '\0';
}

static void on_reach_checked(struct job *job)
{
    struct directory *directory = container_of(job, struct directory, frontends.reach.job);
    struct reach_check *reach = &directory->frontends.reach;
    reach->running = false;
    if (!directory->active ||
        strcmp(reach->cluster_ip, replica_settings(directory->replica)->cluster_ip) != 0 ||
        strcmp(reach->cause.text, reach->outcome.text) == 0)
        return;
    reach->cause = reach->outcome;
    directory_review(directory);
}

static void update_reach(struct directory *directory)
{
    struct reach_check *reach = &directory->frontends.reach;
    const char *cluster_ip = replica_settings(directory->replica)->cluster_ip;
    if (strcmp(cluster_ip, reach->cluster_ip) != 0) {
        reach->cause.text[0] = '\0';
        reach->due_ms = 0;
    }
    uint64_t now_ms = clock_now_ms();
    if (reach->running || now_ms < reach->due_ms)
        return;
    text_copy(reach->cluster_ip, sizeof(reach->cluster_ip), cluster_ip);
    if (cluster_ip[0] == '\0')
        return;
    reach->job = (struct job){.work = check_reach, .done = on_reach_checked};
    reach->running = true;
    reach->due_ms = now_ms + REACH_CHECK_MS;
    struct host *host = loop_host(directory->worker.loop);
    host->run(host, &reach->job);
}

void frontends_update(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (directory->draft)
        return;
    update_reach(directory);
    if (!(self->wanted || self->standby_wanted))
        return;
    if (self->wanted && self->main.directory == NULL)
        outlet_open(&self->main, directory, "", replica_fs(directory->replica),
                    directory->status.directory);
    /* No handle of an earlier view may open anything in this one. */
    if (self->standby_wanted && self->standby.directory == NULL)
        outlet_open(&self->standby, directory, STANDBY_SUFFIX,
                    replica_standby_fs(directory->replica),
                    host_new_id(loop_host(directory->worker.loop)));
    follow_settings(directory);
    outlet_update(&self->main, &self->settings);
    update_ip(directory);
    outlet_update(&self->standby, &self->settings);
}

void frontends_stop(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    leave_address(directory);
    outlet_close(&self->main);
    self->wanted = false;
}

void frontends_stop_standby(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    struct outlet closed = self->standby;
    outlet_close(&self->standby);
    if (closed.export != NULL)
        nfs_forget(directory->node->nfs, closed.name);
    self->standby_wanted = false;
}

static void on_caches_dropped(struct cache_drop *drop)
{
    struct checkpoint *checkpoint = container_of(drop, struct checkpoint, drop);
    replica_checkpoint_shown(checkpoint->directory->replica, checkpoint->osn);
    directory_wake(checkpoint->directory);
    free(checkpoint);
}

void frontends_checkpoint(struct directory *directory, uint64_t osn)
{
    struct mount *mount = directory->frontends.standby.mount;
    if (mount == NULL) {
        replica_checkpoint_shown(directory->replica, osn);
        return;
    }
    struct checkpoint *checkpoint = xmalloc(sizeof(*checkpoint));
    *checkpoint = (struct checkpoint){{.done = on_caches_dropped}, directory, osn};
    mount_drop_caches(mount, &checkpoint->drop);
}

void frontends_clear(struct directory *directory)
{
    struct error error;
    outlet_clear(directory, "");
    outlet_clear(directory, STANDBY_SUFFIX);
    struct cluster_ip_spec spec;
    if (directory->replica != NULL &&
        cluster_ip_parse(replica_settings(directory->replica)->cluster_ip, &spec, NULL) == 0 &&
        cluster_ip_clear(&spec, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

const char *frontends_problem(const struct frontends *frontends)
{
    const char *problem = outlet_problem(&frontends->main);
    if (problem == NULL && frontends->wanted)
        problem = frontends_unfitness(frontends);
    return problem != NULL ? problem : outlet_problem(&frontends->standby);
}

const char *frontends_unfitness(const struct frontends *frontends)
{
    if (frontends->ip_trouble.cause.text[0] != '\0')
        return frontends->ip_trouble.cause.text;
    if (frontends->reach.cause.text[0] != '\0')
        return frontends->reach.cause.text;
    return frontends->ip != NULL ? cluster_ip_problem(frontends->ip) : NULL;
}

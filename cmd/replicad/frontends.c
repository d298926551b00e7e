#include "cmd/replicad/frontends.h"

#include <stdlib.h>

#include "cmd/common/layout.h"
#include "cmd/replicad/directory.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"
#include "quorum/interface.h"

/* Changes of links and addresses are seen at once. This is for the rest, such as the port. */
#define REACH_CHECK_MS 1000
#define NETWORK_POLL_MS 50
#define OWNER_RETRY_MS 1000
/* Also the time from raising to the first probe, by when a frozen primary has lost the address. */
#define OWNER_CHECK_MS ((CLUSTER_IP_LIFETIME_S + 2) * 1000)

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
        result = cluster_ip_raise(directory->thread.loop, &spec, &self->ip, error);
    if (result != 0)
        return error_wrap(error, result, "cannot serve on the cluster IP");
    nfs_export_tickle(self->main.export);
    self->unprobed[0] = '\0';
    ip_check_reset(&self->owner, self->settings.cluster_ip, OWNER_CHECK_MS);
    return 0;
}

static void drop_ip(struct frontends *self)
{
    if (self->ip != NULL)
        cluster_ip_drop(self->ip);
    self->ip = NULL;
    self->ip_trouble = (struct trouble){0};
    self->told_owner.text[0] = '\0';
    ip_check_reset(&self->owner, self->settings.cluster_ip, 0);
}

static void leave_address(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    drop_ip(self);
    if (self->listening[0] != '\0')
        nfs_unlisten(directory->node->nfs, self->listening);
    self->listening[0] = '\0';
}

static int probe_ip(struct directory *directory, const struct cluster_ip_spec *spec,
                    struct error *error)
{
    (void)directory;
    return cluster_ip_probe(spec, error);
}

static void watch_owner(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    bool raised = self->ip != NULL;
    if (!ip_check_update(&self->owner, directory, probe_ip,
                         raised ? OWNER_CHECK_MS : OWNER_RETRY_MS))
        return;
    const char *conflict = ip_check_failure(&self->owner);
    if (conflict != NULL && raised)
        cluster_ip_defend(self->ip);
    if (strcmp(self->owner.cause.text, self->told_owner.text) == 0)
        return;
    self->told_owner = self->owner.cause;
    if (conflict == NULL)
        events_add(&directory->node->events, directory->name,
                   "no other machine has the cluster IP any more");
    else
        events_add(&directory->node->events, directory->name, "%s: %s", conflict,
                   raised ? "keeping it, but clients may reach the wrong machine"
                          : "not raising it until it is free");
}

static bool is_unprobed(const struct frontends *self)
{
    return self->unprobed[0] != '\0' && strcmp(self->unprobed, self->settings.cluster_ip) == 0;
}

/* A takeover never waits for a probe: clients depend on the address, and the old primary may still
 * answer for it. A new address was probed when it was set. */
static void update_ip(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (!directory->status.serving) {
        drop_ip(self); /* the peer may be taking over */
        return;
    }
    if (self->main.export == NULL || self->settings.cluster_ip[0] == '\0')
        return;
    if (self->ip != NULL || is_unprobed(self))
        watch_owner(directory);
    if (self->ip != NULL || !trouble_is_due(&self->ip_trouble) ||
        (is_unprobed(self) && (!self->owner.known || ip_check_failure(&self->owner) != NULL)))
        return;
    struct error error;
    trouble_note(directory, &self->ip_trouble, raise_ip(directory, &error), &error);
}

static void follow_settings(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    const struct settings *settings = replica_settings(directory->replica);
    if (strcmp(settings->cluster_ip, self->settings.cluster_ip) != 0)
        leave_address(directory);
    if (strcmp(settings->nfs_allow, self->settings.nfs_allow) != 0 ||
        strcmp(settings->nfs_read_only, self->settings.nfs_read_only) != 0 ||
        strcmp(settings->nfs_all_squash, self->settings.nfs_all_squash) != 0 ||
        settings->nfs_root_squash != self->settings.nfs_root_squash) {
        frontend_set_access(&self->main, settings);
        frontend_set_access(&self->standby, settings);
    }
    self->settings = *settings;
}

static int check_reach(struct directory *directory, const struct cluster_ip_spec *spec,
                       struct error *error)
{
    int result = cluster_ip_check_link(spec, error);
    return result != 0 ? result
                       : nfs_check_listen(directory->node->nfs, &spec->cidr.address, error);
}

static void update_reach(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    uint64_t now_ms = clock_now_ms();
    if (self->reach.cluster_ip[0] != '\0' && now_ms >= self->network_poll_ms) {
        uint64_t changes = interface_change_count(CLUSTER_IP_LIFETIME_S);
        if (changes != self->network_changes)
            ip_check_hasten(&self->reach);
        self->network_changes = changes;
        self->network_poll_ms = now_ms + NETWORK_POLL_MS;
    }
    ip_check_update(&self->reach, directory, check_reach, REACH_CHECK_MS);
}

static bool holds_all(struct fs_observer *observer, file_id file)
{
    (void)observer;
    (void)file;
    return true;
}

void frontends_want(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    self->wanted = true;
    if (directory->draft || self->guard.holds != NULL)
        return;
    self->guard.holds = holds_all;
    list_append(replica_fs(directory->replica)->observers, &self->guard.link);
}

static void drop_guard(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (self->guard.holds == NULL)
        return;
    self->guard.holds = NULL;
    list_remove(&self->guard.link);
    replica_fs(directory->replica)->released(replica_fs(directory->replica));
}

void frontends_update(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (directory->draft)
        return;
    update_reach(directory);
    if (!directory->status.primary && directory->status.connected)
        self->unprobed[0] = '\0';
    if (!(self->wanted || self->standby_wanted))
        return;
    if (self->wanted && self->main.directory == NULL)
        frontend_open(&self->main, directory, "", replica_fs(directory->replica),
                      directory->status.directory);
    /* No handle of an earlier view may open anything in this one. */
    if (self->standby_wanted && self->standby.directory == NULL)
        frontend_open(&self->standby, directory, STANDBY_SUFFIX,
                      replica_standby_fs(directory->replica),
                      host_new_id(loop_host(directory->thread.loop)));
    follow_settings(directory);
    frontend_update(&self->main, &self->settings);
    if (self->main.export != NULL)
        drop_guard(directory);
    update_ip(directory);
    frontend_update(&self->standby, &self->settings);
}

void frontends_stop(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    leave_address(directory);
    frontend_close(&self->main);
    drop_guard(directory);
    self->wanted = false;
}

void frontends_stop_standby(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    struct frontend closed = self->standby;
    frontend_close(&self->standby);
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
    frontend_clear(directory, "");
    frontend_clear(directory, STANDBY_SUFFIX);
    if (directory->replica == NULL)
        return;
    const char *cluster_ip = replica_settings(directory->replica)->cluster_ip;
    text_copy(directory->frontends.unprobed, sizeof(directory->frontends.unprobed), cluster_ip);
    struct cluster_ip_spec spec;
    if (cluster_ip_parse(cluster_ip, &spec, NULL) == 0 && cluster_ip_clear(&spec, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

bool frontends_starting(const struct frontends *frontends)
{
    return frontends->main.export != NULL && is_unprobed(frontends) && !frontends->owner.known;
}

const char *frontends_problem(const struct frontends *frontends)
{
    const char *problem = frontend_problem(&frontends->main);
    if (problem == NULL && frontends->wanted)
        problem = frontends_unfitness(frontends);
    if (problem == NULL)
        problem = ip_check_failure(&frontends->owner);
    return problem != NULL ? problem : frontend_problem(&frontends->standby);
}

/* Another owner of the address is no reason: the peer would meet it too. */
const char *frontends_unfitness(const struct frontends *frontends)
{
    if (frontends->ip_trouble.cause.text[0] != '\0')
        return frontends->ip_trouble.cause.text;
    const char *cause = ip_check_failure(&frontends->reach);
    return cause == NULL && frontends->ip != NULL ? cluster_ip_problem(frontends->ip) : cause;
}

#include "cmd/replicad/frontends.h"

#include "cmd/replicad/directory.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"

#define RETRY_MS 1000

static bool is_due(const struct trouble *trouble)
{
    return trouble->retry_ms == 0 || clock_now_ms() >= trouble->retry_ms;
}

/* Tells of a failure once, however often it repeats. */
static void note(struct directory *directory, struct trouble *trouble, int result,
                 const struct error *error)
{
    if (result == 0) {
        *trouble = (struct trouble){0};
        return;
    }
    if (strcmp(trouble->cause.text, error->text) != 0)
        events_add(&directory->node->events, directory->name, "%s", error->text);
    *trouble = (struct trouble){*error, clock_now_ms() + RETRY_MS};
}

static void on_mount_lost(void *context)
{
    struct directory *directory = context;
    directory->frontends.mount_lost = true;
    directory_review(directory);
}

static void update_mount(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (self->mount_lost && self->mount != NULL) {
        events_add(&directory->node->events, directory->name,
                   "someone else ended the mount; mounting it again");
        mount_stop(self->mount);
        self->mount = NULL;
    }
    self->mount_lost = false;
    if (self->mount != NULL || directory->mount_path.text[0] == '\0' ||
        !is_due(&self->mount_trouble))
        return;
    struct mount_config config = {.loop = directory->worker.loop,
                                  .fs = replica_fs(directory->replica),
                                  .locks = self->locks,
                                  .path = directory->mount_path.text,
                                  .name = directory->name,
                                  .context = directory,
                                  .lost = on_mount_lost};
    struct error error;
    int result = folder_make(directory->node->mount_root.text, 0755, &error);
    if (result == 0)
        result = mount_start(&config, &self->mount, &error);
    note(directory, &self->mount_trouble, result, &error);
}

static struct nfs_access access_of(const struct settings *settings)
{
    return (struct nfs_access){settings->nfs_allow, settings->nfs_root_squash};
}

static void update_export(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (self->export != NULL || !is_due(&self->nfs_trouble))
        return;
    struct nfs_export_config config = {.name = directory->name,
                                       .directory = directory->status.directory,
                                       .loop = directory->worker.loop,
                                       .fs = replica_fs(directory->replica),
                                       .locks = self->locks,
                                       .access = access_of(&self->settings)};
    struct error error;
    int result = nfs_export_start(directory->node->nfs, &config, &self->export, &error);
    note(directory, &self->nfs_trouble, result, &error);
}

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
    nfs_export_tickle(self->export);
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
    } else if (self->ip == NULL && self->export != NULL && self->settings.cluster_ip[0] != '\0' &&
               is_due(&self->ip_trouble)) {
        struct error error;
        note(directory, &self->ip_trouble, raise_ip(directory, &error), &error);
    }
}

static void follow_settings(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    const struct settings *settings = replica_settings(directory->replica);
    if (strcmp(settings->cluster_ip, self->settings.cluster_ip) != 0)
        leave_address(directory);
    if (self->export != NULL && (strcmp(settings->nfs_allow, self->settings.nfs_allow) != 0 ||
                                 settings->nfs_root_squash != self->settings.nfs_root_squash)) {
        struct nfs_access access = access_of(settings);
        nfs_export_set_access(self->export, &access);
    }
    self->settings = *settings;
}

void frontends_update(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    if (!self->wanted || directory->draft)
        return;
    if (self->locks == NULL)
        self->locks = lock_table_new(replica_fs(directory->replica));
    follow_settings(directory);
    update_export(directory);
    update_mount(directory);
    update_ip(directory);
}

void frontends_stop(struct directory *directory)
{
    struct frontends *self = &directory->frontends;
    leave_address(directory);
    if (self->export != NULL)
        nfs_export_stop(self->export);
    if (self->mount != NULL)
        mount_stop(self->mount);
    if (self->locks != NULL)
        lock_table_free(self->locks);
    *self = (struct frontends){0};
}

void frontends_clear(struct directory *directory)
{
    struct error error;
    if (directory->mount_path.text[0] != '\0' &&
        mount_clear(directory->mount_path.text, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
    struct cluster_ip_spec spec;
    if (directory->replica != NULL &&
        cluster_ip_parse(replica_settings(directory->replica)->cluster_ip, &spec, NULL) == 0 &&
        cluster_ip_clear(&spec, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

const char *frontends_problem(const struct frontends *frontends)
{
    const struct trouble *all[] = {&frontends->mount_trouble, &frontends->nfs_trouble,
                                   &frontends->ip_trouble};
    for (size_t i = 0; i < ARRAY_SIZE(all); i++)
        if (all[i]->cause.text[0] != '\0')
            return all[i]->cause.text;
    return frontends->ip != NULL ? cluster_ip_problem(frontends->ip) : NULL;
}

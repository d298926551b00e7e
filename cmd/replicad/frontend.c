#include "cmd/replicad/frontend.h"

#include <stdio.h>

#include "cmd/replicad/directory.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"

#define RETRY_MS 1000

bool trouble_is_due(const struct trouble *trouble)
{
    return trouble->retry_ms == 0 || clock_now_ms() >= trouble->retry_ms;
}

void trouble_note(struct directory *directory, struct trouble *trouble, int result,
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

static struct path mount_path(const struct directory *directory, const char *suffix)
{
    const char *root = directory->node->mount_root.text;
    return *root != '\0' ? path_of("%s/%s%s", root, directory->name, suffix) : (struct path){0};
}

void frontend_clear(struct directory *directory, const char *suffix)
{
    struct error error;
    struct path path = mount_path(directory, suffix);
    if (path.text[0] != '\0' && mount_clear(path.text, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

void frontend_open(struct frontend *frontend, struct directory *directory, const char *suffix,
                   struct fs *fs, struct id id)
{
    *frontend =
        (struct frontend){directory, fs, .id = id, .mount_path = mount_path(directory, suffix),
                          .locks = lock_table_new(fs)};
    snprintf(frontend->name, sizeof(frontend->name), "%s%s", directory->name, suffix);
}

static void on_mount_lost(void *context)
{
    struct frontend *frontend = context;
    frontend->mount_lost = true;
    directory_review(frontend->directory);
}

static void update_mount(struct frontend *frontend)
{
    struct directory *directory = frontend->directory;
    if (frontend->mount_lost && frontend->mount != NULL) {
        events_add(&directory->node->events, directory->name,
                   "someone else ended the mount; mounting it again");
        mount_stop(frontend->mount);
        frontend->mount = NULL;
    }
    frontend->mount_lost = false;
    if (frontend->mount != NULL || frontend->mount_path.text[0] == '\0' ||
        !trouble_is_due(&frontend->mount_trouble))
        return;
    struct mount_config config = {.loop = directory->thread.loop,
                                  .fs = frontend->fs,
                                  .locks = frontend->locks,
                                  .path = frontend->mount_path.text,
                                  .name = frontend->name,
                                  .context = frontend,
                                  .lost = on_mount_lost};
    struct error error;
    int result = folder_make(directory->node->mount_root.text, 0755, &error);
    if (result == 0)
        result = mount_start(&config, &frontend->mount, &error);
    trouble_note(directory, &frontend->mount_trouble, result, &error);
}

static struct nfs_access access_of(const struct settings *settings)
{
    struct nfs_access access = {.allow = settings->nfs_allow,
                                .root_squash = settings->nfs_root_squash,
                                .read_only = settings->nfs_read_only};
    access.all_squash = settings_parse_owner(settings->nfs_all_squash, &access.uid, &access.gid);
    return access;
}

static struct nfs_offer offer_of(const struct frontend *frontend, const struct settings *settings)
{
    struct directory *directory = frontend->directory;
    struct nfs_offer offer = {
        .versions = (unsigned)settings->nfs_versions,
        .peer_lacks_4 = !(replica_fs(directory->replica)->features & FEATURE_NFS4),
        .lease_ms = (uint32_t)settings->nfs_lease_ms,
    };
    if (frontend != &directory->frontends.main)
        return offer;
    struct cluster_ip_spec spec;
    if (settings->cluster_ip[0] != '\0' &&
        cluster_ip_parse(settings->cluster_ip, &spec, NULL) == 0) {
        offer.address = spec.cidr.address;
        offer.unreachable =
            directory->frontends.ip == NULL || frontends_unfitness(&directory->frontends) != NULL;
    }
    offer.unreachable |= !directory->status.serving;
    return offer;
}

static void update_export(struct frontend *frontend, const struct settings *settings)
{
    struct directory *directory = frontend->directory;
    struct nfs_offer offer = offer_of(frontend, settings);
    if (frontend->export != NULL)
        nfs_export_set_offer(frontend->export, &offer);
    if (frontend->export != NULL || !trouble_is_due(&frontend->nfs_trouble))
        return;
    struct nfs_export_config config = {.name = frontend->name,
                                       .directory = frontend->id,
                                       .loop = directory->thread.loop,
                                       .fs = frontend->fs,
                                       .locks = frontend->locks,
                                       .access = access_of(settings),
                                       .offer = offer};
    struct error error;
    int result = nfs_export_start(directory->node->nfs, &config, &frontend->export, &error);
    trouble_note(directory, &frontend->nfs_trouble, result, &error);
}

void frontend_update(struct frontend *frontend, const struct settings *settings)
{
    if (frontend->directory == NULL)
        return;
    update_export(frontend, settings);
    update_mount(frontend);
}

void frontend_set_access(struct frontend *frontend, const struct settings *settings)
{
    struct nfs_access access = access_of(settings);
    if (frontend->export != NULL)
        nfs_export_set_access(frontend->export, &access);
}

void frontend_close(struct frontend *frontend)
{
    if (frontend->export != NULL)
        nfs_export_stop(frontend->export);
    if (frontend->mount != NULL)
        mount_stop(frontend->mount);
    if (frontend->locks != NULL)
        lock_table_free(frontend->locks);
    *frontend = (struct frontend){0};
}

const char *frontend_problem(const struct frontend *frontend)
{
    if (frontend->mount_trouble.cause.text[0] != '\0')
        return frontend->mount_trouble.cause.text;
    return frontend->nfs_trouble.cause.text[0] != '\0' ? frontend->nfs_trouble.cause.text : NULL;
}

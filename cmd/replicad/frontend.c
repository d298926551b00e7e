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

void outlet_clear(struct directory *directory, const char *suffix)
{
    struct error error;
    struct path path = mount_path(directory, suffix);
    if (path.text[0] != '\0' && mount_clear(path.text, &error) != 0)
        events_add(&directory->node->events, directory->name, "%s", error.text);
}

void outlet_open(struct outlet *outlet, struct directory *directory, const char *suffix,
                 struct fs *fs, struct id id)
{
    *outlet = (struct outlet){directory, fs, .id = id, .mount_path = mount_path(directory, suffix),
                              .locks = lock_table_new(fs)};
    snprintf(outlet->name, sizeof(outlet->name), "%s%s", directory->name, suffix);
}

static void on_mount_lost(void *context)
{
    struct outlet *outlet = context;
    outlet->mount_lost = true;
    directory_review(outlet->directory);
}

static void update_mount(struct outlet *outlet)
{
    struct directory *directory = outlet->directory;
    if (outlet->mount_lost && outlet->mount != NULL) {
        events_add(&directory->node->events, directory->name,
                   "someone else ended the mount; mounting it again");
        mount_stop(outlet->mount);
        outlet->mount = NULL;
    }
    outlet->mount_lost = false;
    if (outlet->mount != NULL || outlet->mount_path.text[0] == '\0' ||
        !trouble_is_due(&outlet->mount_trouble))
        return;
    struct mount_config config = {.loop = directory->worker.loop,
                                  .fs = outlet->fs,
                                  .locks = outlet->locks,
                                  .path = outlet->mount_path.text,
                                  .name = outlet->name,
                                  .context = outlet,
                                  .lost = on_mount_lost};
    struct error error;
    int result = folder_make(directory->node->mount_root.text, 0755, &error);
    if (result == 0)
        result = mount_start(&config, &outlet->mount, &error);
    trouble_note(directory, &outlet->mount_trouble, result, &error);
}

static struct nfs_access access_of(const struct settings *settings)
{
    return (struct nfs_access){settings->nfs_allow, settings->nfs_root_squash};
}

static void update_export(struct outlet *outlet, const struct settings *settings)
{
    struct directory *directory = outlet->directory;
    if (outlet->export != NULL || !trouble_is_due(&outlet->nfs_trouble))
        return;
    struct nfs_export_config config = {.name = outlet->name,
                                       .directory = outlet->id,
                                       .loop = directory->worker.loop,
                                       .fs = outlet->fs,
                                       .locks = outlet->locks,
                                       .access = access_of(settings)};
    struct error error;
    int result = nfs_export_start(directory->node->nfs, &config, &outlet->export, &error);
    trouble_note(directory, &outlet->nfs_trouble, result, &error);
}

void outlet_update(struct outlet *outlet, const struct settings *settings)
{
    if (outlet->directory == NULL)
        return;
    update_export(outlet, settings);
    update_mount(outlet);
}

void outlet_set_access(struct outlet *outlet, const struct settings *settings)
{
    struct nfs_access access = access_of(settings);
    if (outlet->export != NULL)
        nfs_export_set_access(outlet->export, &access);
}

void outlet_close(struct outlet *outlet)
{
    if (outlet->export != NULL)
        nfs_export_stop(outlet->export);
    if (outlet->mount != NULL)
        mount_stop(outlet->mount);
    if (outlet->locks != NULL)
        lock_table_free(outlet->locks);
    *outlet = (struct outlet){0};
}

const char *outlet_problem(const struct outlet *outlet)
{
    if (outlet->mount_trouble.cause.text[0] != '\0')
        return outlet->mount_trouble.cause.text;
    return outlet->nfs_trouble.cause.text[0] != '\0' ? outlet->nfs_trouble.cause.text : NULL;
}

#include "cmd/replica-ft/checks.h"

#include <dirent.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cmd/replica-ft/colo.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/messages.h"
#include "cmd/replica-ft/qemu.h"

/* Under emulation, QEMU 7.2 misses changed pages in RAM whose size is a multiple of this. */
#define BITMAP_WORD_BYTES (256 * KIB)
/* A flaw may show only in the checkpoint after, or only now and then. */
#define TRIAL_CHECKPOINTS 10

/* The command */

int check_qemu_command(char *const *command, struct error *error)
{
    static const char network[] = "its packets would not wait for a checkpoint; use --bridge",
                      control[] = "replica-ft starts and stops QEMU itself",
                      files[] = "no checkpoint covers a shared folder",
                      user[] = "QEMU must die with replica-ft, and open its disks in a failover";
    static const struct {
        const char *option, *reason;
    } refused[] = {
        {"net", network},
        {"netdev", network},
        {"nic", network},
        {"daemonize", control},
        {"incoming", control},
        {"loadvm", control},
        {"S", control},
        {"preconfig", control},
        {"no-shutdown", control},
        {"runas", user},
        {"run-with", user},
        {"chroot", user},
        {"virtfs", files},
        {"fsdev", files},
        {"snapshot", "the guest's writes would not be replicated"},
        {"readconfig", "what that file sets up cannot be checked"},
    };
    for (char *const *word = command + 1; *word != NULL; word++) {
        for (size_t i = 0; i < ARRAY_SIZE(refused) && **word == '-'; i++) {
            if (strcmp(*word + strspn(*word, "-"), refused[i].option) == 0)
                return error_set(error, -EINVAL, "QEMU's command may not have %s: %s", *word,
                                 refused[i].reason);
        }
    }
    return 0;
}

/* QEMU */

static int check_version(const struct ft *ft, struct error *error)
{
    const struct qmp *qmp = &ft->qemu->qmp;
    if (ft->config.any_qemu || (qmp->major == 11 && qmp->minor == 1))
        return 0;
    return error_set(error, -ENOTSUP,
                     "this is QEMU %d.%d.%d, and only 11.1 has run replica-ft unaided; to try it "
                     "all the same, add --any-qemu",
                     (int)qmp->major, (int)qmp->minor, (int)qmp->micro);
}

/* Behind a wrapper that has forked, QEMU would outlive us, and go on writing to its disks. */
static int check_process(struct qemu *qemu, struct error *error)
{
    json_t *processors = NULL;
    int result = qmp_call(&qemu->qmp, "query-cpus-fast", NULL, &processors, error);
    long long thread = json_number_at(json_array_get(processors, 0), "thread-id");
    json_decref(processors);
    if (result == 0 && access(path_of("/proc/%d/task/%lld", qemu->pid, thread).text, F_OK) != 0)
        return error_set(error, -EINVAL,
                         "the command starts QEMU as a child, which would outlive replica-ft; a "
                         "wrapper must end with exec");
    return result;
}

static int check_drives(struct qmp *qmp, struct error *error)
{
    json_t *drives = NULL, *drive;
    int result = qmp_call(qmp, "query-block", NULL, &drives, error);
    size_t index;
    json_array_foreach(drives, index, drive)
    {
        const json_t *medium = json_object_get(drive, "inserted");
        const char *node = json_text_at(medium, "node-name");
        if (medium != NULL && !json_true_at(medium, "ro") &&
            strncmp(node, QEMU_DISK_PREFIX, strlen(QEMU_DISK_PREFIX)) != 0)
            result = error_set(error, -EINVAL,
                               "the guest could write to %s, which no checkpoint covers; give it "
                               "with --disk, or make it read-only",
                               json_text_at(medium, "file"));
    }
    json_decref(drives);
    return result;
}

static int check_emulation(struct qmp *qmp, bool *flawed, struct error *error)
{
    json_t *kvm = NULL, *memory = NULL;
    int result = qmp_call(qmp, "query-kvm", NULL, &kvm, error);
    if (result == 0)
        result = qmp_call(qmp, "query-memory-size-summary", NULL, &memory, error);
    *flawed = !json_true_at(kvm, "enabled") && qmp->major < 11;
    uint64_t bytes = (uint64_t)json_number_at(memory, "base-memory");
    if (result == 0 && *flawed && bytes % BITMAP_WORD_BYTES == 0)
        result =
            error_set(error, -EINVAL,
                      "under emulation, this QEMU's checkpoints miss changed pages if the memory "
                      "is a multiple of 256 KiB; use -m %lluk",
                      (unsigned long long)bytes / KIB + 8);
    json_decref(kvm);
    json_decref(memory);
    return result;
}

static int has_entered_colo(struct qmp *qmp, struct error *error)
{
    json_t *migration;
    int result = qmp_call(qmp, "query-migrate", NULL, &migration, error);
    if (result != 0)
        return result;
    result = strcmp(json_text_at(migration, "status"), "colo") == 0;
    json_decref(migration);
    return result;
}

/* Reads one checkpoint, or with no parser the first migration. QEMU's monitor is silent while the
 * end of that is written, so it is asked only in a lull. */
static int swallow(struct ft *ft, struct colo_parser *parser, uint8_t *piece, struct error *error)
{
    int fd = ft->qemu->migration_fd, entered = 0;
    uint64_t progress_ms = clock_now_ms();
    while (parser == NULL || !parser->complete) {
        size_t harmless;
        int size = colo_read(fd, piece, FT_PIECE_BYTES, error);
        if (size < 0)
            return size;
        if (size > 0) {
            progress_ms = clock_now_ms();
            if (parser != NULL &&
                colo_parse(parser, (struct bytes){piece, (size_t)size}, &harmless, error) != 0)
                return -EPROTO;
            continue;
        }
        if (entered)
            return 0;
        if (clock_now_ms() >= progress_ms + ft->config.timeout_ms)
            return error_set(error, -ETIMEDOUT, "QEMU hangs");
        uint64_t before_ms = clock_now_ms();
        ft_wait(ft, fd, FT_POLL_MS);
        if (parser == NULL && clock_now_ms() >= before_ms + FT_POLL_MS &&
            (entered = has_entered_colo(&ft->qemu->qmp, error)) < 0)
            return entered;
    }
    return 0;
}

static int rehearse(struct ft *ft, uint8_t *piece, struct error *error)
{
    struct qemu *qemu = ft->qemu;
    int result = qemu_migrate(ft, false, error);
    if (result == 0)
        result = swallow(ft, NULL, piece, error);
    if (result == 0)
        result = colo_say(qemu->migration_fd, COLO_READY, error);
    for (int round = 0; round < TRIAL_CHECKPOINTS && result == 0; round++) {
        uint64_t deadline_ms = clock_now_ms() + ft->config.timeout_ms;
        while (!qemu->qmp.resumed && !qemu->qmp.closed && clock_now_ms() < deadline_ms)
            ft_wait(ft, -1, FT_POLL_MS);
        qemu->qmp.resumed = false;
        qemu_prompt_checkpoint(qemu);
        result = colo_expect(qemu->migration_fd, COLO_REQUEST, error);
        if (result == 0)
            result = colo_say(qemu->migration_fd, COLO_REPLY, error);
        if (result == 0)
            result = swallow(ft, &(struct colo_parser){0}, piece, error);
        if (result == 0)
            result = colo_finish_checkpoint(qemu->migration_fd, error);
    }
    return result;
}

static struct id fingerprint(const struct ft *ft)
{
    const struct ft_config *config = &ft->config;
    struct buffer all = {0};
    put_u64(&all, (uint64_t)ft->qemu->qmp.major);
    put_u64(&all, (uint64_t)ft->qemu->qmp.minor);
    put_text(&all, config->name);
    put_text(&all, config->mac);
    for (unsigned i = 0; i < config->disk_count; i++)
        put_text(&all, config->disks[i]);
    for (char **word = config->command; *word != NULL; word++)
        put_text(&all, *word);
    struct id id;
    crypto_generichash(id.bytes, sizeof(id.bytes), all.data, all.size, NULL, 0);
    buffer_free(&all);
    return id;
}

int check_qemu(struct ft *ft, struct error *error)
{
    int result = qemu_start(ft, QEMU_REHEARSAL, error);
    if (result != 0)
        return result;
    bool flawed = false;
    ft->fingerprint = fingerprint(ft);
    result = check_version(ft, error);
    if (result == 0)
        result = check_process(ft->qemu, error);
    if (result == 0)
        result = check_drives(&ft->qemu->qmp, error);
    if (result == 0)
        result = check_emulation(&ft->qemu->qmp, &flawed, error);
    uint8_t *piece = xmalloc(FT_PIECE_BYTES);
    if (result == 0 && (result = rehearse(ft, piece, error)) != 0)
        error_wrap(error, result, "this QEMU fails a trial checkpoint of this guest%s",
                   flawed ? " (under emulation, use QEMU 11.1)" : "");
    free(piece);
    qemu_end(ft);
    return result;
}

/* The directory */

static const char *image_format(const uint8_t *head, size_t size)
{
    static const struct {
        const char *name, *magic;
        size_t offset;
    } formats[] = {
        {"qcow2", "QFI\xfb", 0}, {"QED", "QED", 0},      {"VMDK", "KDMV", 0},
        {"VHDX", "vhdxfile", 0}, {"VHD", "conectix", 0}, {"VDI", "\x7f\x10\xda\xbe", 64},
    };
    for (size_t i = 0; i < ARRAY_SIZE(formats); i++) {
        size_t length = strlen(formats[i].magic);
        if (formats[i].offset + length <= size &&
            memcmp(head + formats[i].offset, formats[i].magic, length) == 0)
            return formats[i].name;
    }
    return NULL;
}

static int check_disk(const char *path, struct error *error)
{
    struct stat status;
    if (lstat(path, &status) != 0)
        return error_system(error, -errno, "cannot find the disk %s", path);
    if (!S_ISREG(status.st_mode) || status.st_size == 0)
        return error_set(error, -EINVAL, "the disk %s is empty, or no regular file", path);
    uint8_t head[128];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t size = fd >= 0 ? read(fd, head, sizeof(head)) : -1;
    int result = size < 0 ? error_system(error, -errno, "cannot read the disk %s", path) : 0;
    if (fd >= 0)
        close(fd);
    const char *format = result == 0 ? image_format(head, (size_t)size) : NULL;
    if (format != NULL)
        return error_set(error, -EINVAL,
                         "%s is a %s image, whose metadata a shadow would keep past a checkpoint; "
                         "convert it with: qemu-img convert -O raw",
                         path, format);
    return result;
}

int check_disks(const struct ft *ft, struct error *error)
{
    int result = 0;
    for (unsigned i = 0; i < ft->config.disk_count && result == 0; i++)
        result =
            check_disk(path_of("%s/%s", ft->directory.mount.text, ft->config.disks[i]).text, error);
    return result;
}

static bool belongs(const struct ft *ft, const char *name)
{
    for (unsigned i = 0; i < ft->config.disk_count; i++) {
        if (strcmp(name, ft->config.disks[i]) == 0)
            return true;
    }
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0 || strcmp(name, FENCE_FILE) == 0;
}

int check_directory_content(const struct ft *ft, struct error *error)
{
    DIR *folder = opendir(ft->directory.mount.text);
    if (folder == NULL)
        return error_system(error, -errno, "cannot list %s", ft->directory.mount.text);
    int result = 0;
    for (const struct dirent *entry; result == 0 && (entry = readdir(folder)) != NULL;) {
        if (!belongs(ft, entry->d_name))
            result = error_set(error, -EINVAL,
                               "the directory holds '%s', whose changes a failover would undo; "
                               "give the guest a directory of its own",
                               entry->d_name);
    }
    closedir(folder);
    return result;
}

#include "cmd/replica-ft/qemu.h"

#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/units.h"
#include "cmd/replica-ft/colo.h"
#include "cmd/replica-ft/gate.h"

#define MIGRATION_NAME "ft-migration"
#define SOCKET_BUFFER_BYTES (4 * MIB)

/* The command line */

static void add(struct buffer *words, const char *format, ...) PRINTF_LIKE(2);
static void add(struct buffer *words, const char *format, ...)
{
    char *word;
    va_list arguments;
    va_start(arguments, format);
    ASSERT(vasprintf(&word, format, arguments) >= 0);
    va_end(arguments);
    put_raw(words, &word, sizeof(word));
}

static void add_node(struct buffer *words, json_t *node)
{
    char *text = json_dumps(node, JSON_COMPACT);
    add(words, "-blockdev");
    add(words, "%s", text);
    free(text);
    json_decref(node);
}

/* Locks would be lost with the view. Flushes go through, though each write is durable anyway. */
static json_t *file_node(const char *name, const char *folder, const char *file)
{
    return json_pack("{ss ss so ss ss s{sb}}", "driver", "file", "node-name", name, "filename",
                     json_text(path_of("%s/%s", folder, file).text), "locking", "off", "discard",
                     "unmap", "cache", "direct", true);
}

static json_t *disk_node(unsigned index, const char *child)
{
    return json_pack("{ss ss ss ss}", "driver", "raw", "node-name",
                     path_of(QEMU_DISK_PREFIX "%u", index).text, "file", child, "discard", "unmap");
}

/* An error pauses the guest. It must never see that its mount has gone. */
static void add_disk(struct buffer *words, const struct ft *ft, enum qemu_part part, unsigned index)
{
    struct path child = path_of("ft-%s%u", part == QEMU_SHADOW ? "view" : "file", index);
    const struct path *folder =
        part == QEMU_SHADOW ? &ft->directory.view_mount : &ft->directory.mount;
    add_node(words, part == QEMU_REHEARSAL
                        ? json_pack("{ss ss sb}", "driver", "null-co", "node-name", child.text,
                                    "read-zeroes", true)
                        : file_node(child.text, folder->text, ft->config.disks[index]));
    add_node(words, disk_node(index, child.text));
    add(words, "-device");
    add(words, "virtio-blk-pci,drive=" QEMU_DISK_PREFIX "%u,werror=stop,rerror=stop", index);
}

static char **make_command(const struct ft *ft, enum qemu_part part, int monitor_fd, int card_fd)
{
    struct buffer words = {0};
    for (char **word = ft->config.command; *word != NULL; word++)
        add(&words, "%s", *word);
    add(&words, "-chardev");
    add(&words, "socket,id=ft-monitor,fd=%d", monitor_fd);
    add(&words, "-qmp");
    add(&words, "chardev:ft-monitor");
    add(&words, "-netdev");
    add(&words, "socket,id=ft-net,fd=%d", card_fd);
    add(&words, "-device");
    add(&words, "virtio-net-pci,netdev=ft-net,romfile=,mac=%s", ft->config.mac);
    for (unsigned i = 0; i < ft->config.disk_count; i++)
        add_disk(&words, ft, part, i);
    if (part == QEMU_REHEARSAL)
        add(&words, "-S");
    if (part == QEMU_SHADOW) {
        add(&words, "-incoming");
        add(&words, "defer");
    }
    put_raw(&words, &(char *){NULL}, sizeof(char *));
    return (char **)words.data;
}

/* The process */

static int make_sockets(int type, int fds[2], struct error *error)
{
    if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, fds) != 0)
        return error_system(error, -errno, "cannot make a socket for QEMU");
    int size = SOCKET_BUFFER_BYTES;
    for (int i = 0; i < 2; i++)
        setsockopt(fds[i], SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size));
    return 0;
}

static void limit_waits(int fd, uint64_t timeout_ms)
{
    struct timeval timeout = {(time_t)(timeout_ms / 1000), (long)(timeout_ms % 1000 * 1000)};
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout));
}

/* In a session of its own, so that a terminal's Ctrl-C reaches only us. */
static _Noreturn void become_qemu(char **command, pid_t parent, int monitor_fd, int card_fd)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() == parent && setsid() >= 0 && fcntl(monitor_fd, F_SETFD, 0) == 0 &&
        fcntl(card_fd, F_SETFD, 0) == 0)
        execvp(command[0], command);
    _exit(127);
}

/* Returns its status. */
static int reap(struct ft *ft)
{
    struct qemu *qemu = ft->qemu;
    int status = 0;
    gate_connect(ft->gate, -1);
    kill(qemu->pid, SIGKILL);
    kill(-qemu->pid, SIGKILL); /* whatever a wrapper has started */
    TEMP_FAILURE_RETRY(waitpid(qemu->pid, &status, 0));
    qemu_close_migration(qemu);
    qmp_close(&qemu->qmp);
    free(qemu);
    ft->qemu = NULL;
    return status;
}

void qemu_end(struct ft *ft)
{
    if (ft->qemu != NULL)
        reap(ft);
}

static int spawn(struct ft *ft, enum qemu_part part, int monitor_fd, int card_fd)
{
    char **command = make_command(ft, part, monitor_fd, card_fd);
    pid_t parent = getpid(), pid = fork();
    if (pid == 0)
        become_qemu(command, parent, monitor_fd, card_fd);
    int result = pid > 0 ? pid : -errno;
    for (char **word = command; *word != NULL; word++)
        free(*word);
    free(command);
    return result;
}

int qemu_start(struct ft *ft, enum qemu_part part, struct error *error)
{
    ASSERT(ft->qemu == NULL);
    int monitor[2], card[2] = {-1, -1};
    int result = make_sockets(SOCK_STREAM, monitor, error);
    if (result != 0)
        return result;
    result = make_sockets(SOCK_DGRAM, card, NULL);
    int pid = result != 0 ? result : spawn(ft, part, monitor[1], card[1]);
    close(monitor[1]);
    close(card[1]);
    if (pid < 0) {
        close(monitor[0]);
        close(card[0]);
        return error_system(error, pid, "cannot start QEMU");
    }
    ft->qemu = xmalloc(sizeof(*ft->qemu));
    *ft->qemu = (struct qemu){.pid = pid, .migration_fd = -1};
    gate_connect(ft->gate, card[0]);
    limit_waits(monitor[0], ft->config.timeout_ms);
    result = qmp_open(&ft->qemu->qmp, monitor[0], ft->config.timeout_ms, error);
    if (result == 0)
        return 0;
    int status = reap(ft);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 127)
        return error_set(error, -ENOENT, "cannot run %s", ft->config.command[0]);
    return error_wrap(error, result, "QEMU did not start; its own message, if any, is above");
}

/* Migration */

/* We ask for each checkpoint, so QEMU's own period is long. Setting it is what prompts one. */
static json_t *long_period(void)
{
    return json_pack("{si}", "x-checkpoint-delay", (int)HOUR_MS);
}

void qemu_prompt_checkpoint(struct qemu *qemu)
{
    qmp_post(&qemu->qmp, "migrate-set-parameters", long_period());
}

static bool needs_return_path(const struct qmp *qmp)
{
    return qmp->major >= 11;
}

static int prepare_migration(struct qmp *qmp, struct error *error)
{
    json_t *parameters = long_period();
    json_object_set_new(parameters, "max-bandwidth", json_integer(64 * GIB));
    int result = qmp_call(qmp, "migrate-set-parameters", parameters, NULL, error);
    if (result != 0)
        return result;
    /* With auto-converge, a guest that changes its memory faster than it is copied is slowed. */
    return qmp_call(qmp, "migrate-set-capabilities",
                    json_pack("{s[{ss sb} {ss sb} {ss sb}]}", "capabilities", "capability",
                              "x-colo", "state", true, "capability", "auto-converge", "state", true,
                              "capability", "return-path", "state", needs_return_path(qmp)),
                    NULL, error);
}

int qemu_migrate(struct ft *ft, bool incoming, struct error *error)
{
    struct qemu *qemu = ft->qemu;
    int fds[2];
    int result = prepare_migration(&qemu->qmp, error);
    if (result == 0)
        result = make_sockets(SOCK_STREAM, fds, error);
    if (result != 0)
        return result;
    qemu->migration_fd = fds[0];
    qemu->qmp.colo_ended = false;
    limit_waits(fds[0], ft->config.timeout_ms);
    result = qmp_pass_fd(&qemu->qmp, MIGRATION_NAME, fds[1], error);
    close(fds[1]);
    if (result == 0 && !incoming && needs_return_path(&qemu->qmp))
        result = colo_end_return_path(fds[0], error);
    if (result != 0)
        return result;
    return qmp_call(&qemu->qmp, incoming ? "migrate-incoming" : "migrate",
                    json_pack("{ss}", "uri", "fd:" MIGRATION_NAME), NULL, error);
}

void qemu_close_migration(struct qemu *qemu)
{
    if (qemu->migration_fd >= 0)
        close(qemu->migration_fd);
    qemu->migration_fd = -1;
}

/* QEMU's failover is safe only once its COLO thread has met the closed socket, and said so. */
int qemu_leave_colo(struct qemu *qemu, struct error *error)
{
    json_t *migration;
    int result = qmp_call(&qemu->qmp, "query-migrate", NULL, &migration, error);
    if (result != 0)
        return result;
    const char *status = json_text_at(migration, "status");
    bool in_colo = strcmp(status, "colo") == 0;
    bool over = *status == '\0' || strcmp(status, "completed") == 0 ||
                strcmp(status, "failed") == 0 || strcmp(status, "cancelled") == 0;
    json_decref(migration);
    if (over)
        return 0;
    if (in_colo && qemu->qmp.colo_ended)
        qmp_post(&qemu->qmp, "x-colo-lost-heartbeat", NULL);
    else if (in_colo)
        qemu_prompt_checkpoint(qemu);
    return error_set(error, -EAGAIN, "QEMU's migration has not ended");
}

int qemu_reopen_disks(struct ft *ft, struct error *error)
{
    struct qmp *qmp = &ft->qemu->qmp;
    int result = 0;
    for (unsigned i = 0; i < ft->config.disk_count && result == 0; i++) {
        struct path child = path_of("ft-file%u", i);
        result = qmp_call(qmp, "blockdev-add",
                          file_node(child.text, ft->directory.mount.text, ft->config.disks[i]),
                          NULL, error);
        if (result == 0)
            result =
                qmp_call(qmp, "blockdev-reopen",
                         json_pack("{s[o]}", "options", disk_node(i, child.text)), NULL, error);
        if (result == 0)
            result =
                qmp_call(qmp, "blockdev-del",
                         json_pack("{ss}", "node-name", path_of("ft-view%u", i).text), NULL, error);
    }
    return result;
}

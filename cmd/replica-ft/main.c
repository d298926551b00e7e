/* replica-ft: keeps a QEMU guest running through the death of its host. */
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/net.h"
#include "base/units.h"
#include "cmd/common/layout.h"
#include "cmd/common/options.h"
#include "cmd/common/process.h"
#include "cmd/replica-ft/checks.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/gate.h"
#include "cmd/replica-ft/guest.h"
#include "cmd/replica-ft/link.h"
#include "cmd/replica-ft/shadow.h"
#include "cmd/replica-ft/status.h"

#define OPERANDS_MAX 1024
#define BOOT_RETRY_MS 2000

static struct ft ft = {.config = {.state = NODE_STATE_DEFAULT,
                                  .listen = "[::]:7410",
                                  .key = "/etc/replicafs/cluster.key"}};

static const struct option_spec shared_options[] = {
    {"state", "DIR", "the state folder of this node's replicad", .value = &ft.config.state},
    {0},
};

/* Options */

static int check_address(const char *value, struct error *error)
{
    return endpoint_parse(value, 0, &(struct endpoint){0}, error);
}

static int check_mac(const char *value, struct error *error)
{
    bool valid = strlen(value) == 17;
    for (size_t i = 0; i < 17 && valid; i++)
        valid = strchr(i % 3 == 2 ? ":" : "0123456789abcdefABCDEF", value[i]) != NULL;
    if (!valid || strtoul(value, NULL, 16) % 2 != 0)
        return error_set(error, -EINVAL, "expected a unicast address such as 52:54:00:12:34:56");
    return 0;
}

static int check_timeout(const char *value, struct error *error)
{
    int result = duration_parse(value, &ft.config.timeout_ms, error);
    if (result == 0 && (ft.config.timeout_ms < SECOND_MS || ft.config.timeout_ms > 10 * MINUTE_MS))
        return error_set(error, -EINVAL, "it must be from 1s to 10m");
    return result;
}

static void take_disks(const struct usage *usage, const char *list)
{
    static char *names;
    struct ft_config *config = &ft.config;
    char *rest = names = xstrdup(list);
    for (const char *name; (name = strsep(&rest, ",")) != NULL;) {
        if (config->disk_count == FT_DISKS_MAX)
            options_fail(usage, "--disk: a guest may have %d disks at most", FT_DISKS_MAX);
        if (*name == '\0' || *name == '.' || strchr(name, '/') != NULL)
            options_fail(usage, "--disk: '%s' is not the name of a file in the directory's root",
                         name);
        for (unsigned i = 0; i < config->disk_count; i++) {
            if (strcmp(config->disks[i], name) == 0)
                options_fail(usage, "--disk: '%s' is named twice", name);
        }
        config->disks[config->disk_count++] = name;
    }
}

static const char *parse_name(const struct usage *usage, int argc, char **argv)
{
    struct error error;
    options_parse(usage, argc, argv);
    if (directory_name_check(argv[1], &error) != 0)
        options_fail(usage, "%s", error.text);
    return argv[1];
}

static void read_run_options(int argc, char **argv)
{
    struct ft_config *config = &ft.config;
    const char *disks = NULL, *timeout = "5s";
    const struct option_spec options[] = {
        {"disk", "FILES", "the guest's raw images in the directory, with commas between",
         .value = &disks},
        {"bridge", "NAME", "the bridge that its network card is on", .value = &config->bridge},
        {"mac", "ADDRESS", "that card's address", .value = &config->mac, .check = check_mac},
        {"listen", "ADDR", "where the peer connects; both use the same port",
         .value = &config->listen, .check = check_address},
        {"key", "FILE", "the cluster key; SIGHUP reads it again", .value = &config->key},
        {"timeout", "TIME", "how long a checkpoint may make no progress", .value = &timeout,
         .check = check_timeout},
        {"any-qemu", NULL, "try a version of QEMU other than 11.1", .on = &config->any_qemu},
        {0},
    };
    const struct usage usage = {
        .program = "replica-ft run",
        .operands = "NAME -- QEMU [ARGUMENT...]",
        .operands_min = 2,
        .operands_max = OPERANDS_MAX,
        .summary = "Runs the guest on the node that serves the directory NAME, and its shadow on\n"
                   "the other. Give the same command on both. It adds the disks and the network\n"
                   "card to QEMU's command.",
        .examples = "  replica-ft run db --disk db.raw --bridge br0 --mac 52:54:00:12:34:56 -- \\\n"
                    "      qemu-system-x86_64 -accel tcg -m 1G -display none\n",
        .options = options,
        .shared_options = shared_options,
    };
    config->name = parse_name(&usage, argc, argv);
    config->command = argv + 2;
    if (disks == NULL || config->bridge == NULL || config->mac == NULL)
        options_fail(&usage, "--disk, --bridge and --mac are all needed");
    take_disks(&usage, disks);
    struct error error;
    if (check_timeout(timeout, &error) != 0 || check_qemu_command(config->command, &error) != 0)
        options_fail(&usage, "%s", error.text);
}

/* Running */

static void on_signal(struct watch *watch, uint32_t events)
{
    (void)events;
    struct error error;
    int number = process_take_signal(watch);
    if (number == SIGHUP && keyring_reload(ft.keyring, &error) != 0)
        log_error("keeping the present keys: %s", error.text);
    if (number == 0 || number == SIGHUP)
        return;
    if (atomic_exchange(&ft.stopping, true)) {
        log_warn("stopping at once, as a second signal asks");
        _exit(EXIT_FAILED);
    }
    ft_wake(&ft);
}

static void *run_loop(void *loop)
{
    loop_run(loop);
    return NULL;
}

static int start_loop(struct error *error)
{
    static struct watch signals = {.ready = on_signal};
    ft.wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int result = ft.wake_fd < 0 ? error_system(error, -errno, "cannot make an eventfd")
                                : loop_new(&ft.thread.loop, error);
    if (result == 0)
        result = process_prepare(ft.thread.loop, &signals, error);
    if (result == 0 &&
        (result = -pthread_create(&ft.thread.thread, NULL, run_loop, ft.thread.loop)) != 0)
        error_system(error, result, "cannot start a thread");
    return result;
}

static int start(struct error *error)
{
    int result = ft_ask(&ft, "status", NULL, NULL, error);
    if (result == 0)
        result = ft_status_open(&ft, error);
    if (result == 0)
        result = ft_listen(&ft, error);
    int tap = result == 0 ? tap_open(ft.config.bridge, error) : result;
    if (tap < 0)
        return tap;
    ft.gate = gate_new(&ft, tap);
    return 0;
}

/* Returns only a refusal of the guest's set-up. */
static int supervise(struct error *error)
{
    while (!ft.stopping && !ft.powered_off) {
        ft_refresh(&ft);
        int result = 0;
        if (ft.directory.serving)
            result = guest_boot(&ft, error);
        else if (!shadow_run(&ft))
            continue;
        if (result == 0)
            guest_run(&ft);
        if (result == -EINVAL)
            return result;
        if (result == 0 || result == -EAGAIN)
            continue;
        error_wrap(error, result, "it cannot boot");
        ft_status_set(&ft, FT_ROLE_NONE, error->text);
        ft_pause(&ft, BOOT_RETRY_MS);
    }
    return 0;
}

static int run_guest(int argc, char **argv)
{
    read_run_options(argc, argv);
    struct error error;
    if (keyring_open(ft.config.key, SERVICE_GUEST, &ft.keyring, &error) != 0 ||
        start_loop(&error) != 0) {
        log_error("%s", error.text);
        return EXIT_FAILED;
    }
    int code = EXIT_DONE;
    if (start(&error) != 0)
        code = EXIT_FAILED;
    else if (check_qemu(&ft, &error) != 0 || supervise(&error) != 0)
        code = EXIT_REFUSED;
    if (code != EXIT_DONE)
        log_error("%s", error.text);
    if (ft.gate != NULL)
        gate_free(ft.gate);
    if (ft.listener != NULL)
        ft_unlisten(&ft);
    if (ft.status != NULL)
        ft_status_close(&ft);
    loop_thread_stop(&ft.thread);
    keyring_free(ft.keyring);
    return code;
}

static int show_status(int argc, char **argv)
{
    bool as_json = false;
    const struct option_spec options[] = {{"json", NULL, "for programs", .on = &as_json}, {0}};
    const struct usage usage = {
        .program = "replica-ft status",
        .operands = "NAME",
        .operands_min = 1,
        .operands_max = 1,
        .summary = "Says whether the guest is protected, and what its checkpoints cost. It exits\n"
                   "with 0 if it is, and with 3 if it is not.",
        .examples = "  replica-ft status db\n",
        .options = options,
        .shared_options = shared_options,
    };
    const char *name = parse_name(&usage, argc, argv);
    return ft_status_show(ft.config.state, name, as_json);
}

static void list_commands(FILE *out)
{
    fputs("\nCommands ('replica-ft COMMAND --help' says more):\n"
          "  run          run a guest or its shadow\n"
          "  status       say whether it is protected\n",
          out);
}

int main(int argc, char **argv)
{
    const struct usage usage = {
        .program = "replica-ft",
        .operands = "COMMAND",
        .operands_min = 1,
        .operands_max = OPERANDS_MAX,
        .summary =
            "Keeps a QEMU guest running, with its memory and its connections, when its host\n"
            "dies. EXPERIMENTAL: read replica-ft(8) first.",
        .examples = "  replica-ft status db\n",
        .options = shared_options,
        .stop_at_operand = true,
        .more_help = list_commands,
    };
    int count = options_parse(&usage, argc, argv);
    if (strcmp(argv[1], "run") == 0)
        return run_guest(count, argv + 1);
    if (strcmp(argv[1], "status") == 0)
        return show_status(count, argv + 1);
    options_fail(&usage, "there is no command '%s'", argv[1]);
}

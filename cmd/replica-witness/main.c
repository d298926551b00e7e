/* replica-witness: the third vote that decides which node of a pair may serve. */
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "cmd/common/keygen.h"
#include "cmd/common/known_addresses.h"
#include "cmd/common/notify.h"
#include "cmd/common/options.h"
#include "cmd/common/placement.h"
#include "cmd/common/process.h"
#include "cmd/common/state_folder.h"
#include "cmd/replica-witness/server.h"

#define STATE_FORMAT 1

struct witness {
    const char *state_path, *listen, *key_path;
    int lock_fd;
    struct keyring *keyring;
    struct loop *loop;
    struct disk *disk;
    struct witness_state *state;
    struct witness_server *server;
    struct watch signals;
    int status;
};

static int check_address(const char *value, struct error *error)
{
    struct endpoint endpoint;
    return endpoint_parse(value, 0, &endpoint, error);
}

static void list_commands(FILE *out)
{
    fputs("\nCommands ('replica-witness COMMAND --help' says more):\n"
          "  keygen       write a cluster key, or derive a witness key from one\n",
          out);
}

static int run_keygen(int argc, char **argv)
{
    struct usage usage = {
        .program = "replica-witness keygen",
        .examples = "  replica-witness keygen cluster.key\n"
                    "  replica-witness keygen --witness-from cluster.key "
                    "/etc/replicafs/witness.key\n",
    };
    return keygen_run(usage, argc, argv);
}

static void read_options(struct witness *witness, int argc, char **argv)
{
    witness->state_path = "/var/lib/replicafs-witness";
    witness->listen = "[::]:7401";
    witness->key_path = "/etc/replicafs/witness.key";
    const struct option_spec options[] = {
        {.name = "state",
         .argument = "DIR",
         .help = "the folder that holds the registers",
         .value = &witness->state_path},
        {.name = "listen",
         .argument = "ADDR",
         .help = "where nodes connect, as HOST:PORT",
         .value = &witness->listen,
         .check = check_address},
        {.name = "key",
         .argument = "FILE",
         .help = "the witness key, from 'keygen --witness-from'; SIGHUP reads it again",
         .value = &witness->key_path},
        {0},
    };
    const struct usage usage = {
        .program = "replica-witness",
        .summary = "Decides which node serves when the two of a pair lose each other. One witness\n"
                   "serves many pairs, and holds none of their data. Run it on a third machine.",
        .examples = "  replica-witness --state /srv/witness --listen 192.0.2.3:7401 --key "
                    "witness.key\n"
                    "  replica-witness --config /etc/replicafs/witness.conf\n",
        .options = options,
        .config = true,
        .more_help = list_commands,
    };
    options_parse(&usage, argc, argv);
}

static void on_signal(struct watch *watch, uint32_t events)
{
    (void)events;
    struct witness *witness = container_of(watch, struct witness, signals);
    struct error error;
    int number = process_take_signal(watch);
    if (number == 0)
        return;
    if (number != SIGHUP)
        loop_stop(witness->loop);
    else if (keyring_reload(witness->keyring, &error) < 0)
        log_error("keeping the present keys: %s", error.text);
    else
        log_info("read the keys in %s again", witness->key_path);
}

static void on_disk_failed(void *context, const struct error *error)
{
    struct witness *witness = context;
    log_error("stopping, since nothing more can be promised: %s: %s", witness->state_path,
              error->text);
    witness->status = EXIT_FAILED;
    loop_stop(witness->loop);
}

/* Going on is safe, and keeps the pairs protected: the folder beneath the mount point has an
 * identity of its own, so it honours no ticket of the one on the disk, nor that one any of its. */
static void warn_if_disk_is_missing(const char *folder)
{
    struct placement placement;
    placement_find(folder, &placement);
    if (placement_lacks(&placement, placement.in_fstab.text))
        log_warn("the disk of the state folder is not mounted at %s, where " FSTAB_PATH " puts it, "
                 "so this is another witness than the one on that disk. Mount it and restart",
                 placement.in_fstab.text);
}

static int open_state(struct witness *witness, struct error *error)
{
    const struct state_folder folder = {witness->state_path, "replica-witness", STATE_FORMAT, true};
    int result = state_folder_lock(&folder, &witness->lock_fd, error);
    if (result == 0)
        result = disk_open(witness->state_path, witness->loop, &witness->disk, error);
    if (result < 0)
        return result;
    warn_if_disk_is_missing(witness->state_path);
    known_addresses_keep(witness->state_path);
    const struct witness_state_config config = {
        .host = loop_host(witness->loop),
        .disk = witness->disk,
        .registers_max = WITNESS_REGISTERS_MAX,
        .context = witness,
        .failed = on_disk_failed,
    };
    struct error cause;
    result = witness_state_open(&config, &witness->state, &cause);
    if (result < 0)
        error_set(error, result, "%s: %s%s", witness->state_path, cause.text,
                  result == -EBADMSG ? ". Start with an empty folder, never with a backup: the "
                                       "nodes seed an empty witness by themselves"
                                     : "");
    return result;
}

static int start(struct witness *witness, struct error *error)
{
    int result = loop_new(&witness->loop, error);
    if (result == 0)
        result = process_prepare(witness->loop, &witness->signals, error);
    if (result == 0)
        result = keyring_open(witness->key_path, SERVICE_WITNESS, &witness->keyring, error);
    if (result == 0)
        result = open_state(witness, error);
    if (result == 0)
        result = witness_server_start(witness->loop, witness->keyring, witness->state,
                                      witness->listen, &witness->server, error);
    return result;
}

static void finish(struct witness *witness)
{
    witness_server_stop(witness->server);
    loop_free(witness->loop);
    witness_state_close(witness->state);
    if (witness->disk != NULL)
        witness->disk->ops->close(witness->disk);
    keyring_free(witness->keyring);
}

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "keygen") == 0)
        return run_keygen(argc - 1, argv + 1);
    struct witness witness = {.signals.ready = on_signal};
    struct error error;
    read_options(&witness, argc, argv);
    if (start(&witness, &error) < 0) {
        log_error("%s", error.text);
        witness.status = EXIT_FAILED;
    } else {
        char text[NET_TEXT_SIZE];
        log_info("witness listening on %s; directories known: %u",
                 address_format(witness_server_address(witness.server), text),
                 witness_state_registers(witness.state));
        notify_service_manager("READY=1");
        loop_run(witness.loop);
        notify_service_manager("STOPPING=1");
    }
    finish(&witness);
    return witness.status;
}

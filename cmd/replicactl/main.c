#include <stdlib.h>
#include <string.h>

#include "base/words.h"
#include "cmd/replicactl/ctl.h"

static const struct subcommand {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary;
} commands[] = {
    {"status", ctl_status, "the state of each directory, and what to do about problems"},
    {"keygen", ctl_keygen, "write a cluster key"},
    {"create", ctl_create, "make a directory, empty or from a tree"},
    {"pair", ctl_pair, "replicate a directory to another node"},
    {"wait", ctl_wait, "block until it is in sync, or served here"},
    {"snapshot", ctl_snapshot, "take, list, delete, restore or compare snapshots"},
    {"clone", ctl_clone, "copy a file or folder at once, sharing its blocks"},
    {"switchover", ctl_switchover, "swap the roles"},
    {"move", ctl_move, "move this node's copy to new hardware"},
    {"promote", ctl_promote, "take over by hand"},
    {"verify", ctl_verify, "compare the copies"},
    {"resync", ctl_resync, "bring the copies together, or rebuild a failed one"},
    {"standby", ctl_standby, "start or stop a writable view on the secondary"},
    {"checkpoint", ctl_checkpoint, "move that view to now"},
    {"check", ctl_check, "examine a copy while replicad is stopped"},
    {"export", ctl_export, "write a copy out as plain files"},
    {"set", ctl_set, "change settings"},
    {"get", ctl_get, "show settings"},
    {"locks", ctl_locks, "list locks, or free those of a dead client"},
    {"load", ctl_load, "which VMs and clients are busiest"},
    {"limit", ctl_limit, "set a ceiling for one VM, or list them"},
    {"top", ctl_top, "watch states, rates and write latency"},
    {"events", ctl_events, "follow changes of state"},
    {"reload", ctl_reload, "read the key file again"},
    {"discard", ctl_discard, "free what was kept of a diverged copy"},
    {"unpair", ctl_unpair, "end replication and keep the data"},
    {"destroy", ctl_destroy, "remove an unpaired copy"},
};

static void list_commands(FILE *out)
{
    fputs("\nCommands ('replicactl COMMAND --help' says more):\n", out);
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
        fprintf(out, "  %-12s %s\n", commands[i].name, commands[i].summary);
    fputs("\nExit codes: 0 done, 1 failed, 2 bad usage, 3 refused in this state or timed out,\n"
          "4 damage or a difference that is still there.\n",
          out);
}

static struct usage usage = {
    .program = "replicactl",
    .operands = "[COMMAND [ARGUMENT...]]",
    .operands_max = UINT_MAX,
    .summary =
        "Controls the replicad that owns a state folder. With no command it shows the status.",
    .examples = "  replicactl create vms\n"
                "  replicactl pair vms --peer b:7400 --witness w:7401\n"
                "  replicactl wait vms --for in-sync\n",
    .stop_at_operand = true,
    .more_help = list_commands,
};

static int dispatch(int argc, char **argv)
{
    if (strcmp(argv[0], "help") == 0) {
        char *words[] = {argc > 1 ? argv[1] : "", "--help", NULL};
        if (argc == 1 || strcmp(argv[1], "help") == 0)
            return ctl_parse(&usage, 2, words);
        argc = 2;
        argv[0] = words[0];
        argv[1] = words[1];
    }
    struct guess guess = {.typed = argv[0]};
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
        if (strcmp(commands[i].name, argv[0]) == 0)
            return commands[i].run(argc, argv);
        guess_offer(&guess, commands[i].name);
    }
    struct error error;
    guess_fail(&guess, "command", &error);
    options_fail(&usage, "%s", error.text);
}

int main(int argc, char **argv)
{
    const char *state = getenv("REPLICAFS_STATE");
    if (state != NULL && *state != '\0')
        ctl_state = state;
    int count = ctl_parse(&usage, argc, argv);
    int code = count > 0 ? dispatch(count, argv + 1) : ctl_status(1, argv);
    if ((fflush(stdout) != 0 || ferror(stdout)) && code == EXIT_DONE) {
        fputs("replicactl: cannot write the output\n", stderr);
        return EXIT_FAILED;
    }
    return code;
}

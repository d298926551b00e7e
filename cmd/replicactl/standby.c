/* Commands for the standby view. */
#include <string.h>

#include "cmd/replicactl/ctl.h"

int ctl_standby(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl standby",
        .operands = "NAME start|stop",
        .operands_min = 2,
        .operands_max = 2,
        .summary =
            "On the secondary: shows a writable view of the directory as NAME.standby, while\n"
            "replication goes on beneath it. Stopping drops the view's own changes.",
        .examples = "  replicactl standby vms start\n",
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    bool start = strcmp(argv[2], "start") == 0;
    if (!start && strcmp(argv[2], "stop") != 0)
        options_fail(&usage, "expected 'start' or 'stop', not '%s'", argv[2]);
    return ctl_run(ctl_request("standby", name, json_pack("{sb}", "start", start)));
}

int ctl_checkpoint(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl checkpoint",
        .summary = "Moves the secondary's standby view to the present state of the directory, and\n"
                   "drops the view's own changes. It returns when that is done.",
        .examples = "  replicactl checkpoint vms\n",
    };
    return ctl_run(ctl_request("checkpoint", ctl_parse_name(&usage, argc, argv), NULL));
}

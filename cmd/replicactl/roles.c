/* Commands that change which node serves. */
#include "cmd/replicactl/ctl.h"

int ctl_switchover(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl switchover",
        .summary = "Swaps the roles of an in-sync pair. Run it on either node.",
        .examples = "  replicactl switchover vms\n",
    };
    return ctl_run(ctl_request("switchover", ctl_parse_name(&usage, argc, argv), NULL));
}

int ctl_promote(int argc, char **argv)
{
    bool accept = false, from_standby = false;
    struct usage usage = {
        .program = "replicactl promote",
        .summary = "Makes this node serve when its peer is gone. It refuses where acknowledged "
                   "data\ncould be lost, unless told.",
        .examples = "  replicactl promote vms\n",
        .options =
            (struct option_spec[]){
                {"accept-data-loss", NULL, "take over even so; be sure that the peer is off",
                 .on = &accept},
                {"from-standby", NULL, "make the standby view the directory", .on = &from_standby},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    return ctl_run(ctl_request(
        "promote", name,
        json_pack("{sb sb}", "accept_data_loss", accept, "from_standby", from_standby)));
}

#include "cmd/common/keygen.h"
#include "cmd/replicactl/ctl.h"

int ctl_keygen(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl keygen",
        .examples = "  replicactl keygen /etc/replicafs/cluster.key\n"
                    "  replicactl keygen --witness-from /etc/replicafs/cluster.key witness.key\n",
        .shared_options = ctl_options,
    };
    return keygen_run(usage, argc, argv);
}

int ctl_reload(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl reload",
        .summary = "Makes replicad read its key file again, as SIGHUP does. Connections stay up.",
        .examples = "  replicactl reload\n",
    };
    ctl_parse(&usage, argc, argv);
    return ctl_run(ctl_request("reload", NULL, NULL));
}

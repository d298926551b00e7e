#include "base/key.h"
#include "cmd/replicactl/ctl.h"

int ctl_keygen(int argc, char **argv)
{
    const char *from = NULL;
    struct usage usage = {
        .program = "replicactl keygen",
        .operands = "FILE",
        .operands_min = 1,
        .operands_max = 1,
        .summary = "Writes a new cluster key, which only its owner can read. It never replaces a "
                   "file.",
        .examples = "  replicactl keygen /etc/replicafs/cluster.key\n"
                    "  replicactl keygen --witness-from /etc/replicafs/cluster.key witness.key\n",
        .options =
            (struct option_spec[]){
                {"witness-from", "FILE", "derive a key for the witness, which cannot read data",
                 .value = &from},
                {0},
            },
    };
    ctl_parse(&usage, argc, argv);
    struct error error;
    int result =
        from != NULL ? key_derive_witness(from, argv[1], &error) : key_generate(argv[1], &error);
    if (result != 0)
        return ctl_fail(result, &error);
    ctl_print(stdout, "Wrote %s. Copy it to %s.", argv[1],
              from != NULL ? "the witness" : "the other node and the witness");
    return EXIT_DONE;
}

int ctl_reload(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl reload",
        .summary = "Makes replicad read its key file again, as SIGHUP does. Connections stay up.",
    };
    ctl_parse(&usage, argc, argv);
    return ctl_run(ctl_request("reload", NULL, NULL));
}

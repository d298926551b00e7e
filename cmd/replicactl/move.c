/* The command that moves a copy to another node. */
#include "base/net.h"
#include "cmd/replicactl/status.h"
#include "repl/settings.h"

static int check_address(const char *text, struct error *error)
{
    struct endpoint endpoint;
    return endpoint_parse(text, NODE_PORT, &endpoint, error);
}

static void on_notice(void *context, json_t *notice)
{
    (void)context;
    const char *trouble = json_text_at(notice, "trouble");
    long long pass = json_number_at(notice, "pass");
    struct phrase share =
        status_share(json_number_at(notice, "bytes_done"), json_number_at(notice, "bytes_total"));
    if (pass != 0)
        ctl_progress("copying, pass %lld: %s", pass, share.text);
    else
        ctl_progress("waiting for the new node%s%s", *trouble != '\0' ? ": " : "", trouble);
}

int ctl_move(int argc, char **argv)
{
    const char *to = NULL;
    struct usage usage = {
        .program = "replicactl move",
        .summary = "Moves this node's copy, which must be the secondary, to a new node. The pair\n"
                   "stays in sync while the data is copied, and clients keep their mounts.",
        .examples = "  replicactl move vms --to c:7400\n",
        .options =
            (struct option_spec[]){
                {"to", "ADDR", "the new node's --listen address", &to, .check = check_address},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    if (to == NULL)
        options_fail(&usage, "expected --to ADDR");
    struct ctl_call call = {.request =
                                ctl_request("move", name, json_pack("{so}", "to", json_text(to))),
                            .notice = on_notice};
    return ctl_finish(&call, ctl_call(&call));
}

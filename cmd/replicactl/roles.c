/* Commands that change which node serves. */
#include <string.h>
#include <unistd.h>

#include "base/textfile.h"
#include "base/words.h"
#include "cmd/replicactl/ctl.h"

/* Names the programs on the primary's mount. Returns whether there are any, or a negative errno. */
static int warn_of_users(const char *name, struct error *error)
{
    struct ctl_call call = {.request = ctl_request("users", name, NULL)};
    int result = ctl_call(&call);
    long long count = json_number_at(call.data, "count");
    if (result == 0 && count > 0)
        ctl_print(stderr,
                  "replicactl: on node %s, %lld program%s would lose %s open files in the mount of "
                  "%s: %s",
                  json_text_at(call.data, "node"), count, count == 1 ? "" : "s",
                  count == 1 ? "its" : "their", name, json_text_at(call.data, "names"));
    *error = call.error;
    json_decref(call.data);
    return result != 0 ? result : count > 0;
}

static bool operator_agrees(void)
{
    char answer[16];
    fputs("Switch over all the same? [y/N] ", stderr);
    if (fgets(answer, sizeof(answer), stdin) == NULL)
        return false;
    answer[strcspn(answer, "\n")] = '\0';
    const char *word = text_trim(answer);
    return words_match(word, "y") || words_match(word, "yes");
}

int ctl_switchover(int argc, char **argv)
{
    bool if_unused = false, yes = false;
    struct usage usage = {
        .program = "replicactl switchover",
        .summary =
            "Swaps the roles of an in-sync pair. Run it on either node. NFS clients only pause,\n"
            "but programs on the primary's own mount lose their open files. It names those,\n"
            "and on a terminal it asks first.",
        .examples = "  replicactl switchover vms --if-unused\n",
        .options =
            (struct option_spec[]){
                {"if-unused", NULL, "refuse if there is such a program", .on = &if_unused},
                {"yes", NULL, "do not ask", .on = &yes},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    struct error error;
    int in_use = warn_of_users(name, &error);
    if (if_unused && (in_use == -ECONNREFUSED || in_use == -ENOENT))
        return ctl_fail(in_use, &error);
    if (if_unused && in_use < 0)
        return ctl_fail(error_wrap(&error, -EBUSY, "cannot tell who uses the mount"), &error);
    bool asks = !yes && isatty(STDIN_FILENO) && isatty(STDERR_FILENO);
    if (in_use > 0 && (if_unused || (asks && !operator_agrees())))
        return ctl_fail(error_set(&error, -EBUSY, "the mount is in use; nothing changed"), &error);
    return ctl_run(ctl_request("switchover", name, NULL));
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

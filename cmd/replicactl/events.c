#include <stdlib.h>

#include "cmd/replicactl/ctl.h"

static void print_event(void *json, json_t *event)
{
    const char *directory = json_text_at(event, "directory");
    if (*(bool *)json) {
        json_dumpf(event, stdout, 0);
        putchar('\n');
    } else {
        ctl_print(stdout, "%s %s%s%s", json_text_at(event, "time"), directory,
                  *directory != '\0' ? ": " : "", json_text_at(event, "text"));
    }
    if (fflush(stdout) != 0)
        exit(EXIT_FAILED);
}

int ctl_events(int argc, char **argv)
{
    bool json = false, no_follow = false;
    struct usage usage = {
        .program = "replicactl events",
        .operands = "[NAME]",
        .operands_max = 1,
        .summary = "Shows recent decisions and changes of state, then new ones as they happen.",
        .examples = "  replicactl events vms --no-follow\n",
        .options =
            (struct option_spec[]){
                {"json", NULL, "print one JSON object a line", .on = &json},
                {"no-follow", NULL, "stop after the recent ones", .on = &no_follow},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    struct ctl_call call = {
        .request = ctl_request("events", name, json_pack("{sb}", "follow", !no_follow)),
        .context = &json,
        .notice = print_event,
    };
    return ctl_finish(&call, ctl_call(&call));
}

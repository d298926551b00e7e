/* Commands that pair directories and change their settings. */
#include <limits.h>
#include <string.h>

#include "base/net.h"
#include "base/words.h"
#include "cmd/common/layout.h"
#include "cmd/replicactl/ctl.h"
#include "cmd/replicactl/typed_setting.h"
#include "repl/settings.h"

/* Appends KEY=VALUE as a line, or exits if the daemon would not take it. */
static void add_setting(const struct usage *usage, struct buffer *lines, const char *key,
                        const char *value)
{
    size_t start = lines->size;
    put_raw(lines, key, strlen(key));
    put_raw(lines, value, strlen(value) + 1);
    const char *line = (const char *)lines->data + start;
    struct settings settings;
    struct error error;
    settings_init(&settings);
    if (*line == '\0' || strchr(line, '\n') != NULL)
        options_fail(usage, "expected KEY=VALUE on one line");
    if (settings_parse(&settings, line, &error) != 0)
        options_fail(usage, "%s", error.text);
    lines->data[lines->size - 1] = '\n';
}

static json_t *finish_settings(struct buffer *lines)
{
    put_u8(lines, 0);
    json_t *text = json_text((const char *)lines->data);
    buffer_free(lines);
    return text;
}

static int finish(struct ctl_call *call, int result)
{
    int code = ctl_finish(call, result);
    return result == -EINVAL ? EXIT_USAGE : code;
}

static int check_peer(const char *text, struct error *error)
{
    struct endpoint endpoint;
    return endpoint_parse(text, NODE_PORT, &endpoint, error);
}

static void print_checks(const json_t *checks, bool all)
{
    for (size_t i = 0; i < json_array_size(checks); i++) {
        const json_t *check = json_array_get(checks, i);
        const char *outcome = json_text_at(check, "outcome"), *name = json_text_at(check, "name");
        const char *detail = json_text_at(check, "detail"), *action = json_text_at(check, "action");
        if (all)
            ctl_print(stdout, "%-8s %-11s %s", outcome, name, detail);
        if (all && *action != '\0')
            ctl_print(stdout, "%-20s %s", "", action);
        if (!all && strcmp(outcome, "warning") == 0)
            ctl_print(stderr, "replicactl: note: %s: %s.", name, detail);
    }
}

int ctl_pair(int argc, char **argv)
{
    const char *peer = NULL, *witness = NULL, *cluster_ip = NULL;
    bool strict = false, check = false;
    struct usage usage = {
        .program = "replicactl pair",
        .summary = "Starts to replicate a directory. Run it on the node that has the data; the "
                   "peer\nneeds only a running replicad. It also replaces a peer that is gone.",
        .examples = "  replicactl pair vms --peer b:7400 --witness w:7401 --check\n"
                    "  replicactl pair vms --peer b:7400 --witness w:7401 --cluster-ip "
                    "192.0.2.10/24\n",
        .options =
            (struct option_spec[]){
                {"peer", "ADDR", "the other node's --listen address", &peer, .check = check_peer},
                {"witness", "ADDR", "for automatic failover", .value = &witness},
                {"cluster-ip", "CIDR", "an address that follows the serving node",
                 .value = &cluster_ip},
                {"strict", NULL, "never acknowledge a write on one copy", .on = &strict},
                {"check", NULL, "test all of it, and change nothing", .on = &check},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    if (peer == NULL)
        options_fail(&usage, "expected --peer ADDR");
    struct buffer lines = {0};
    if (witness != NULL)
        add_setting(&usage, &lines, "witness=", witness);
    if (cluster_ip != NULL)
        add_setting(&usage, &lines, "cluster-ip=", cluster_ip);
    if (strict)
        add_setting(&usage, &lines, "strict=", "yes");
    json_t *arguments = json_pack("{so so sb}", "peer", json_text(peer), "settings",
                                  finish_settings(&lines), "check", check);
    struct ctl_call call = {.request = ctl_request("pair", name, arguments)};
    int result = ctl_call(&call);
    if (check || result == 0)
        print_checks(json_object_get(call.data, "checks"), check);
    return finish(&call, result);
}

int ctl_unpair(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl unpair",
        .summary = "Ends replication, and keeps the data.",
        .examples = "  replicactl unpair vms\n",
    };
    return ctl_run(ctl_request("unpair", ctl_parse_name(&usage, argc, argv), NULL));
}

static void print_defaults(FILE *out)
{
    fputs("\nSettings and their defaults:\n", out);
    settings_print_help(out);
}

int ctl_set(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl set",
        .operands = "NAME KEY=VALUE...",
        .operands_min = 2,
        .operands_max = UINT_MAX,
        .summary = "Changes settings on both nodes, all or none. The value 'none' clears one, and\n"
                   "'default' resets it.",
        .examples = "  replicactl set vms nfs-allow=192.0.2.0/24 resync-rate=100MiB\n",
        .more_help = print_defaults,
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    struct buffer lines = {0};
    for (char **words = argv + 2; *words != NULL;) {
        struct buffer line = {0};
        struct error error;
        if (typed_setting_take(&words, &line, &error) != 0)
            options_fail(&usage, "%s", error.text);
        add_setting(&usage, &lines, "", (const char *)line.data);
        buffer_free(&line);
    }
    struct ctl_call call = {
        .request =
            ctl_request("set", name, json_pack("{so}", "settings", finish_settings(&lines)))};
    return finish(&call, ctl_call(&call));
}

static int print_setting(json_t *settings, const char *wanted, struct error *error)
{
    struct guess guess = {.typed = wanted};
    const char *key;
    json_t *value;
    json_object_foreach(settings, key, value)
    {
        if (wanted == NULL) {
            ctl_print(stdout, "%s=%s", key, json_string_value(value));
        } else if (words_match(key, wanted)) {
            ctl_print(stdout, "%s", json_string_value(value));
            return 0;
        } else {
            guess_offer(&guess, key);
        }
    }
    return wanted == NULL ? 0 : guess_fail(&guess, "setting", error);
}

int ctl_get(int argc, char **argv)
{
    bool json = false;
    struct usage usage = {
        .program = "replicactl get",
        .operands = "NAME [KEY]",
        .operands_min = 1,
        .operands_max = 2,
        .summary = "Shows the settings as 'set' takes them, or the value of one.",
        .examples = "  replicactl get vms nfs-allow\n",
        .options = (struct option_spec[]){{"json", NULL, "print all as JSON", .on = &json}, {0}},
    };
    struct ctl_call call = {.request =
                                ctl_request("get", ctl_parse_name(&usage, argc, argv), NULL)};
    int result = ctl_call(&call);
    json_t *settings = json_object_get(call.data, "settings");
    if (result == 0 && json)
        ctl_print_json(settings);
    else if (result == 0)
        result = print_setting(settings, argv[2], &call.error);
    return finish(&call, result);
}

#include "cmd/replicactl/load.h"

#include <string.h>

#include "base/units.h"
#include "cmd/replicactl/status.h"
#include "repl/load/limit.h"

#define NAME_WIDTH 24
#define LINE_WIDTH 4096 /* so that no row is wrapped */
#define ROW "%-*s %7s %7s %7s %7s %7s%s%s"

static struct limit limit_of(const json_t *object)
{
    return (struct limit){json_number_at(object, "iops"), json_number_at(object, "rate_bytes")};
}

/* As `limit` takes it. */
static struct phrase limit_text(struct limit limit)
{
    struct phrase phrase = {""};
    char rate[UNITS_TEXT_SIZE];
    size_t used = 0;
    if (limit.iops != 0)
        used = snprintf(phrase.text, sizeof(phrase.text), "iops=%llu%s",
                        (unsigned long long)limit.iops, limit.rate_bytes != 0 ? " " : "");
    if (limit.rate_bytes != 0)
        snprintf(phrase.text + used, sizeof(phrase.text) - used, "rate=%s",
                 size_format(limit.rate_bytes, rate));
    return phrase;
}

static const char *time_text(const json_t *row, const char *key, char text[UNITS_TEXT_SIZE])
{
    if (!json_is_integer(json_object_get(row, key)))
        return "-";
    return frame_format_ms((double)json_number_at(row, key) / 1000, text);
}

/* A name that is too long has a line of its own. */
static void add_row(struct frame *frame, const json_t *row, const char *key)
{
    const char *name = json_text_at(row, key);
    char ops[UNITS_TEXT_SIZE], written[UNITS_TEXT_SIZE], read[UNITS_TEXT_SIZE];
    char latency[UNITS_TEXT_SIZE], held[UNITS_TEXT_SIZE];
    struct phrase limit = limit_text(limit_of(json_object_get(row, "limit")));
    if (strlen(name) > NAME_WIDTH) {
        frame_say(frame, TONE_PLAIN, "%s", name);
        name = "";
    }
    snprintf(ops, sizeof(ops), "%lld", (long long)json_number_at(row, "ops_per_second"));
    frame_say(frame, TONE_PLAIN, ROW, NAME_WIDTH, name, ops,
              frame_format_bytes((double)json_number_at(row, "written_bytes_per_second"), written),
              frame_format_bytes((double)json_number_at(row, "read_bytes_per_second"), read),
              time_text(row, "latency_us", latency), time_text(row, "held_us", held),
              limit.text[0] != '\0' ? "  " : "", limit.text);
}

static void add_rows(struct frame *frame, const json_t *all, bool vms, size_t rows)
{
    size_t count = json_array_size(all);
    if (count == 0)
        return;
    frame_say(frame, TONE_HEADING, ROW, NAME_WIDTH, vms ? "VM" : "CLIENT", "OPS/s", "WRITE/s",
              "READ/s", "LATENCY", "HELD", vms ? "  " : "", vms ? "LIMIT" : "");
    for (size_t i = 0; i < MIN(count, rows); i++)
        add_row(frame, json_array_get(all, i), vms ? "path" : "address");
}

void frame_add_load(struct frame *frame, const json_t *load, size_t rows)
{
    const json_t *vms = json_object_get(load, "vms");
    add_rows(frame, vms, true, rows);
    if (json_array_size(vms) > 0)
        frame_say(frame, TONE_PLAIN, "%s", "");
    add_rows(frame, json_object_get(load, "clients"), false, rows);
}

static void print_load(const json_t *load)
{
    long long seconds = MAX((json_number_at(load, "span_ms") + 500) / 1000, 1);
    if (json_array_size(json_object_get(load, "clients")) == 0) {
        printf("No client has done anything in the last %lld s.\n", seconds);
        return;
    }
    struct frame frame = {.width = LINE_WIDTH};
    frame_add_load(&frame, load, SIZE_MAX);
    for (size_t i = 0; i < frame.count; i++)
        puts(frame.lines[i].text);
    frame_free(&frame);
    printf("\nAverages of the last %lld s. LATENCY is in ms, and HELD is the part of it that was\n"
           "spent waiting for a limit or for a fair share.\n",
           seconds);
}

static int call_and_print(json_t *request, void (*print)(const json_t *data))
{
    struct ctl_call call = {.request = request};
    int result = ctl_call(&call);
    if (result == 0)
        print(call.data);
    return ctl_finish(&call, result);
}

int ctl_load(int argc, char **argv)
{
    bool json = false;
    struct usage usage = {
        .program = "replicactl load",
        .summary = "Shows the operations, bytes and latency of each VM and each client over the\n"
                   "last seconds, the busiest first. A VM is a top-level folder or file.",
        .examples = "  replicactl load vms\n",
        .options = (struct option_spec[]){{"json", NULL, "print JSON", .on = &json}, {0}},
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    return call_and_print(ctl_request("load", name, NULL), json ? ctl_print_json : print_load);
}

static void print_limits(const json_t *data)
{
    const json_t *limits = json_object_get(data, "limits");
    if (json_array_size(limits) == 0)
        puts("No limits.");
    for (size_t i = 0; i < json_array_size(limits); i++) {
        const json_t *entry = json_array_get(limits, i);
        struct limit limit = limit_of(entry);
        ctl_print(stdout, "%s: %s%s", json_text_at(entry, "path"),
                  limit_is_set(limit) ? limit_text(limit).text : "no limit",
                  json_true_at(entry, "exists") ? "" : " (there is no such folder or file now)");
    }
}

/* Checks them, so that a mistake counts as bad usage. A bare 'none' lifts both. */
static json_t *limit_lines(const struct usage *usage, char **words)
{
    struct buffer lines = {0};
    struct error error;
    for (; *words != NULL; words++) {
        const char *line = strcmp(*words, "none") == 0 ? "iops=none\nrate=none" : *words;
        if (limit_parse(&(struct limit){0}, line, &error) != 0)
            options_fail(usage, "%s", error.text);
        put_raw(&lines, line, strlen(line));
        put_u8(&lines, '\n');
    }
    put_u8(&lines, 0);
    json_t *text = json_text((const char *)lines.data);
    buffer_free(&lines);
    return text;
}

int ctl_limit(int argc, char **argv)
{
    bool json = false;
    struct usage usage = {
        .program = "replicactl limit",
        .operands = "NAME [PATH [iops=N|none] [rate=SIZE|none]]",
        .operands_min = 1,
        .operands_max = UINT_MAX,
        .summary = "Sets a ceiling for one VM, on both nodes, or lists the ceilings. PATH is a\n"
                   "top-level folder or file. iops bounds its reads and changes in a second, and\n"
                   "rate the bytes of both. What is not named stays as it is.",
        .examples = "  replicactl limit vms build-server iops=500 rate=50MiB\n"
                    "  replicactl limit vms build-server rate=none\n"
                    "  replicactl limit vms\n",
        .options = (struct option_spec[]){{"json", NULL, "print JSON", .on = &json}, {0}},
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    json_t *arguments = NULL;
    if (argv[2] != NULL) {
        char vm[FS_NAME_MAX + 1];
        struct error error;
        if (argv[3] == NULL && strchr(argv[2], '=') != NULL &&
            limit_parse(&(struct limit){0}, argv[2], NULL) == 0)
            options_fail(&usage, "name the VM before '%s'", argv[2]);
        if (limit_parse_path(argv[2], vm, &error) != 0)
            options_fail(&usage, "%s", error.text);
        json_t *lines = limit_lines(&usage, argv + 3);
        arguments = json_pack("{so so}", "path", json_path(vm), "limit", lines);
    }
    return call_and_print(ctl_request("limit", name, arguments),
                          json ? ctl_print_json : print_limits);
}

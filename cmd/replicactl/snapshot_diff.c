#include "cmd/replicactl/snapshot_diff.h"

#include <string.h>

#include "base/units.h"
#include "cmd/replicactl/ctl.h"

struct printer {
    void (*begin)(const struct printer *self, json_t *change);
    void (*range)(const struct printer *self, long long offset, long long length);
    uint64_t changes, bytes;
    uint64_t ranges; /* of the present change */
};

static void begin_text(const struct printer *self, json_t *change)
{
    (void)self;
    const char *kind = json_text_at(change, "change"), *path = json_text_at(change, "path");
    const char *slash = strcmp(json_text_at(change, "type"), "folder") == 0 ? "/" : "";
    long long size = json_number_at(change, "size"), old = json_number_at(change, "old_size");
    bool renamed = strcmp(kind, "renamed") == 0;
    char sizes[80] = "";
    if (size != old && (renamed || strcmp(kind, "changed") == 0))
        snprintf(sizes, sizeof(sizes), " (from %lld to %lld bytes)", old, size);
    ctl_print(stdout, "%-8s %s%s%s%s%s", kind, renamed ? json_text_at(change, "old_path") : "",
              renamed ? " -> " : "", path, strcmp(path, "/") != 0 ? slash : "", sizes);
}

static void range_text(const struct printer *self, long long offset, long long length)
{
    (void)self;
    printf("%-8s %lld +%lld\n", "", offset, length);
}

static void begin_json(const struct printer *self, json_t *change)
{
    fputs(self->changes == 0 ? "{\"changes\": [\n  {" : "]},\n  {", stdout);
    json_object_del(change, "ranges");
    json_dumpf(change, stdout, JSON_EMBED);
    fputs(", \"ranges\": [", stdout);
}

static void range_json(const struct printer *self, long long offset, long long length)
{
    printf("%s\n    {\"offset\": %lld, \"length\": %lld}", self->ranges > 0 ? "," : "", offset,
           length);
}

static void on_notice(void *context, json_t *notice)
{
    struct printer *self = context;
    json_t *ranges = json_incref(json_object_get(notice, "ranges"));
    if (json_object_get(notice, "change") != NULL) {
        self->begin(self, notice);
        self->changes++;
        self->ranges = 0;
    }
    for (size_t i = 0; i + 1 < json_array_size(ranges); i += 2, self->ranges++) {
        json_int_t length = json_integer_value(json_array_get(ranges, i + 1));
        self->range(self, json_integer_value(json_array_get(ranges, i)), length);
        self->bytes += (uint64_t)length;
    }
    json_decref(ranges);
}

int snapshot_diff_show(json_t *request, bool json)
{
    struct printer printer = {.begin = json ? begin_json : begin_text,
                              .range = json ? range_json : range_text};
    struct ctl_call call = {.request = request, .context = &printer, .notice = on_notice};
    int result = ctl_call(&call);
    char size[UNITS_TEXT_SIZE];
    if (result == 0 && json)
        printf("%s], \"bytes\": %llu}\n", printer.changes > 0 ? "]}\n" : "{\"changes\": [",
               (unsigned long long)printer.bytes);
    else if (result == 0 && printer.changes == 0)
        puts("No changes.");
    else if (result == 0)
        printf("%llu change%s, %s to read.\n", (unsigned long long)printer.changes,
               printer.changes == 1 ? "" : "s", size_describe(printer.bytes, size));
    int code = ctl_finish(&call, result);
    return result == -EINVAL ? EXIT_USAGE : code;
}

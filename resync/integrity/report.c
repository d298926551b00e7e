#include "resync/integrity/report.h"

#include <inttypes.h>
#include <stdlib.h>

#include "fs/posix.h"

/* A longer path loses its start, so that the words after it still fit a message. */
#define PATH_WORDS_MAX 240

static void put_hex(struct buffer *text, uint8_t byte)
{
    static const char digits[] = "0123456789abcdef";
    put_u8(text, digits[byte >> 4]);
    put_u8(text, digits[byte & 15]);
}

static json_t *string_of(struct bytes text)
{
    return json_stringn(text.size > 0 ? (const char *)text.data : "", text.size);
}

json_t *report_text(struct bytes text)
{
    json_t *string = string_of(text);
    if (string != NULL)
        return string;
    struct buffer escaped = {0};
    for (size_t i = 0; i < text.size; i++) {
        if (text.data[i] < 0x80) {
            put_u8(&escaped, text.data[i]);
        } else {
            put_raw(&escaped, "\\x", 2);
            put_hex(&escaped, text.data[i]);
        }
    }
    string = string_of(buffer_bytes(&escaped));
    buffer_free(&escaped);
    return string;
}

json_t *report_words(const char *text)
{
    return report_text((struct bytes){(const uint8_t *)text, strlen(text)});
}

json_t *report_hex(struct bytes bytes)
{
    struct buffer text = {0};
    for (size_t i = 0; i < bytes.size; i++)
        put_hex(&text, bytes.data[i]);
    json_t *string = string_of(buffer_bytes(&text));
    buffer_free(&text);
    return string;
}

void report_find_path(struct view *view, file_id file, struct buffer *path)
{
    size_t start = path->size;
    bool found = file != 0 && posix_path(view, file, path) == 0;
    path->size = found ? path->size - 1 : start;
}

json_t *report_place(struct miss range, struct bytes path)
{
    json_t *place = json_object();
    json_t *text = path.size > 0 ? report_text(path) : json_null();
    json_object_set_new(place, "path", text);
    if (json_string_length(text) != path.size)
        json_object_set_new(place, "path_hex", report_hex(path));
    report_set_number(place, "file_id", range.file);
    if (range.count > 0) {
        report_set_number(place, "offset", range.block * FS_BLOCK_SIZE);
        report_set_number(place, "length", range.count * FS_BLOCK_SIZE);
    }
    return place;
}

json_t *report_place_in(struct view *view, struct miss range)
{
    struct buffer path = {0};
    report_find_path(view, range.file, &path);
    json_t *place = report_place(range, buffer_bytes(&path));
    buffer_free(&path);
    return place;
}

static uint64_t number_of(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

void report_describe(const json_t *place, struct error *words)
{
    const char *path = json_string_value(json_object_get(place, "path"));
    const char *what = json_string_value(json_object_get(place, "what"));
    uint64_t file = number_of(place, "file_id");
    struct error name;
    if (path != NULL && strlen(path) > PATH_WORDS_MAX) {
        path += strlen(path) - PATH_WORDS_MAX;
        while ((*path & 0xc0) == 0x80)
            path++;
        error_set(&name, 0, "...%s", path);
    } else if (path != NULL) {
        error_set(&name, 0, "%s", path);
    } else if (file != 0) {
        error_set(&name, 0, "file %" PRIu64 " (it has no name)", file);
    } else {
        error_set(&name, 0, "the directory");
    }
    uint64_t offset = number_of(place, "offset"), length = number_of(place, "length");
    if (length > 0)
        error_set(words, 0, "%s, bytes %" PRIu64 "-%" PRIu64, name.text, offset,
                  offset + length - 1);
    else if (what != NULL)
        error_set(words, 0, "%s, %s", name.text, what);
    else
        *words = name;
}

static int append_text(const char *text, size_t size, void *buffer)
{
    put_raw(buffer, text, size);
    return 0;
}

void report_dump(const json_t *value, size_t flags, struct buffer *text)
{
    ASSERT(json_dump_callback(value, append_text, text, flags) == 0);
}

struct verify_run *verify_run_new(struct verify *verify)
{
    struct verify_run *verify_run = xzalloc(sizeof(*verify_run));
    verify_run->verify = verify;
    verify_run->mismatches = json_array();
    verify_run->damage = json_array();
    list_init(&verify_run->link);
    return verify_run;
}

void verify_run_free(struct verify_run *verify_run)
{
    list_remove(&verify_run->link);
    json_decref(verify_run->mismatches);
    json_decref(verify_run->damage);
    free(verify_run);
}

static void describe_first_damage(const struct verify_run *verify_run, bool repaired,
                                  struct error *words)
{
    size_t index;
    json_t *place;
    error_set(words, 0, "an earlier part of this run");
    json_array_foreach(verify_run->damage, index, place)
    {
        if (json_is_true(json_object_get(place, "repaired")) != repaired)
            continue;
        struct error where;
        report_describe(place, &where);
        error_set(words, 0, "%s, on the %s", where.text,
                  json_string_value(json_object_get(place, "node")));
        return;
    }
}

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

static void summarize(const struct verify_run *verify_run, struct error *summary)
{
    struct error first = {""};
    if (verify_run->differences > 0) {
        report_describe(json_array_get(verify_run->mismatches, 0), &first);
        error_set(summary, 0, "the copies differ in %" PRIu64 " place%s, first in %s",
                  verify_run->differences, plural(verify_run->differences), first.text);
    } else if (verify_run->unrepaired > 0) {
        describe_first_damage(verify_run, false, &first);
        error_set(summary, 0, "no good copy of %" PRIu64 " damaged block%s, first in %s",
                  verify_run->unrepaired, plural(verify_run->unrepaired), first.text);
    } else if (verify_run->repaired > 0) {
        describe_first_damage(verify_run, true, &first);
        error_set(summary, 0, "repaired %" PRIu64 " damaged block%s, first in %s",
                  verify_run->repaired, plural(verify_run->repaired), first.text);
    } else if (verify_run->compared) {
        error_set(summary, 0, "the copies agree at OSN %" PRIu64 "%s", verify_run->osn,
                  verify_run->scrubbed ? ", and all data is intact" : "");
    } else {
        error_set(summary, 0, "%sthere is no peer to compare with",
                  verify_run->scrubbed ? "all data is intact; " : "");
    }
}

static json_t *deep_report(const struct verify_run *verify_run)
{
    if (!verify_run->scrubbed)
        return json_null();
    json_t *deep = json_pack("{sb}", "resumed", verify_run->resumed);
    report_set_number(deep, "bytes_read", verify_run->bytes_read);
    report_set_number(deep, "blocks_repaired", verify_run->repaired);
    report_set_number(deep, "blocks_unrepaired", verify_run->unrepaired);
    json_object_set(deep, "damage", verify_run->damage);
    return deep;
}

void verify_run_conclude(const struct verify_run *verify_run, int result, const char *cause)
{
    struct verify *verify = verify_run->verify;
    verify->result = result;
    verify->differences = verify_run->differences;
    verify->unrepaired = verify_run->unrepaired;
    if (result != 0)
        error_set(&verify->summary, result, "verify did not finish: %s", cause);
    else
        summarize(verify_run, &verify->summary);

    bool ok = result == 0 && verify_run->differences == 0 && verify_run->unrepaired == 0;
    json_t *report =
        json_pack("{sb sb so so}", "ok", ok, "finished", result == 0, "summary",
                  report_words(verify->summary.text), "osn",
                  verify_run->compared ? json_integer((json_int_t)verify_run->osn) : json_null());
    report_set_number(report, "differences", verify_run->differences);
    json_object_set(report, "mismatches", verify_run->mismatches);
    json_object_set_new(report, "evidence",
                        verify_run->evidence[0] != 0 ? json_string(verify_run->evidence)
                                                     : json_null());
    json_object_set_new(report, "deep", deep_report(verify_run));
    report_dump(report, JSON_COMPACT, &verify->report);
    json_decref(report);
}

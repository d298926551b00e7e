/* Puts what a verify found into words and JSON. */
#pragma once

#include <jansson.h>

#include "resync/integrity/integrity.h"

#define EVIDENCE_NAME_SIZE 64

/* One call of integrity_verify, and what it has found so far. */
struct verify_run {
    struct verify *verify;
    struct list link;
    bool compared;
    uint64_t osn, differences;
    json_t *mismatches;                /* an array */
    char evidence[EVIDENCE_NAME_SIZE]; /* the name of its file, or empty */

    bool scrubbed, resumed;
    uint64_t bytes_read, repaired, unrepaired;
    json_t *damage; /* an array */
};

struct verify_run *verify_run_new(struct verify *verify);
void verify_run_free(struct verify_run *verify_run);
/* Fills in the results of the verify run's verify. */
void verify_run_conclude(const struct verify_run *verify_run, int result, const char *cause);

/* A string of any bytes. Where they are not UTF-8, those past ASCII are written as \xNN. */
json_t *report_text(struct bytes text);
json_t *report_words(const char *text);
json_t *report_hex(struct bytes bytes);
/* Appends the file's path, not terminated, or nothing if it has none. */
void report_find_path(struct view *view, file_id file, struct buffer *path);
/* An object with "file_id" and "path", and "offset" and "length" unless `count` is zero. */
json_t *report_place(struct miss range, struct bytes path);
/* The same, with the path that the view gives. */
json_t *report_place_in(struct view *view, struct miss range);
/* Such an object in words: "PATH, bytes FIRST-LAST", or "PATH, WHAT" if it has a "what". */
void report_describe(const json_t *place, struct error *words);
/* Appends the value as text that is not terminated. */
void report_dump(const json_t *value, size_t flags, struct buffer *text);

static inline void report_set_number(json_t *object, const char *key, uint64_t number)
{
    json_object_set_new(object, key, json_integer((json_int_t)number));
}

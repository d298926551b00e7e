/* The control socket: one JSON object a line. A connection carries one request, any number of
 * notices ({"notice": ...}), and one reply ({"result": 0 or -errno, "error": ..., "data": ...}).
 * These block. Any thread. */
#pragma once

#include <jansson.h>

#include "base/codec.h"
#include "base/error.h"
#include "cmd/common/folder.h"

#define CONTROL_VERSION 1
#define CONTROL_SOCKET "control.sock"

/* Both return a descriptor, however long the path of the state folder is. */
/* The caller holds the state folder. The descriptor does not block. */
int control_listen(const char *state, struct error *error);
/* -ECONNREFUSED if no daemon runs there. */
int control_connect(const char *state, struct error *error);

struct control_line {
    int fd;
    size_t size_max; /* of a message that is received */
    struct buffer input;
};

/* Takes over the reference to `message`. */
int control_send(struct control_line *line, json_t *message);
/* -ETIMEDOUT; -EPIPE at the end; -EPROTO for what is too long or no JSON object. */
int control_receive(struct control_line *line, int timeout_ms, json_t **message);
void control_close(struct control_line *line);

/* A string from any bytes: those that are not UTF-8 become U+FFFD. */
json_t *json_text(const char *text);
/* The same, but null for NULL or empty text. */
json_t *json_text_or_null(const char *text);
/* An integer, or the largest that JSON libraries take. */
json_t *json_count(uint64_t value);
/* Empty if the member is missing or no string. */
const char *json_text_at(const json_t *object, const char *key);
/* Zero if the member is missing or no integer. */
int64_t json_number_at(const json_t *object, const char *key);
bool json_true_at(const json_t *object, const char *key);

/* Paths are bytes, not text, so they travel as hexadecimal. One that is missing is empty. */
json_t *json_path(const char *path);
struct path json_path_at(const json_t *object, const char *key);

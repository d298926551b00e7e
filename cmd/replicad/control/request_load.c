/* Requests about who uses a directory, and how much each may. */
#include "cmd/replicad/control/request.h"

#include "repl/load/limit.h"

static int run_for_json(struct control_request *control, enum command_kind kind, const char *text)
{
    struct command command = {.kind = kind, .text = text};
    struct buffer output;
    int result = directory_command(control->directory, &command, &output, &control->error);
    put_u8(&output, 0);
    if (result == 0 &&
        json_object_update_new(control->data, json_loads((const char *)output.data, 0, NULL)) != 0)
        result = error_set(&control->error, -EPROTO, "the primary's answer cannot be read");
    buffer_free(&output);
    return result;
}

int request_load(struct control_request *control)
{
    return run_for_json(control, COMMAND_LOAD, "");
}

int request_limit(struct control_request *control)
{
    struct path path = json_path_at(control->body, "path");
    const char *lines = json_text_at(control->body, "limit");
    char name[FS_NAME_MAX + 1] = "";
    int result = path.text[0] != '\0' ? limit_parse_path(path.text, name, &control->error) : 0;
    if (result != 0)
        return result;
    struct buffer text = {0};
    put_raw(&text, name, strlen(name));
    if (*lines != '\0')
        put_u8(&text, '/');
    put_raw(&text, lines, strlen(lines) + 1);
    result = run_for_json(control, COMMAND_LIMIT, (const char *)text.data);
    buffer_free(&text);
    return result;
}

#include "cmd/replicactl/ctl.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "cmd/common/layout.h"

#define REPLY_SIZE_MAX (256 * MIB)
#define IDLE_MS 500

const char *ctl_state = NODE_STATE_DEFAULT;
const struct option_spec ctl_options[] = {
    {"state", "DIR", "the daemon's state folder, or $REPLICAFS_STATE", .value = &ctl_state},
    {0},
};

static bool progress_shown;

int ctl_parse(struct usage *usage, int argc, char **argv)
{
    usage->shared_options = ctl_options;
    return options_parse(usage, argc, argv);
}

const char *ctl_parse_name(struct usage *usage, int argc, char **argv)
{
    if (usage->operands == NULL) {
        usage->operands = "NAME";
        usage->operands_min = usage->operands_max = 1;
    }
    struct error error;
    if (ctl_parse(usage, argc, argv) > 0 && directory_name_check(argv[1], &error) != 0)
        options_fail(usage, "%s", error.text);
    return argv[1];
}

int ctl_parse_seconds(const char *text, uint64_t *ms, struct error *error)
{
    char seconds[UNITS_TEXT_SIZE];
    bool bare = text[strspn(text, "0123456789.")] == '\0' && strlen(text) < sizeof(seconds) - 1;
    if (bare)
        stpcpy(stpcpy(seconds, text), "s");
    return duration_parse(bare ? seconds : text, ms, error);
}

uint64_t ctl_now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

json_t *ctl_request(const char *command, const char *name, json_t *arguments)
{
    json_t *request =
        json_pack("{si ss ss*}", "version", CONTROL_VERSION, "command", command, "name", name);
    if (arguments != NULL)
        json_object_update_new(request, arguments);
    return request;
}

static int await_reply(struct ctl_call *call, struct control_line *line, json_t **reply)
{
    for (int silence_ms = 0;;) {
        int result = control_receive(line, IDLE_MS, reply);
        if (result == -ETIMEDOUT) {
            silence_ms += call->timeout_ms != 0 ? IDLE_MS : 0;
            if (silence_ms > call->timeout_ms)
                return error_set(&call->error, result, "replicad does not answer");
            if (call->idle != NULL)
                call->idle(call->context);
            continue;
        }
        if (result != 0)
            return error_set(&call->error, -EPIPE, "lost the connection to replicad");
        json_t *notice = json_object_get(*reply, "notice");
        if (notice == NULL)
            return 0;
        if (call->notice != NULL)
            call->notice(call->context, notice);
        json_decref(*reply);
        silence_ms = 0;
    }
}

int ctl_call(struct ctl_call *call)
{
    call->data = NULL;
    struct control_line line = {control_connect(ctl_state, &call->error), REPLY_SIZE_MAX, {0}};
    if (line.fd < 0) {
        json_decref(call->request);
        return line.fd;
    }
    /* If the daemon has hung up, its reply says why. */
    control_send(&line, call->request);
    json_t *reply;
    int result = await_reply(call, &line, &reply);
    control_close(&line);
    if (result != 0)
        return result;
    result = error_set(&call->error, (int)json_number_at(reply, "result"), "%s",
                       json_text_at(reply, "error"));
    call->data = json_incref(json_object_get(reply, "data"));
    json_decref(reply);
    return result;
}

int ctl_fail(int result, const struct error *error)
{
    ctl_print(stderr, "replicactl: %s", error->text);
    return result == -EBUSY || result == -ETIMEDOUT ? EXIT_REFUSED : EXIT_FAILED;
}

int ctl_finish(struct ctl_call *call, int result)
{
    ctl_progress_end();
    const char *message = json_text_at(call->data, "message");
    if (result == 0 && *message != '\0')
        ctl_print(stdout, "%s", message);
    json_decref(call->data);
    return result == 0 ? EXIT_DONE : ctl_fail(result, &call->error);
}

int ctl_run(json_t *request)
{
    struct ctl_call call = {.request = request};
    return ctl_finish(&call, ctl_call(&call));
}

void ctl_print(FILE *out, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    ASSERT(vasprintf(&text, format, arguments) >= 0);
    va_end(arguments);
    ctl_progress_end();
    if (out != stdout)
        fflush(stdout);
    struct buffer line = {0};
    put_printable(&line, text);
    put_u8(&line, '\n');
    fwrite(line.data, 1, line.size, out);
    buffer_free(&line);
    free(text);
}

void ctl_print_json(const json_t *value)
{
    ctl_progress_end();
    json_dumpf(value, stdout, JSON_INDENT(2));
    putchar('\n');
}

void ctl_progress(const char *format, ...)
{
    if (!isatty(STDERR_FILENO))
        return;
    char text[80]; /* a line that wraps cannot be rewritten */
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    fprintf(stderr, "\r%s\033[K", text);
    progress_shown = true;
}

void ctl_progress_end(void)
{
    if (progress_shown)
        fputs("\r\033[K", stderr);
    progress_shown = false;
}

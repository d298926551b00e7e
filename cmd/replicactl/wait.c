#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/words.h"
#include "cmd/replicactl/status.h"

#define POLL_MIN_MS 10
#define POLL_MAX_MS 250
#define SILENCE_MS 1000
/* A daemon that is starting, or a copy that is being made, gets this long to appear. */
#define ABSENCE_MS 5000

static int check_goal(const char *text, struct error *error)
{
    if (words_match(text, "in-sync") || words_match(text, "serving"))
        return 0;
    return error_set(error, -EINVAL, "'%s' is neither in-sync nor serving", text);
}

/* -EAGAIN, with where things stand in `error`, if the goal is not reached. */
static int look(const char *name, bool for_serving, struct error *error)
{
    struct ctl_call call;
    int result = status_fetch(name, SILENCE_MS, &call);
    *error = call.error;
    const json_t *directory = status_directory(call.data);
    const char *state = json_text_at(directory, "state");
    const char *problem = json_text_at(directory, "problem");
    bool serving = json_true_at(directory, "serving");
    bool primary = strcmp(json_text_at(directory, "role"), "primary") == 0;
    bool reached = for_serving ? serving : strcmp(state, "in-sync") == 0 && (serving || !primary);
    if (result == 0 && !reached) {
        const json_t *resync = json_object_get(directory, "resync");
        ctl_progress("%s: %s %s", name, state,
                     json_is_object(resync) ? status_resync(resync).text : "");
        result = error_set(error, -EAGAIN, "%s is %s here (%s, %s)%s%s", name, state,
                           json_text_at(directory, "role"), serving ? "serving" : "not serving",
                           *problem != '\0' ? ". " : "", problem);
    }
    json_decref(call.data);
    return result == -ETIMEDOUT ? -EAGAIN : result;
}

static int wait_for(const char *name, bool for_serving, uint64_t timeout_ms, struct error *error)
{
    uint64_t start_ms = ctl_now_ms(), seen_ms = start_ms;
    for (;;) {
        int result = look(name, for_serving, error);
        uint64_t waited_ms = ctl_now_ms() - start_ms;
        bool absent = result == -ENOENT || result == -ECONNREFUSED || result == -EPIPE;
        if (result == -EAGAIN && waited_ms >= timeout_ms)
            return error_wrap(error, -ETIMEDOUT, "timed out");
        if (result == -EAGAIN)
            seen_ms = ctl_now_ms();
        else if (!absent || waited_ms >= timeout_ms || ctl_now_ms() - seen_ms >= ABSENCE_MS)
            return result;
        usleep((useconds_t)MIN(POLL_MIN_MS + waited_ms / 100, POLL_MAX_MS) * 1000);
    }
}

int ctl_wait(int argc, char **argv)
{
    const char *goal = NULL, *timeout = NULL;
    struct usage usage = {
        .program = "replicactl wait",
        .summary = "Blocks until the directory is in sync, or until this node serves it.",
        .examples = "  replicactl wait vms --for in-sync --timeout 600\n",
        .options =
            (struct option_spec[]){
                {"for", "GOAL", "in-sync or serving", &goal, .check = check_goal},
                {"timeout", "SECONDS", "give up then, with exit code 3", .value = &timeout},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    if (goal == NULL)
        options_fail(&usage, "expected --for in-sync or --for serving");
    uint64_t timeout_ms = UINT64_MAX;
    struct error error;
    if (timeout != NULL && ctl_parse_seconds(timeout, &timeout_ms, &error) != 0)
        options_fail(&usage, "--timeout: %s", error.text);
    int result = wait_for(name, words_match(goal, "serving"), timeout_ms, &error);
    ctl_progress_end();
    return result == 0 ? EXIT_DONE : ctl_fail(result, &error);
}

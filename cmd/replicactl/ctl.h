/* What the commands of replicactl share. Each takes its own arguments, with its name in argv[0],
 * and returns the exit code. */
#pragma once

#include "cmd/common/control.h"
#include "cmd/common/options.h"

int ctl_check(int argc, char **argv);
int ctl_checkpoint(int argc, char **argv);
int ctl_clone(int argc, char **argv);
int ctl_create(int argc, char **argv);
int ctl_destroy(int argc, char **argv);
int ctl_discard(int argc, char **argv);
int ctl_events(int argc, char **argv);
int ctl_export(int argc, char **argv);
int ctl_get(int argc, char **argv);
int ctl_keygen(int argc, char **argv);
int ctl_limit(int argc, char **argv);
int ctl_load(int argc, char **argv);
int ctl_locks(int argc, char **argv);
int ctl_move(int argc, char **argv);
int ctl_pair(int argc, char **argv);
int ctl_promote(int argc, char **argv);
int ctl_reload(int argc, char **argv);
int ctl_resync(int argc, char **argv);
int ctl_set(int argc, char **argv);
int ctl_snapshot(int argc, char **argv);
int ctl_standby(int argc, char **argv);
int ctl_status(int argc, char **argv);
int ctl_switchover(int argc, char **argv);
int ctl_top(int argc, char **argv);
int ctl_unpair(int argc, char **argv);
int ctl_verify(int argc, char **argv);
int ctl_wait(int argc, char **argv);

/* The state folder, from --state. */
extern const char *ctl_state;
extern const struct option_spec ctl_options[]; /* those that every command takes */

/* options_parse, with --state added. */
int ctl_parse(struct usage *usage, int argc, char **argv);
/* The same for a command whose first operand, which it returns, is a directory's name. Unless
 * `usage` says otherwise, that is the only operand. */
const char *ctl_parse_name(struct usage *usage, int argc, char **argv);
/* duration_parse, where a bare number is seconds. */
int ctl_parse_seconds(const char *text, uint64_t *ms, struct error *error);
uint64_t ctl_now_ms(void);

struct ctl_call {
    json_t *request; /* from ctl_request; ctl_call takes it over */
    void *context;
    void (*notice)(void *context, json_t *notice); /* may be NULL */
    void (*idle)(void *context);                   /* twice a second while waiting; may be NULL */
    int timeout_ms;                                /* of silence; zero for no limit */

    json_t *data; /* of the reply, also of a failure; NULL if none; the caller frees it */
    struct error error;
};

/* `name` may be NULL. `arguments`, an object or NULL, is taken over. */
json_t *ctl_request(const char *command, const char *name, json_t *arguments);
/* Returns the daemon's result, or -ECONNREFUSED if there is no daemon. */
int ctl_call(struct ctl_call *call);
/* Makes the call, prints the error or else the "message" of its data, and returns the exit code. */
int ctl_run(json_t *request);
/* The same, after ctl_call. It frees the data. */
int ctl_finish(struct ctl_call *call, int result);
/* Prints the error, and returns the exit code that goes with the negative errno. */
int ctl_fail(int result, const struct error *error);

/* Prints a line, with control characters escaped: names of files and clients may hold anything. */
void ctl_print(FILE *out, const char *format, ...) PRINTF_LIKE(2);
void ctl_print_json(const json_t *value);
/* Rewrites the last line of a terminal, and does nothing elsewhere. ctl_print erases it. */
void ctl_progress(const char *format, ...) PRINTF_LIKE(1);
void ctl_progress_end(void);

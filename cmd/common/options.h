/* One table drives a program's flags, its config file and its help. For the main thread. */
#pragma once

#include <stdio.h>

#include "base/error.h"

enum {
    EXIT_DONE = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2,
    EXIT_REFUSED = 3, /* in this state, or timed out */
    EXIT_DAMAGE = 4,
};

#define OPTIONS_MAX 32

/* A table of these ends with an empty one. */
struct option_spec {
    const char *name;     /* without the dashes; also the key in the config file */
    const char *argument; /* what the help calls the value; NULL for a switch */
    const char *help;
    const char *
        *value; /* holds the default, or NULL; what is stored lives as long as the program */
    bool *on;   /* for a switch, in place of `value` */
    /* May be NULL. Runs where the value is read, so that an error can name its file and line. */
    int (*check)(const char *value, struct error *error);
};

struct usage {
    const char *program;  /* "replicad", or "replicactl pair" */
    const char *operands; /* for the help; NULL if there are none */
    unsigned operands_min, operands_max;
    const char *summary;
    const char *examples; /* indented lines, or NULL */
    const struct option_spec *options;
    const struct option_spec *shared_options; /* a second table, or NULL */
    bool config;                              /* takes --config FILE, which flags override */
    bool stop_at_operand;                     /* the rest belongs to a subcommand */
    void (*more_help)(FILE *out);             /* may be NULL */
};

/* Stores the options, moves the operands to argv[1] and on, ends them with NULL, and returns their
 * number. It exits after --help or --version, and with EXIT_USAGE and the cause on bad input. */
int options_parse(const struct usage *usage, int argc, char **argv);
/* Prints the message and where help is, and exits with EXIT_USAGE. */
_Noreturn void options_fail(const struct usage *usage, const char *format, ...) PRINTF_LIKE(2);

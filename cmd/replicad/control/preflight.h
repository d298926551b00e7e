/* Tests what a pairing needs before anything changes. For helper threads. */
#pragma once

#include <jansson.h>

#include "cmd/replicad/directory.h"

struct preflight {
    const char *peer;     /* an address; the port may be left out */
    const char *settings; /* lines for settings_parse */
    bool check_only;
    bool replacing; /* the node goes on alone meanwhile, so only the new peer has to answer */
    json_t *checks; /* an array that gains {name, outcome, detail, action}; may be NULL */
};

/* Pairs unless a check fails; `error` is then that of the first. */
int preflight_run(struct directory *directory, const struct preflight *preflight,
                  struct error *error);

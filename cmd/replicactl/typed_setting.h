/* A setting as it is typed on a command line. */
#pragma once

#include "base/codec.h"
#include "base/error.h"

/* Takes the words of one setting, which the shell may have split at its spaces, and gives KEY=VALUE
 * as terminated text. Names of hosts, users and groups become numbers here, so that both nodes mean
 * the same by them, and a failover needs no name server. It may block. */
int typed_setting_take(char ***words, struct buffer *line, struct error *error);

/* Rows in which front ends keep state that must survive a failover. */
#pragma once

#include "fs/posix/layout.h"

int query_notes(struct posix_context *context, struct fs_request *request);
int plan_set_notes(struct change_plan *plan);

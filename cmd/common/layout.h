/* What replicad and replicactl agree on: defaults, names, and the state folder. Any thread.
 *
 *     STATE/dirs/NAME/{meta,rows.mdb,data/,nvlog}   a copy; nvlog may be a link to another device
 *     STATE/tmp/NAME/                               one being made or removed, or a placeholder
 *     STATE/retired/NAME.TIME/                      one that a rebuild has set aside */
#pragma once

#include "base/error.h"

#define NODE_STATE_DEFAULT "/var/lib/replicafs"
#define NODE_STATE_FORMAT 1

#define FOLDER_COPIES "dirs"
#define FOLDER_DRAFTS "tmp"
#define FOLDER_RETIRED "retired"
#define COPY_ROWS "rows.mdb"
#define COPY_DATA "data"
#define COPY_LOG "nvlog"
#define COPY_PLACEHOLDER "placeholder" /* a text that says why its folder holds no copy */

#define DIRECTORY_NAME_SIZE 65
#define STANDBY_SUFFIX ".standby" /* of a standby view's mount and export */

/* Both give -EINVAL, and say what a name may be. */
int directory_name_check(const char *name, struct error *error);
int node_name_check(const char *name, struct error *error);

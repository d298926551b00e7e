/* The two files of an LMDB database, beside what LMDB does with them. */
#pragma once

#include "fs/database.h"

/* The map is only address space, and is never resized. */
#define MAP_BYTES_MIN GIB
#define MAP_BYTES_MAX (512 * GIB)

/* Refuses a file that does not suit the mode, gives the lock file its blocks, and sizes the map. */
int lmdb_files_prepare(const char *path, enum database_mode mode, uint64_t map_bytes_max,
                       uint64_t *map_bytes, struct error *error);
/* As in struct database_ops. `waits_before` is zero at first, and is only for this. */
uint64_t lmdb_files_bytes_to_fetch(int descriptor, uint64_t *waits_before);
void lmdb_files_fetch(int descriptor, uint64_t offset, uint64_t size);

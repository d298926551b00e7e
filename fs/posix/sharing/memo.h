/* What a service remembers so as not to work it out again. Each entry is checked before it is used.
 */
#pragma once

#include "fs/posix.h"

#define MEMO_COVERS 4096
#define MEMO_CHUNKS 16384

/* keep.c */
struct cover_memo {
    file_id file;
    uint64_t newest; /* snapshot, at the time */
    uint64_t cover;
};

/* resolve.c */
struct chunk_memo;

struct sharing_memo {
    struct cover_memo covers[MEMO_COVERS];
    struct chunk_memo *chunks[MEMO_CHUNKS];
};

/* NULL if the context remembers nothing. */
struct sharing_memo *memo_of(const struct posix_context *context);

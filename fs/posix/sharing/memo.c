#include "fs/posix/sharing/memo.h"

#include <stdlib.h>

struct sharing_memo *memo_of(const struct posix_context *context)
{
    if (context->memo != NULL && *context->memo == NULL)
        *context->memo = xzalloc(sizeof(**context->memo));
    return context->memo != NULL ? *context->memo : NULL;
}

void posix_forget(struct sharing_memo **memo)
{
    for (size_t i = 0; *memo != NULL && i < MEMO_CHUNKS; i++)
        free((*memo)->chunks[i]);
    free(*memo);
    *memo = NULL;
}

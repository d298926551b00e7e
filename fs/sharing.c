#include "fs/sharing.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void put_snapshot_summary(struct buffer *buffer, const struct snapshot_summary *summary)
{
    put_text(buffer, summary->name);
    put_text(buffer, summary->path);
    put_u64(buffer, (uint64_t)summary->time_ns);
    put_u64(buffer, summary->period_seconds);
    put_u64(buffer, summary->bytes);
}

void get_snapshot_summary(struct reader *reader, struct snapshot_summary *summary)
{
    get_text(reader, summary->name, sizeof(summary->name));
    get_text(reader, summary->path, sizeof(summary->path));
    summary->time_ns = (int64_t)get_u64(reader);
    summary->period_seconds = get_u64(reader);
    summary->bytes = get_u64(reader);
}

void sharing_join_arguments(struct buffer *text, const char *first, const char *second)
{
    char length[24];
    put_raw(text, length, (size_t)snprintf(length, sizeof(length), "%zu:", strlen(first)));
    put_raw(text, first, strlen(first));
    put_raw(text, second, strlen(second) + 1);
}

bool sharing_split_arguments(const char *text, char *first, size_t size, const char **second)
{
    char *end;
    unsigned long length = strtoul(text, &end, 10);
    if (*end++ != ':' || length >= size || strnlen(end, length) < length)
        return false;
    memcpy(first, end, length);
    first[length] = '\0';
    *second = end + length;
    return true;
}

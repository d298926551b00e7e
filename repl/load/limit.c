#include "repl/load/limit.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/textfile.h"
#include "base/units.h"
#include "base/words.h"
#include "fs/posix.h"

#define NOTE_PREFIX 'Q'
#define NOTE_VERSION 1

/* As an operator writes it */

static const char *skip_to_name(const char *path)
{
    while (path[0] == '/' || (path[0] == '.' && (path[1] == '/' || path[1] == '\0')))
        path++;
    return path;
}

int limit_parse_path(const char *path, char name[FS_NAME_MAX + 1], struct error *error)
{
    const char *first = skip_to_name(path);
    size_t length = strcspn(first, "/");
    if (length > FS_NAME_MAX)
        return error_set(error, -EINVAL, "a name has at most %d bytes", FS_NAME_MAX);
    text_copy(name, length + 1, first);
    if (length == 0 || strcmp(name, "..") == 0)
        return error_set(error, -EINVAL,
                         "'%.80s' is no VM: name a top-level folder or file of the directory",
                         path);
    if (*skip_to_name(first + length) != '\0')
        return error_set(error, -EINVAL,
                         "'%.80s' is no VM: a limit is for a top-level folder or file of the "
                         "directory, such as '%.80s'",
                         path, name);
    return 0;
}

static bool means_none(const char *value)
{
    return words_match(value, "none") || words_match(value, "off") ||
           words_match(value, "unlimited") || strcmp(value, "0") == 0;
}

static int parse_iops(const char *value, uint64_t *iops, struct error *error)
{
    char *end;
    uint64_t number = strtoull(value, &end, 10), scale = words_match(end, "k") ? 1000 : 1;
    if (*value < '0' || *value > '9' || (*end != '\0' && scale == 1) || number == 0 ||
        number > LIMIT_IOPS_MAX / scale)
        return error_set(error, -EINVAL, "it must be a whole number from 1 to %" PRIu64 ", or none",
                         LIMIT_IOPS_MAX);
    *iops = number * scale;
    return 0;
}

static int parse_rate(char *value, uint64_t *rate_bytes, struct error *error)
{
    char min[UNITS_TEXT_SIZE], max[UNITS_TEXT_SIZE], *slash = strrchr(value, '/');
    if (slash != NULL && words_match(slash, "/s"))
        *slash = '\0';
    int result = size_parse(value, rate_bytes, error);
    if (result == 0 && (*rate_bytes < LIMIT_RATE_MIN || *rate_bytes > LIMIT_RATE_MAX))
        return error_set(error, -EINVAL, "it must be from %s to %s, or none",
                         size_format(LIMIT_RATE_MIN, min), size_format(LIMIT_RATE_MAX, max));
    return result;
}

static int parse_line(struct limit *limit, char *line, struct error *error)
{
    const char *key = text_trim(strsep(&line, "="));
    if (line == NULL)
        return *key == '\0'
                   ? 0
                   : error_set(error, -EINVAL, "expected iops=N or rate=SIZE, not '%.80s'", key);
    bool iops = words_match(key, "iops");
    if (!iops && !words_match(key, "rate")) {
        struct guess guess = {.typed = key};
        guess_offer(&guess, "iops");
        guess_offer(&guess, "rate");
        return guess_fail(&guess, "limit", error);
    }
    char *value = text_trim(line);
    uint64_t *number = iops ? &limit->iops : &limit->rate_bytes;
    *number = 0;
    if (means_none(value))
        return 0;
    int result = iops ? parse_iops(value, number, error) : parse_rate(value, number, error);
    return result == 0 ? 0 : error_wrap(error, -EINVAL, "%s=%.80s", key, value);
}

int limit_parse(struct limit *limit, const char *lines, struct error *error)
{
    struct limit next = *limit;
    char *copy = xstrdup(lines), *rest = copy;
    int result = 0;
    while (rest != NULL && result == 0)
        result = parse_line(&next, strsep(&rest, "\n"), error);
    free(copy);
    if (result == 0)
        *limit = next;
    return result;
}

const char *limit_describe(struct limit limit, struct error *words)
{
    char rate[UNITS_TEXT_SIZE];
    size_format(limit.rate_bytes, rate);
    if (limit.iops != 0 && limit.rate_bytes != 0)
        error_set(words, 0, "%" PRIu64 " operations and %s a second", limit.iops, rate);
    else if (limit.iops != 0)
        error_set(words, 0, "%" PRIu64 " operations a second", limit.iops);
    else
        error_set(words, 0, "%s a second", rate);
    return words->text;
}

/* As a note */

struct note_search {
    struct fs_request request;
    const char *name; /* NULL for all */
    void (*visit)(void *context, const char *name, struct limit limit);
    void *context;
};

static void put_key(struct buffer *key, const char *name)
{
    put_u8(key, NOTE_PREFIX);
    put_raw(key, name, strlen(name));
}

void limit_put_note(struct buffer *notes, const char *name, struct limit limit)
{
    struct buffer key = {0}, value = {0};
    put_key(&key, name);
    if (limit_is_set(limit)) {
        put_u8(&value, NOTE_VERSION);
        put_u64(&value, limit.iops);
        put_u64(&value, limit.rate_bytes);
    }
    put_bytes(notes, buffer_bytes(&key));
    put_bytes(notes, buffer_bytes(&value));
    buffer_free(&key);
    buffer_free(&value);
}

static bool decode(struct bytes value, struct limit *limit)
{
    struct reader reader = reader_of(value);
    uint8_t version = get_u8(&reader);
    limit->iops = get_u64(&reader);
    limit->rate_bytes = get_u64(&reader);
    return version == NOTE_VERSION && reader_done(&reader) && limit_is_set(*limit) &&
           limit->iops <= LIMIT_IOPS_MAX && limit->rate_bytes <= LIMIT_RATE_MAX &&
           (limit->rate_bytes == 0 || limit->rate_bytes >= LIMIT_RATE_MIN);
}

static bool on_note(struct fs_request *request, struct bytes key, struct bytes value)
{
    struct note_search *search = container_of(request, struct note_search, request);
    char name[FS_NAME_MAX + 1] = "";
    struct limit limit;
    if (key.size <= sizeof(name))
        memcpy(name, key.data + 1, key.size - 1);
    if (name[0] != '\0' && strlen(name) == key.size - 1 && decode(value, &limit) &&
        (search->name == NULL || strcmp(name, search->name) == 0))
        search->visit(search->context, name, limit);
    return search->name == NULL;
}

/* A row that cannot be read has failed the store, which its owner hears of. */
static void search_notes(struct view *view, struct note_search search)
{
    struct buffer prefix = {0};
    put_key(&prefix, search.name != NULL ? search.name : "");
    search.request =
        (struct fs_request){.op = FS_NOTES, .data = buffer_bytes(&prefix), .note = on_note};
    posix_query(&(struct posix_context){.view = view}, &search.request);
    buffer_free(&prefix);
}

void limits_each(struct view *view,
                 void (*visit)(void *context, const char *name, struct limit limit), void *context)
{
    search_notes(view, (struct note_search){.visit = visit, .context = context});
}

static void keep(void *kept, const char *name, struct limit limit)
{
    (void)name;
    *(struct limit *)kept = limit;
}

struct limit limit_get(struct view *view, const char *name)
{
    struct limit limit = {0};
    search_notes(view, (struct note_search){.name = name, .visit = keep, .context = &limit});
    return limit;
}

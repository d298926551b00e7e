#include "tests/support/memory_database.h"

#include <stdlib.h>

struct stored_row {
    unsigned references;
    struct row row;
    uint8_t bytes[];
};

/* Sorted. It does not change once it is shared. */
struct row_set {
    unsigned references;
    struct stored_row **rows;
    size_t count, capacity;
};

struct memory_reader {
    struct database_reader base;
    struct row_set *set;
};

static struct memory_database *database_of(struct database *database)
{
    return container_of(database, struct memory_database, database);
}

static struct stored_row *row_new(struct bytes key, struct bytes value)
{
    struct stored_row *row = xmalloc(sizeof(*row) + key.size + value.size);
    row->references = 1;
    row->row = (struct row){{row->bytes, key.size}, {row->bytes + key.size, value.size}};
    memcpy(row->bytes, key.data, key.size);
    if (value.size > 0)
        memcpy(row->bytes + key.size, value.data, value.size);
    return row;
}

static void row_release(struct stored_row *row)
{
    if (--row->references == 0)
        free(row);
}

/* NULL gives an empty set. */
static struct row_set *set_copy(const struct row_set *set)
{
    struct row_set *copy = xzalloc(sizeof(*copy));
    copy->references = 1;
    copy->count = set != NULL ? set->count : 0;
    copy->capacity = copy->count + 16;
    copy->rows = xmalloc(copy->capacity * sizeof(struct stored_row *));
    for (size_t at = 0; at < copy->count; at++) {
        copy->rows[at] = set->rows[at];
        copy->rows[at]->references++;
    }
    return copy;
}

static struct row_set *set_share(struct row_set *set)
{
    set->references++;
    return set;
}

/* Takes over the caller's reference to `set`. */
static void set_assign(struct row_set **place, struct row_set *set)
{
    struct row_set *old = *place;
    *place = set;
    if (old == NULL || --old->references > 0)
        return;
    for (size_t at = 0; at < old->count; at++)
        row_release(old->rows[at]);
    free(old->rows);
    free(old);
}

static size_t set_seek(const struct row_set *set, struct bytes key)
{
    size_t low = 0;
    size_t high = set->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (bytes_compare(set->rows[middle]->row.key, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool set_has_at(const struct row_set *set, size_t at, struct bytes key)
{
    return at < set->count && bytes_compare(set->rows[at]->row.key, key) == 0;
}

static void set_put(struct row_set *set, struct stored_row *row)
{
    size_t at = set_seek(set, row->row.key);
    if (set_has_at(set, at, row->row.key)) {
        row_release(set->rows[at]);
    } else {
        if (set->count == set->capacity) {
            set->capacity *= 2;
            set->rows = xrealloc(set->rows, set->capacity * sizeof(struct stored_row *));
        }
        memmove(&set->rows[at + 1], &set->rows[at],
                (set->count++ - at) * sizeof(struct stored_row *));
    }
    set->rows[at] = row;
}

static int reader_open(struct database *base, struct database_reader **opened)
{
    struct memory_database *database = database_of(base);
    struct memory_reader *reader = xmalloc(sizeof(*reader));
    *reader = (struct memory_reader){{base}, set_share(database->committed)};
    *opened = &reader->base;
    database->open_readers++;
    return 0;
}

static int reader_seek(struct database_reader *base, struct bytes key, struct row *row)
{
    struct memory_reader *reader = container_of(base, struct memory_reader, base);
    if (database_of(base->database)->read_error < 0)
        return database_of(base->database)->read_error;
    size_t at = set_seek(reader->set, key);
    if (at == reader->set->count)
        return -ENOENT;
    *row = reader->set->rows[at]->row;
    return 0;
}

static void reader_close(struct database_reader *base)
{
    struct memory_reader *reader = container_of(base, struct memory_reader, base);
    database_of(base->database)->open_readers--;
    set_assign(&reader->set, NULL);
    free(reader);
}

static int begin(struct database *base)
{
    struct memory_database *database = database_of(base);
    ASSERT(database->writing == NULL);
    database->writing = set_copy(database->committed);
    return 0;
}

static int put(struct database *base, struct bytes key, struct bytes value)
{
    ASSERT(key.size > 0);
    set_put(database_of(base)->writing, row_new(key, value));
    return 0;
}

static int erase(struct database *base, struct bytes from, struct bytes to)
{
    struct row_set *set = database_of(base)->writing;
    size_t first = set_seek(set, from);
    size_t end = MAX(first, set_seek(set, to));
    for (size_t at = first; at < end; at++)
        row_release(set->rows[at]);
    memmove(&set->rows[first], &set->rows[end], (set->count - end) * sizeof(struct stored_row *));
    set->count -= end - first;
    return 0;
}

static void abort_write(struct database *base)
{
    set_assign(&database_of(base)->writing, NULL);
}

static int commit(struct database *base)
{
    struct memory_database *database = database_of(base);
    machine_count_call(database->machine);
    database->commits++;
    if (database->commit_error == 0 || (database->commit_error != -ENOSPC &&
                                        random_percent(&database->machine->host.world->random, 50)))
        set_assign(&database->committed, set_share(database->writing));
    abort_write(base);
    return database->commit_error;
}

static uint64_t room_bytes(struct database *base)
{
    (void)base;
    return UINT64_MAX;
}

static const struct database_ops database_ops = {
    .reader_open = reader_open,
    .reader_seek = reader_seek,
    .reader_close = reader_close,
    .begin = begin,
    .put = put,
    .erase = erase,
    .commit = commit,
    .abort = abort_write,
    .room_bytes = room_bytes,
    .close = abort_write,
};

static void crash_database(struct device *device, enum crash crash)
{
    (void)crash;
    struct memory_database *database = container_of(device, struct memory_database, device);
    set_assign(&database->survivor, set_share(database->committed));
}

static void restart_database(struct device *device)
{
    struct memory_database *database = container_of(device, struct memory_database, device);
    if (database->survivor != NULL)
        set_assign(&database->committed, database->survivor);
    database->survivor = NULL;
    set_assign(&database->writing, NULL);
}

static void free_database(struct device *device)
{
    struct memory_database *database = container_of(device, struct memory_database, device);
    set_assign(&database->committed, NULL);
    set_assign(&database->writing, NULL);
    set_assign(&database->survivor, NULL);
    free(database);
}

struct memory_database *memory_database_new(struct machine *machine)
{
    struct memory_database *database = xmalloc(sizeof(*database));
    *database = (struct memory_database){
        .database = {&database_ops, .page_bytes = 4096},
        .machine = machine,
        .device = {.crash = crash_database, .restart = restart_database, .free = free_database},
        .committed = set_copy(NULL),
    };
    list_append(&machine->devices, &database->device.link);
    return database;
}

size_t memory_database_rows(const struct memory_database *database)
{
    return database->committed->count;
}

void memory_database_assign(struct memory_database *database, const struct memory_database *source)
{
    set_assign(&database->committed, source ? set_share(source->committed) : set_copy(NULL));
}

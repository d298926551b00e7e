#include "quorum/witness_state.h"

#include <search.h>
#include <sodium.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/superblock.h"

#define IDENTITY_NAME "identity"
#define REGISTER_NAME_SIZE (2 * sizeof(struct id) + 1)
#define PROBE_TIMEOUT_MS 5000

static const struct superblock_format identity_format = {{'R', 'F', 'S', 'W', 'I', 'T', 'I', 'D'},
                                                         1};
static const struct superblock_format register_format = {{'R', 'F', 'S', 'W', 'I', 'T', 'R', 'G'},
                                                         1};

struct value {
    struct ticket ticket;
    struct members members;
};

/* One directory's register. */
struct cell {
    struct id directory; /* first, so that an identity serves as the key of a search */
    struct witness_state *state;
    struct value value; /* durable */
    struct list calls;  /* while there are any, the first one's swap is being saved */

    struct job save;
    struct value next;
    int save_result;
    bool untouched; /* the save failed, but certainly left nothing behind */
    struct error save_error;
};

struct witness_state {
    struct witness_state_config config;
    struct id identity;
    void *cells; /* a search tree */
    unsigned count;
    bool failed, refusing;

    struct job probe; /* writes the identity again, to learn whether the disk still takes writes */
    uint64_t probe_began_ms;
    bool probing, hung;
    int probe_result;
    struct error probe_error;
};

static int by_directory(const void *left, const void *right)
{
    return id_compare(*(const struct id *)left, *(const struct id *)right);
}

static struct cell *add_cell(struct witness_state *state, struct id directory)
{
    struct cell *cell = xzalloc(sizeof(*cell));
    cell->directory = directory;
    cell->state = state;
    cell->value.ticket.witness = state->identity;
    list_init(&cell->calls);
    void *node = tsearch(cell, &state->cells, by_directory);
    ASSERT(node != NULL);
    state->count++;
    return cell;
}

static int update_file(struct disk *disk, const char *name, const struct superblock_format *format,
                       struct bytes value, struct error *error)
{
    struct superblock *file;
    struct buffer old = {0};
    int result = superblock_open(disk, name, format, &file, &old, error);
    buffer_free(&old);
    if (result < 0)
        return result;
    result = superblock_save(file, value, error);
    superblock_close(file);
    return result;
}

static void save_work(struct job *job)
{
    struct cell *cell = container_of(job, struct cell, save);
    struct disk *disk = cell->state->config.disk;
    char name[REGISTER_NAME_SIZE];
    sodium_bin2hex(name, sizeof(name), cell->directory.bytes, sizeof(cell->directory.bytes));
    struct buffer value = {0};
    put_id(&value, cell->directory);
    put_ticket(&value, cell->next.ticket);
    put_members(&value, &cell->next.members);

    bool first = cell->value.ticket.generation == 0;
    struct bytes bytes = buffer_bytes(&value);
    cell->save_result =
        first ? superblock_create(disk, name, &register_format, bytes, &cell->save_error)
              : update_file(disk, name, &register_format, bytes, &cell->save_error);
    cell->untouched = first && cell->save_result == -ENOSPC &&
                      superblock_read(disk, name, &register_format, &value, NULL) == -ENOENT;
    buffer_free(&value);
}

static struct witness_call *first_call(struct cell *cell)
{
    return container_of(cell->calls.next, struct witness_call, link);
}

/* Answers with the value as it is, as for a swap that lost. */
static void reply_with(struct witness_call *call, const struct value *value)
{
    call->reply = (struct witness_reply){call->request.serial, value->ticket, value->members};
}

static void note_refusal(struct witness_state *state, const char *reason)
{
    if (!state->refusing)
        log_error("cannot take on a new directory: %s", reason);
    state->refusing = true;
}

/* Moves calls to `finished` until one needs a save, and starts that. */
static void run_calls(struct cell *cell, struct list *finished)
{
    struct witness_state *state = cell->state;
    while (!list_empty(&cell->calls)) {
        struct witness_call *call = first_call(cell);
        cell->next = cell->value;
        if (!state->failed && witness_execute(&cell->next.ticket, &cell->next.members,
                                              &call->request, &call->reply)) {
            state->config.host->run(state->config.host, &cell->save);
            return;
        }
        list_append(finished, list_shift(&cell->calls));
    }
}

static void complete(struct witness_state *state, struct list *finished)
{
    while (!list_empty(finished)) {
        struct witness_call *call = container_of(list_shift(finished), struct witness_call, link);
        call->done(call, state->failed ? -EIO : 0);
    }
}

static void fail(struct witness_state *state, const struct error *error)
{
    if (state->failed)
        return;
    state->failed = true;
    state->config.failed(state->config.context, error);
}

static void save_done(struct job *job)
{
    struct cell *cell = container_of(job, struct cell, save);
    struct witness_state *state = cell->state;
    if (cell->save_result == 0) {
        state->refusing &= cell->value.ticket.generation > 0;
        cell->value = cell->next;
    } else if (cell->untouched) {
        note_refusal(state, cell->save_error.text);
    } else {
        fail(state, &cell->save_error);
    }

    struct list finished;
    list_init(&finished);
    reply_with(first_call(cell), &cell->value);
    list_append(&finished, list_shift(&cell->calls));
    run_calls(cell, &finished);
    complete(state, &finished);
}

static struct bytes identity_bytes(const struct witness_state *state)
{
    return (struct bytes){state->identity.bytes, sizeof(state->identity.bytes)};
}

static void probe_work(struct job *job)
{
    struct witness_state *state = container_of(job, struct witness_state, probe);
    state->probe_result = update_file(state->config.disk, IDENTITY_NAME, &identity_format,
                                      identity_bytes(state), &state->probe_error);
}

static void probe_done(struct job *job)
{
    struct witness_state *state = container_of(job, struct witness_state, probe);
    if (state->probe_result < 0)
        fail(state, &state->probe_error);
    else if (state->hung)
        log_info("the disk answers again");
    state->probing = state->hung = false;
}

static void watch_disk(struct witness_state *state)
{
    uint64_t now_ms = host_now_ms(state->config.host), age_ms = now_ms - state->probe_began_ms;
    if (state->probing && !state->hung && age_ms >= PROBE_TIMEOUT_MS) {
        log_error("answering nobody: a write to the disk has not finished in %d s",
                  PROBE_TIMEOUT_MS / 1000);
        state->hung = true;
    } else if (!state->probing && !state->failed && age_ms >= WITNESS_PROBE_INTERVAL_MS) {
        state->probing = true;
        state->probe_began_ms = now_ms;
        state->config.host->run(state->config.host, &state->probe);
    }
}

void witness_state_call(struct witness_state *state, struct witness_call *call)
{
    watch_disk(state);
    if (state->hung) {
        call->done(call, -ETIMEDOUT);
        return;
    }

    struct cell **found = tfind(&call->request.directory, &state->cells, by_directory);
    struct cell *cell = found != NULL ? *found : NULL;
    const struct value unwritten = {.ticket.witness = state->identity};
    if (cell == NULL && call->request.swap &&
        ticket_equal(call->request.expected, unwritten.ticket)) {
        if (state->count < state->config.registers_max)
            cell = add_cell(state, call->request.directory);
        else
            note_refusal(state, "this witness has as many as it can hold");
    }

    if (cell == NULL) {
        reply_with(call, &unwritten);
        call->done(call, state->failed ? -EIO : 0);
        return;
    }
    bool saving = !list_empty(&cell->calls);
    list_append(&cell->calls, &call->link);
    if (saving)
        return;
    struct list finished;
    list_init(&finished);
    cell->save = (struct job){.work = save_work, .done = save_done};
    run_calls(cell, &finished);
    complete(state, &finished);
}

/* Opens it for writing, which repairs it and makes what was read durable. */
static int load_file(struct disk *disk, const char *name, const struct superblock_format *format,
                     struct buffer *value, struct error *error)
{
    struct superblock *file;
    int result = superblock_open(disk, name, format, &file, value, error);
    if (result == 0)
        superblock_close(file);
    return result;
}

struct loading {
    struct witness_state *state;
    struct error *error;
};

static int load_register(void *context, const char *name)
{
    struct loading *loading = context;
    struct witness_state *state = loading->state;
    struct id directory;
    if (strlen(name) != REGISTER_NAME_SIZE - 1 ||
        strspn(name, "0123456789abcdef") != REGISTER_NAME_SIZE - 1)
        return 0;
    sodium_hex2bin(directory.bytes, sizeof(directory.bytes), name, strlen(name), NULL, NULL, NULL);
    if (!id_is_set(state->identity))
        return error_set(loading->error, -EBADMSG, "the file " IDENTITY_NAME " is missing");

    struct buffer bytes = {0};
    int result = load_file(state->config.disk, name, &register_format, &bytes, loading->error);
    struct reader reader = reader_of(buffer_bytes(&bytes));
    bool in_place = id_equal(get_id(&reader), directory);
    struct value value;
    value.ticket = get_ticket(&reader);
    value.members = get_members(&reader);
    buffer_free(&bytes);
    if (result < 0)
        return result;
    if (!reader_done(&reader) || !in_place || !id_equal(value.ticket.witness, state->identity))
        return error_set(loading->error, -EBADMSG, "the register %s does not belong here", name);
    add_cell(state, directory)->value = value;
    return 0;
}

static int load(struct witness_state *state, struct error *error)
{
    struct disk *disk = state->config.disk;
    struct buffer bytes = {0};
    int result = load_file(disk, IDENTITY_NAME, &identity_format, &bytes, error);
    struct reader reader = reader_of(buffer_bytes(&bytes));
    state->identity = get_id(&reader);
    buffer_free(&bytes);
    if (result < 0 && result != -ENOENT)
        return result;

    struct error cause = {"cannot list the folder"};
    result = disk->ops->list(disk, load_register, &(struct loading){state, &cause});
    if (result < 0)
        return error_set(error, result, "%s", cause.text);
    if (id_is_set(state->identity))
        return 0;
    state->identity = host_new_id(state->config.host);
    return superblock_create(disk, IDENTITY_NAME, &identity_format, identity_bytes(state), error);
}

int witness_state_open(const struct witness_state_config *config, struct witness_state **state,
                       struct error *error)
{
    struct witness_state *self = xzalloc(sizeof(*self));
    self->config = *config;
    self->probe = (struct job){.work = probe_work, .done = probe_done};
    self->probe_began_ms = host_now_ms(config->host);
    int result = load(self, error);
    if (result < 0)
        witness_state_close(self);
    else
        *state = self;
    return result;
}

void witness_state_close(struct witness_state *state)
{
    if (state == NULL)
        return;
    tdestroy(state->cells, free);
    free(state);
}

unsigned witness_state_registers(const struct witness_state *state)
{
    return state->count;
}

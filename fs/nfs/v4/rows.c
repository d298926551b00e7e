#include "fs/nfs/v4/rows.h"

#include "fs/nfs/rpc/call.h"

#define VERSION 1

/* The second byte of a key, before the client's id. Holders come first. */
enum {
    KIND_HOLDER = 'c',
    KIND_ANSWERS = 'r',
    KIND_STATE = 's',
};

struct note {
    struct buffer key, value;
};

static struct note note_begin(uint8_t kind, const struct holder *holder)
{
    struct note note = {0};
    put_u8(&note.key, NFS4_NOTE_PREFIX);
    put_u8(&note.key, kind);
    put_u64(&note.key, holder->record.client.id);
    put_u8(&note.value, VERSION);
    return note;
}

static void note_end(struct buffer *notes, struct note *note, bool present)
{
    put_bytes(notes, buffer_bytes(&note->key));
    put_bytes(notes, present ? buffer_bytes(&note->value) : (struct bytes){0});
    buffer_free(&note->key);
    buffer_free(&note->value);
}

/* No note has this key. */
void rows_put_urgency(struct buffer *notes)
{
    put_bytes(notes, (struct bytes){(const uint8_t[]){NFS4_NOTE_PREFIX}, 1});
    put_bytes(notes, (struct bytes){0});
}

void rows_put_holder(struct buffer *notes, const struct holder *holder, bool present)
{
    const struct client_identity *client = &holder->record.client;
    struct note note = note_begin(KIND_HOLDER, holder);
    put_u64(&note.value, client->verifier);
    put_id(&note.value, client->owner);
    put_u32(&note.value, client->principal);
    put_u32(&note.value, client->lease_ms);
    put_text(&note.value, client->address);
    put_text(&note.value, client->name);
    put_text(&note.value, client->server);
    for (size_t i = 0; i < holder->record.session_count; i++) {
        const struct session_identity *session = &holder->record.sessions[i];
        put_id(&note.value, session->id);
        put_u32(&note.value, session->limits.request_size);
        put_u32(&note.value, session->limits.reply_size);
        put_u32(&note.value, session->limits.cached_size);
        put_u32(&note.value, session->limits.operations);
        put_u32(&note.value, session->limits.slots);
    }
    note_end(notes, &note, present);
}

static bool load_holder(struct v4_export *export, uint64_t id, struct reader *value)
{
    struct client_record record = {.client.id = id};
    record.client.verifier = get_u64(value);
    record.client.owner = get_id(value);
    record.client.principal = get_u32(value);
    record.client.lease_ms = get_u32(value);
    get_text(value, record.client.address, sizeof(record.client.address));
    get_text(value, record.client.name, sizeof(record.client.name));
    get_text(value, record.client.server, sizeof(record.client.server));
    while (!value->failed && value->left > 0 && record.session_count < SESSIONS_PER_CLIENT_MAX) {
        struct session_identity *session = &record.sessions[record.session_count++];
        session->id = get_id(value);
        session->limits.request_size = get_choice(value, 1, RECORD_MAX);
        session->limits.reply_size = get_choice(value, 1, RECORD_MAX);
        session->limits.cached_size = get_choice(value, 0, CACHED_REPLY_MAX);
        session->limits.operations = get_choice(value, 1, OPERATIONS_MAX);
        session->limits.slots = get_choice(value, 1, SLOTS_MAX);
    }
    if (!reader_done(value) || record.client.address[0] == '\0' || holder_find(export, id) != NULL)
        return false;
    holder_new(export, &record.client)->record = record;
    return true;
}

void rows_put_state(struct buffer *notes, const struct state *state, bool present)
{
    struct note note = note_begin(KIND_STATE, state->holder);
    put_u64(&note.key, state->number);
    put_u32(&note.value, state->sequence);
    put_u64(&note.value, state->file);
    put_u64(&note.value, state->open);
    put_u32(&note.value, state->access);
    put_u32(&note.value, state->deny);
    put_bytes(&note.value, (struct bytes){state->owner, state->owner_size});
    note_end(notes, &note, present);
}

static bool load_state(struct holder *holder, struct reader *key, struct reader *value)
{
    uint64_t number = get_u64(key);
    uint32_t sequence = get_u32(value);
    file_id file = get_u64(value);
    uint64_t open = get_u64(value);
    uint32_t access = get_choice(value, 0, SHARE_BOTH), deny = get_choice(value, 0, SHARE_BOTH);
    struct bytes owner = get_bytes(value);
    if (!reader_done(value) || owner.size > NFS4_OPAQUE_MAX || number == 0 ||
        state_find(holder->export, number) != NULL)
        return false;
    struct state *state = state_new(holder, number, file, owner);
    state->sequence = sequence;
    state->open = open;
    state->access = access;
    state->deny = deny;
    return true;
}

void rows_put_answers(struct buffer *notes, const struct holder *holder,
                      const struct slot_answers *answers, bool present)
{
    struct note note = note_begin(KIND_ANSWERS, holder);
    put_id(&note.key, answers->session);
    put_u32(&note.key, answers->slot);
    put_id(&note.value, answers->call);
    const struct state_answer *each = (const struct state_answer *)answers->answers.data;
    for (size_t i = 0; i < answers->answers.size / sizeof(*each); i++) {
        put_u32(&note.value, each[i].index);
        put_u32(&note.value, each[i].sequence);
        put_u64(&note.value, each[i].number);
        put_u64(&note.value, each[i].file);
        put_u8(&note.value, each[i].created);
    }
    note_end(notes, &note, present);
}

static bool load_answers(struct holder *holder, struct reader *key, struct reader *value)
{
    struct id session = get_id(key);
    struct slot_answers *answers = answers_of(holder, session, get_choice(key, 0, SLOTS_MAX - 1));
    answers->call = get_id(value);
    while (!value->failed && value->left > 0) {
        struct state_answer answer = {.index = get_choice(value, 0, OPERATIONS_MAX - 1)};
        answer.sequence = get_u32(value);
        answer.number = get_u64(value);
        answer.file = get_u64(value);
        answer.created = get_u8(value);
        put_raw(&answers->answers, &answer, sizeof(answer));
    }
    return reader_done(value);
}

bool rows_load(struct v4_export *export, struct bytes key_bytes, struct bytes value_bytes)
{
    struct reader key = reader_of(key_bytes), value = reader_of(value_bytes);
    get_u8(&key);
    uint8_t kind = get_u8(&key);
    uint64_t client = get_u64(&key);
    if (key.failed || get_u8(&value) != VERSION)
        return false;
    if (kind == KIND_HOLDER)
        return reader_done(&key) && load_holder(export, client, &value);
    if (kind != KIND_STATE && kind != KIND_ANSWERS)
        return false;
    struct holder *holder = holder_find(export, client);
    if (holder == NULL) {
        holder = holder_new(export, &(struct client_identity){.id = client});
        holder->gone = holder->dismissed = true;
    }
    return (kind == KIND_STATE ? load_state : load_answers)(holder, &key, &value) &&
           reader_done(&key);
}

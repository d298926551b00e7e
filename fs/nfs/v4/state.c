#include "fs/nfs/v4/state.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/hash128.h"

void state_tables_init(struct v4_export *export)
{
    for (size_t i = 0; i < STATE_BUCKETS; i++) {
        list_init(&export->holders[i]);
        list_init(&export->by_number[i]);
        list_init(&export->by_file[i]);
    }
}

/* Holders */

static struct list *holders_like(struct v4_export *export, uint64_t client)
{
    return &export->holders[(client >> 1) % STATE_BUCKETS];
}

struct holder *holder_new(struct v4_export *export, const struct client_identity *client)
{
    struct holder *holder = xzalloc(sizeof(*holder));
    holder->record.client = *client;
    holder->export = export;
    list_init(&holder->states);
    list_init(&holder->answers);
    list_init(&holder->arriving);
    list_init(&holder->waiting);
    list_append(holders_like(export, client->id), &holder->link);
    export->holder_count++;
    return holder;
}

struct holder *holder_find(struct v4_export *export, uint64_t client)
{
    list_each (link, holders_like(export, client)) {
        struct holder *holder = container_of(link, struct holder, link);
        if (holder->record.client.id == client)
            return holder;
    }
    return NULL;
}

void holder_free(struct holder *holder)
{
    list_each (link, &holder->states)
        state_free(container_of(link, struct state, in_holder));
    list_each (link, &holder->answers)
        answers_free(container_of(link, struct slot_answers, link));
    list_remove(&holder->link);
    holder->export->holder_count--;
    buffer_free(&holder->notes);
    free(holder);
}

bool holder_has_session(const struct holder *holder, struct id session)
{
    for (size_t i = 0; i < holder->record.session_count; i++) {
        if (id_equal(holder->record.sessions[i].id, session))
            return true;
    }
    return false;
}

struct slot_answers *answers_of(struct holder *holder, struct id session, uint32_t slot)
{
    list_each (link, &holder->answers) {
        struct slot_answers *answers = container_of(link, struct slot_answers, link);
        if (answers->slot == slot && id_equal(answers->session, session))
            return answers;
    }
    struct slot_answers *answers = xmalloc(sizeof(*answers));
    *answers = (struct slot_answers){.session = session, .slot = slot};
    list_append(&holder->answers, &answers->link);
    return answers;
}

void answers_free(struct slot_answers *answers)
{
    list_remove(&answers->link);
    buffer_free(&answers->answers);
    free(answers);
}

/* States */

static struct list *states_like(struct v4_export *export, file_id file)
{
    return &export->by_file[file % STATE_BUCKETS];
}

static struct state *state_on_file(struct list *link)
{
    return container_of(link, struct state, by_file);
}

struct state *state_new(struct holder *holder, uint64_t number, file_id file, struct bytes owner)
{
    struct v4_export *export = holder->export;
    struct state *state = xmalloc(sizeof(*state) + owner.size);
    *state =
        (struct state){.number = number, .holder = holder, .file = file, .owner_size = owner.size};
    memcpy(state->owner, owner.data, owner.size);
    list_append(&holder->states, &state->in_holder);
    list_append(&export->by_number[number % STATE_BUCKETS], &state->by_number);
    list_append(states_like(export, file), &state->by_file);
    holder->state_count++;
    export->state_count++;
    return state;
}

void state_free(struct state *state)
{
    list_remove(&state->in_holder);
    list_remove(&state->by_number);
    list_remove(&state->by_file);
    state->holder->state_count--;
    state->holder->export->state_count--;
    free(state);
}

struct state *state_find(struct v4_export *export, uint64_t number)
{
    list_each (link, &export->by_number[number % STATE_BUCKETS]) {
        struct state *state = container_of(link, struct state, by_number);
        if (state->number == number)
            return state;
    }
    return NULL;
}

struct state *state_of_owner(struct holder *holder, file_id file, struct bytes owner)
{
    list_each (link, states_like(holder->export, file)) {
        struct state *state = state_on_file(link);
        if (state->holder == holder && state->file == file && state->open == 0 &&
            bytes_compare((struct bytes){state->owner, state->owner_size}, owner) == 0)
            return state;
    }
    return NULL;
}

struct state *state_next_lock(const struct state *open, const struct state *after)
{
    struct list *head = states_like(open->holder->export, open->file);
    for (struct list *link = after != NULL ? after->by_file.next : head->next; link != head;
         link = link->next) {
        struct state *state = state_on_file(link);
        if (state->open == open->number && state->holder == open->holder)
            return state;
    }
    return NULL;
}

uint32_t state_next_sequence(const struct state *state)
{
    return state->sequence == UINT32_MAX ? 1 : state->sequence + 1;
}

bool states_have_open(struct v4_export *export, file_id file)
{
    list_each (link, states_like(export, file)) {
        if (state_on_file(link)->file == file)
            return true;
    }
    return false;
}

bool states_conflict(struct v4_export *export, file_id file, uint32_t access, uint32_t deny,
                     const struct state *except)
{
    list_each (link, states_like(export, file)) {
        const struct state *state = state_on_file(link);
        if (state->file == file && state != except && !state->holder->gone &&
            ((state->deny & access) || (state->access & deny)))
            return true;
    }
    return false;
}

bool states_protect(const struct holder *asker, file_id file)
{
    list_each (link, states_like(asker->export, file)) {
        const struct state *state = state_on_file(link);
        if (state->file == file && (state->deny & SHARE_WRITE) && state->holder != asker &&
            !state->holder->gone)
            return true;
    }
    return false;
}

struct lock_owner holder_lock_owner(const struct holder *holder, uint64_t number, struct bytes name)
{
    const struct client_identity *client = &holder->record.client;
    struct lock_owner owner = {0};
    text_copy(owner.address, sizeof(owner.address), client->address);
    text_copy(owner.client, sizeof(owner.client), client->name);
    /* Every release must compute this alike. */
    uint64_t hash = load_be64(hash128(name.data, name.size).bytes) ^ client->id;
    snprintf(owner.server, sizeof(owner.server), LOCK_NFS4_PREFIX "%016" PRIx64 ":%016" PRIx64,
             number, hash);
    return owner;
}

struct lock_owner state_lock_owner(const struct state *state)
{
    return holder_lock_owner(state->holder, state->number,
                             (struct bytes){state->owner, state->owner_size});
}

struct state *state_of_lock(struct v4_export *export, const struct lock *lock)
{
    if (!lock_is_nfs4(lock))
        return NULL;
    return state_find(export, strtoull(lock->owner.server + strlen(LOCK_NFS4_PREFIX), NULL, 16));
}

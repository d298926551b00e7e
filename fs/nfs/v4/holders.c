#include "fs/nfs/v4/holders.h"

#include <stdlib.h>

#include "fs/nfs/v4/registry.h"
#include "fs/nfs/v4/rows.h"
#include "fs/sharing.h"

#define RETRY_MS 1000
#define PURGE_BATCH 256
/* A file must be opened to be read, emptied or given to a guest, so that works on a full datastore
 * too, for as many stateids and clients as its reserve can easily bear. */
#define URGENT_STATES_MAX 2048
#define URGENT_HOLDERS_MAX 256

static struct compound *compound_at(struct list *link)
{
    return container_of(link, struct compound, link);
}

static void tend_soon(struct holder *holder)
{
    loop_defer(holder->export->export->loop, &holder->tend);
}

static void retry_later(struct holder *holder)
{
    loop_timer_start(holder->export->export->loop, &holder->retry, RETRY_MS);
}

static struct fs *fs_of(const struct holder *holder)
{
    return holder->export->export->fs;
}

static void begin_notes(const struct holder *holder, struct buffer *notes)
{
    notes->size = 0;
    if (holder->export->state_count <= URGENT_STATES_MAX &&
        holder->export->holder_count <= URGENT_HOLDERS_MAX)
        rows_put_urgency(notes);
}

static void submit_notes(struct holder *holder, void (*done)(struct fs_request *request))
{
    holder->busy = true;
    holder->request = (struct fs_request){.op = FS_SET_NOTES,
                                          .caller.permitted = true,
                                          .data = buffer_bytes(&holder->notes),
                                          .done = done};
    fs_of(holder)->submit(fs_of(holder), &holder->request);
}

/* The end of one of its requests. True if that has succeeded. */
static bool settle(struct holder *holder, int result)
{
    holder->busy = false;
    if (result != 0)
        retry_later(holder);
    tend_soon(holder);
    return result == 0;
}

/* Its row */

static void on_saved(struct fs_request *request)
{
    struct holder *holder = container_of(request, struct holder, request);
    holder->stale |= !settle(holder, request->result);
    holder->unsaved = holder->stale;
}

static void save(struct holder *holder)
{
    holder->stale = false;
    begin_notes(holder, &holder->notes);
    rows_put_holder(&holder->notes, holder, true);
    list_each (link, &holder->answers) {
        struct slot_answers *answers = container_of(link, struct slot_answers, link);
        if (holder_has_session(holder, answers->session))
            continue;
        rows_put_answers(&holder->notes, holder, answers, false);
        answers_free(answers);
    }
    submit_notes(holder, on_saved);
}

static void drop_session(struct holder *holder, size_t index)
{
    struct client_record *record = &holder->record;
    memmove(record->sessions + index, record->sessions + index + 1,
            (--record->session_count - index) * sizeof(record->sessions[0]));
    holder->stale = true;
}

static void add_session(struct holder *holder, const struct session_identity *session)
{
    if (holder->record.session_count == SESSIONS_PER_CLIENT_MAX)
        drop_session(holder, 0);
    holder->record.sessions[holder->record.session_count++] = *session;
    holder->stale = holder->unsaved = true;
}

/* Removing a client that is gone */

static void on_erased(struct fs_request *request)
{
    struct holder *holder = container_of(request, struct holder, request);
    holder->erased = settle(holder, request->result);
}

static void erase(struct holder *holder)
{
    holder->notes.size = 0;
    rows_put_holder(&holder->notes, holder, false);
    submit_notes(holder, on_erased);
}

bool holders_disown(struct v4_export *export, const struct lock *lock)
{
    const struct state *state = state_of_lock(export, lock);
    return lock_is_nfs4(lock) && (state == NULL || state->holder->erased);
}

static bool is_disowned(struct lock_request *request, const struct lock *lock)
{
    return holders_disown(container_of(request, struct holder, release)->export, lock);
}

static void on_unlocked(struct lock_request *request)
{
    struct holder *holder = container_of(request, struct holder, release);
    holder->unlocked = settle(holder, request->result);
}

static bool has_locks(const struct holder *holder)
{
    list_each (link, &holder->states) {
        if (container_of(link, struct state, in_holder)->open != 0)
            return true;
    }
    return false;
}

static void unlock(struct holder *holder)
{
    holder->busy = true;
    holder->release =
        (struct lock_request){.op = LOCK_OP_RELEASE, .each = is_disowned, .done = on_unlocked};
    lock_submit(holder->export->export->locks, &holder->release);
}

/* Rows that stay behind have no holder, so the next primary removes them. */
static void on_purged(struct fs_request *request)
{
    settle(container_of(request, struct holder, request), 0);
}

static void purge(struct holder *holder)
{
    holder->notes.size = 0;
    for (int i = 0; i < PURGE_BATCH && !list_empty(&holder->states); i++) {
        struct state *state = container_of(list_shift(&holder->states), struct state, in_holder);
        rows_put_state(&holder->notes, state, false);
        holders_drop_state(state);
    }
    list_each (link, &holder->answers) {
        struct slot_answers *answers = container_of(link, struct slot_answers, link);
        rows_put_answers(&holder->notes, holder, answers, false);
        answers_free(answers);
    }
    submit_notes(holder, on_purged);
}

static void forget(struct holder *holder)
{
    loop_undefer(holder->export->export->loop, &holder->tend);
    loop_timer_stop(holder->export->export->loop, &holder->retry);
    holder_free(holder);
}

static void tend_gone(struct holder *holder)
{
    if (!holder->erased)
        erase(holder);
    else if (holder->has_runner)
        return;
    else if (!holder->unlocked && has_locks(holder))
        unlock(holder);
    else if (!list_empty(&holder->states) || !list_empty(&holder->answers))
        purge(holder);
    else if (holder->dismissed && holder->visitor_count == 0)
        forget(holder);
}

/* Calls */

static nfs4_status go_on(struct compound *compound)
{
    return compound->holder->gone ? NFS4ERR_DEADSESSION : compound->next(compound);
}

static nfs4_status run_turn(struct compound *compound)
{
    compound->holder->has_runner = compound->has_turn = true;
    return go_on(compound);
}

/* A client whose row a full disk has no room for can still read and delete. */
static bool may_proceed(const struct holder *holder)
{
    return holder->gone || !holder->unsaved || holder->retry.due_us != 0;
}

static void on_tend(struct task *task)
{
    struct holder *holder = container_of(task, struct holder, tend);
    while (!list_empty(&holder->arriving) && may_proceed(holder))
        compound_resume(compound_at(list_shift(&holder->arriving)), go_on);
    while (!list_empty(&holder->waiting) && !holder->has_runner)
        compound_resume(compound_at(list_shift(&holder->waiting)), run_turn);
    if (holder->busy || holder->retry.due_us != 0)
        return;
    if (holder->gone)
        tend_gone(holder);
    else if (holder->stale)
        save(holder);
}

static void on_retry(struct timer *timer)
{
    tend_soon(container_of(timer, struct holder, retry));
}

void holders_prepare(struct holder *holder)
{
    holder->tend.run = on_tend;
    holder->retry.fire = on_retry;
    if (holder->gone)
        tend_soon(holder);
}

/* The deletion of its row goes ahead of whatever another client is now granted. */
void holders_evict(struct holder *holder)
{
    if (holder->gone)
        return;
    holder->gone = true;
    holder->veto = -EKEYREVOKED;
    if (!holder->busy)
        erase(holder);
}

static nfs4_status refuse_unreadable(struct compound *compound)
{
    (void)compound;
    return NFS4ERR_SERVERFAULT;
}

void holders_enter(struct compound *compound)
{
    struct v4_export *export = compound->export->v4;
    const struct nfs4_session *session = compound->session;
    if (!export->loaded) {
        list_append(&export->arriving, &compound->link);
        return;
    }
    if (export->unreadable) {
        /* The call leaves at once, so no later operation finds itself here with no holder. */
        compound_resume(compound, refuse_unreadable);
        return;
    }
    struct holder *holder = holder_find(export, session->client->identity.id);
    if (holder == NULL) {
        holder = holder_new(export, &session->client->identity);
        holders_prepare(holder);
    }
    compound->holder = holder;
    compound->blank.veto = &holder->veto;
    holder->visitor_count++;
    if (!holder->gone && !holder_has_session(holder, session->identity.id))
        add_session(holder, &session->identity);
    if (holder->stale)
        tend_soon(holder);
    if (may_proceed(holder))
        compound_resume(compound, go_on);
    else
        list_append(&holder->arriving, &compound->link);
}

void holders_leave(struct compound *compound)
{
    struct holder *holder = compound->holder;
    if (holder == NULL)
        return;
    holders_end_turn(compound);
    compound->has_state = holder->state_count > 0;
    compound->holder = NULL;
    compound->blank.veto = NULL;
    holder->visitor_count--;
    if (holder->gone)
        tend_soon(holder);
}

nfs4_status holders_take_turn(struct compound *compound, nfs4_step *step)
{
    struct holder *holder = compound->holder;
    if (holder == NULL)
        return NFS4ERR_BAD_STATEID; /* the pseudo root has no states */
    compound->next = step;
    if (!holder->has_runner && list_empty(&holder->waiting))
        return run_turn(compound);
    list_append(&holder->waiting, &compound->link);
    return NFS4_PENDING;
}

void holders_end_turn(struct compound *compound)
{
    if (!compound->has_turn)
        return;
    compound->holder->has_runner = compound->has_turn = false;
    tend_soon(compound->holder);
}

void holders_abandon(struct holder *holder)
{
    ASSERT(!holder->busy && !holder->has_runner);
    list_splice(&holder->waiting, &holder->arriving);
    while (!list_empty(&holder->waiting))
        compound_abandon(compound_at(list_shift(&holder->waiting)));
    ASSERT(holder->visitor_count == 0);
    forget(holder);
}

/* Word from the registry */

struct dismissal {
    struct task task;
    struct nfs_export *export;
    uint64_t client;
    struct id session;
};

static void run_dismissal(struct task *task)
{
    struct dismissal dismissal = *container_of(task, struct dismissal, task);
    struct v4_export *export = dismissal.export->v4;
    if (!export->loaded && !dismissal.export->stopping) {
        list_append(&export->postponed, &task->link);
        return;
    }
    free(container_of(task, struct dismissal, task));
    struct holder *holder = holder_find(export, dismissal.client);
    if (holder == NULL || dismissal.export->stopping)
        return;
    for (size_t i = 0; i < holder->record.session_count; i++) {
        if (id_equal(holder->record.sessions[i].id, dismissal.session))
            drop_session(holder, i);
    }
    if (!id_is_set(dismissal.session)) {
        holder->dismissed = true;
        holders_evict(holder);
    }
    tend_soon(holder);
}

void holders_dismiss(struct nfs_export *export, uint64_t client, struct id session)
{
    struct dismissal *dismissal = xmalloc(sizeof(*dismissal));
    *dismissal = (struct dismissal){{.run = run_dismissal}, export, client, session};
    export_post(export, &dismissal->task);
}

/* Changing states */

static struct slot_answers *answers_for(struct compound *compound)
{
    return answers_of(compound->holder, compound->session->identity.id, compound->slot_number);
}

const struct state_answer *holders_recall(struct compound *compound)
{
    const struct slot_answers *answers = answers_for(compound);
    const struct state_answer *each = (const struct state_answer *)answers->answers.data;
    for (size_t i = 0; i < answers->answers.size / sizeof(*each); i++) {
        if (each[i].index == compound->index && id_equal(answers->call, compound->id))
            return &each[i];
    }
    return NULL;
}

struct state *holders_new_state(struct compound *compound, struct bytes owner)
{
    struct holder *holder = compound->holder;
    if (holder->state_count >= STATES_PER_CLIENT_MAX || holder->export->state_count >= STATES_MAX)
        return NULL;
    uint64_t number;
    do {
        number = load_be64(host_new_id(loop_host(compound->export->loop)).bytes);
    } while (number == 0 || number == UINT64_MAX || state_find(holder->export, number) != NULL);
    return state_new(holder, number, compound->current.id, owner);
}

struct stateid holders_stateid(const struct compound *compound, uint64_t number, uint32_t sequence)
{
    return (struct stateid){sequence, load_be32(compound->export->id.bytes), number};
}

struct buffer *holders_begin_change(struct compound *compound, const struct state *state)
{
    ASSERT(compound->has_turn);
    struct slot_answers *answers = answers_for(compound);
    if (!id_equal(answers->call, compound->id))
        answers->answers.size = 0;
    answers->call = compound->id;
    struct state_answer answer = {(uint32_t)compound->index, state->sequence, state->number,
                                  state->file, compound->progress.created};
    put_raw(&answers->answers, &answer, sizeof(answer));

    struct buffer *notes = &compound->scratch;
    begin_notes(compound->holder, notes);
    if (compound->holder->unsaved && !compound->holder->gone)
        rows_put_holder(notes, compound->holder, true);
    rows_put_answers(notes, compound->holder, answers, true);
    return notes;
}

struct buffer *holders_begin_update(struct compound *compound, struct state *state)
{
    uint32_t sequence = state->sequence;
    state->sequence = state_next_sequence(state);
    struct buffer *notes = holders_begin_change(compound, state);
    rows_put_state(notes, state, true);
    state->sequence = sequence;
    return notes;
}

nfs4_status holders_store(struct compound *compound, nfs4_step *next)
{
    struct fs_request *request = nfs4_request(compound, FS_SET_NOTES);
    request->file = 0;
    /* A removal that was planned before the file was held has not spared it. */
    if (opcode_of(compound) == OP_OPEN && !file_is_in_snapshot(compound->current.id))
        request->source = compound->current.id;
    request->data = buffer_bytes(&compound->scratch);
    return nfs4_try(compound, next);
}

void holders_retract(struct compound *compound)
{
    struct slot_answers *answers = answers_for(compound);
    if (holders_recall(compound) != NULL)
        answers->answers.size -= sizeof(struct state_answer);
}

nfs4_status holders_fail(struct compound *compound, int result)
{
    holders_retract(compound);
    return nfs4_fail(compound, result);
}

void holders_drop_state(struct state *state)
{
    struct v4_export *export = state->holder->export;
    file_id file = state->file;
    state_free(state);
    if (!states_have_open(export, file))
        export->export->fs->released(export->export->fs);
}

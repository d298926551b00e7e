/* Starts and stops a directory's part, and ties it to the registry, the file system and the lock
 * table. */
#include "fs/nfs/v4/v4.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/registry.h"
#include "fs/nfs/v4/rows.h"

static const struct nfs_procedure procedures[] = {[NFS4_COMPOUND] = {.run = compound_arrive}};

const struct nfs_program nfs4_program = {
    .rpc =
        {
            .number = NFS_PROGRAM_NUMBER,
            .version = 4,
            .tcp_only = true,
            .serve = nfs_serve,
            .problem_if_taken = nfs_problem_if_taken,
        },
    .procedures = procedures,
    .procedure_count = ARRAY_SIZE(procedures),
    .route = compound_start,
};

void v4_server_start(struct nfs_server *server)
{
    server->v4 = xmalloc(sizeof(*server->v4));
    registry_init(server->v4, server);
}

void v4_server_stop(struct nfs_server *server)
{
    ASSERT(list_empty(&server->v4->parked));
    registry_clear(server->v4);
}

void v4_server_free(struct nfs_server *server)
{
    free(server->v4);
    server->v4 = NULL;
}

static void each_holder(struct v4_export *export,
                        void (*visit)(struct holder *holder, void *context), void *context)
{
    for (size_t i = 0; i < STATE_BUCKETS; i++) {
        list_each (link, &export->holders[i])
            visit(container_of(link, struct holder, link), context);
    }
}

/* Word to the registry. The export outlasts what is posted to the server's thread. */

struct notice {
    struct task task;
    struct nfs_export *export;
    struct buffer items;
};

struct adoptee {
    struct client_record record;
    bool has_state;
};

static struct notice *notice_new(struct v4_export *export, void (*run)(struct task *task))
{
    struct notice *notice = xmalloc(sizeof(*notice));
    *notice = (struct notice){.task.run = run, .export = export->export};
    return notice;
}

static void notice_free(struct notice *notice)
{
    buffer_free(&notice->items);
    free(notice);
}

static void run_adoption(struct task *task)
{
    struct notice *notice = container_of(task, struct notice, task);
    struct nfs_export *export = notice->export;
    const struct adoptee *each = (const struct adoptee *)notice->items.data;
    for (size_t i = 0; i < notice->items.size / sizeof(*each); i++)
        registry_adopt(export->server->v4, export, &each[i].record, each[i].has_state);
    notice_free(notice);
    export->v4->adopted = true;
    nfs4_wake_parked(export->server->v4);
}

static void run_eviction(struct task *task)
{
    struct notice *notice = container_of(task, struct notice, task);
    struct v4_server *registry = notice->export->server->v4;
    for (struct reader reader = reader_of(buffer_bytes(&notice->items)); reader.left > 0;) {
        struct nfs4_client *client = client_find(registry, get_u64(&reader));
        if (client != NULL)
            client_destroy(registry, client);
    }
    notice_free(notice);
}

/* The file system's questions */

/* Until the rows are read, any file may be open. */
static bool holds(struct fs_observer *observer, file_id file)
{
    struct v4_export *export = container_of(observer, struct v4_export, observer);
    return !export->loaded || states_have_open(export, file);
}

/* The lock table's questions */

struct denial_visit {
    bool (*each)(void *context, const struct lock *lock);
    void *context;
    bool found;
};

static void visit_denials(struct holder *holder, void *context)
{
    struct denial_visit *visit = context;
    list_each (link, &holder->states) {
        const struct state *state = container_of(link, struct state, in_holder);
        if (holder->gone || state->deny == 0 || visit->found)
            continue;
        struct lock lock = {.file = state->file,
                            .last = LOCK_TO_END,
                            .type =
                                state->deny & SHARE_READ ? LOCK_TYPE_EXCLUSIVE : LOCK_TYPE_SHARED,
                            .owner = state_lock_owner(state),
                            .denies_reads = state->deny & SHARE_READ,
                            .denies_writes = state->deny & SHARE_WRITE};
        visit->found = visit->each(visit->context, &lock);
    }
}

static bool find_denial(struct lock_keeper *keeper,
                        bool (*each)(void *context, const struct lock *lock), void *context)
{
    struct denial_visit visit = {each, context, false};
    each_holder(container_of(keeper, struct v4_export, keeper), visit_denials, &visit);
    return visit.found;
}

struct eviction {
    const char *client;
    struct buffer *notes;
    struct notice *notice;
    size_t denial_count;
};

static bool count_denial(void *context, const struct lock *lock)
{
    (void)lock;
    ((struct eviction *)context)->denial_count++;
    return false;
}

static void evict_if_named(struct holder *holder, void *context)
{
    struct eviction *eviction = context;
    const struct client_identity *client = &holder->record.client;
    if (holder->gone || (strcmp(eviction->client, client->address) != 0 &&
                         strcmp(eviction->client, client->name) != 0))
        return;
    visit_denials(holder, &(struct denial_visit){count_denial, eviction, false});
    rows_put_holder(eviction->notes, holder, false);
    put_u64(&eviction->notice->items, client->id);
    holders_evict(holder);
}

static size_t evict(struct lock_keeper *keeper, const char *client, struct buffer *notes)
{
    struct v4_export *export = container_of(keeper, struct v4_export, keeper);
    struct eviction eviction = {client, notes, notice_new(export, run_eviction), 0};
    each_holder(export, evict_if_named, &eviction);
    loop_post(export->export->server->rpc.loop, &eviction.notice->task);
    return eviction.denial_count;
}

/* Loading */

static bool on_note(struct fs_request *request, struct bytes key, struct bytes value)
{
    struct v4_export *export = container_of(request, struct v4_export, request);
    export->unreadable = !rows_load(export, key, value);
    return !export->unreadable;
}

static void offer_holder(struct holder *holder, void *context)
{
    struct notice *notice = context;
    holders_prepare(holder);
    if (!holder->gone)
        put_raw(&notice->items, &(struct adoptee){holder->record, holder->state_count > 0},
                sizeof(struct adoptee));
}

static void run_postponed(struct v4_export *export)
{
    while (!list_empty(&export->postponed)) {
        struct task *task = container_of(list_shift(&export->postponed), struct task, link);
        task->run(task);
    }
}

static bool is_disowned(struct lock_request *request, const struct lock *lock)
{
    return holders_disown(container_of(request, struct v4_export, release), lock);
}

static void on_released(struct lock_request *request)
{
    (void)request;
}

static void on_loaded(struct fs_request *request)
{
    struct v4_export *export = container_of(request, struct v4_export, request);
    struct nfs_export *shared = export->export;
    if (request->result == FS_NOT_SERVING)
        return;
    export->loaded = true;
    export->unreadable |= request->result != 0;
    struct notice *notice = notice_new(export, run_adoption);
    if (export->unreadable)
        log_error("refusing NFS 4: its stored state is damaged or from a newer version");
    each_holder(export, offer_holder, notice);
    loop_post(shared->server->rpc.loop, &notice->task);
    shared->fs->released(shared->fs);
    if (!export->unreadable) {
        export->release =
            (struct lock_request){.op = LOCK_OP_RELEASE, .each = is_disowned, .done = on_released};
        lock_submit(shared->locks, &export->release);
    }
    while (!list_empty(&export->arriving))
        holders_enter(container_of(list_shift(&export->arriving), struct compound, link));
    run_postponed(export);
}

void v4_export_start(struct nfs_export *shared)
{
    struct v4_export *export = shared->v4 = xzalloc(sizeof(*export));
    export->export = shared;
    state_tables_init(export);
    list_init(&export->arriving);
    list_init(&export->postponed);
    list_init(&export->release.link);
    export->observer.holds = holds;
    list_append(shared->fs->observers, &export->observer.link);
    export->keeper = (struct lock_keeper){.find = find_denial, .evict = evict};
    lock_table_set_keeper(shared->locks, &export->keeper);
}

void v4_export_load(struct nfs_export *shared)
{
    static const uint8_t prefix = NFS4_NOTE_PREFIX;
    shared->v4->request = (struct fs_request){.op = FS_NOTES,
                                              .caller.permitted = true,
                                              .data = {&prefix, 1},
                                              .note = on_note,
                                              .done = on_loaded};
    shared->fs->submit(shared->fs, &shared->v4->request);
}

/* Stopping */

static void abandon_holder(struct holder *holder, void *context)
{
    (void)context;
    holders_abandon(holder);
}

static void forget_export(void *context)
{
    struct nfs_export *export = context;
    registry_forget_export(export->server->v4, export->serial);
    nfs4_wake_parked(export->server->v4);
}

void v4_export_stop(struct nfs_export *shared)
{
    struct v4_export *export = shared->v4;
    lock_cancel(shared->locks, &export->release);
    lock_table_set_keeper(shared->locks, NULL);
    list_remove(&export->observer.link);
    run_postponed(export);
    while (!list_empty(&export->arriving))
        compound_abandon(container_of(list_shift(&export->arriving), struct compound, link));
    each_holder(export, abandon_holder, NULL);
    loop_call(shared->server->rpc.loop, forget_export, shared);
    free(export);
    shared->v4 = NULL;
}

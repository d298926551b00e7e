#include "cmd/replicad/peer/listener.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cmd/common/version.h"
#include "cmd/replicad/copies.h"
#include "cmd/replicad/directory.h"
#include "cmd/replicad/peer/heartbeat.h"

#define CALLERS_MAX (4 * NODE_DIRECTORIES_MAX)
#define FAILURES_KEPT 64
#define FAILURE_KEPT_MS 2000

/* An invitation that could not be followed. The inviter hears why when it dials again. */
struct failure {
    char name[DIRECTORY_NAME_SIZE];
    struct error cause;
    uint64_t until_ms;
};

struct peer_listener {
    struct node *node;
    struct loop *loop;
    struct listener *listener;
    struct list callers;
    unsigned caller_count;
    bool full;

    pthread_mutex_t mutex; /* for the failures, which helpers add */
    struct failure failures[FAILURES_KEPT];
};

/* An authenticated channel that no directory has yet. */
struct caller {
    struct peer_listener *peer_listener;
    struct list link;
    struct timer deadline;
    struct visit visit;
    struct job survey;
    struct error no_room; /* empty if there is room for a copy */
};

struct invitation {
    struct peer_listener *peer_listener;
    struct connect_request connect_request;
    struct error missing_disk; /* if set, no copy is made, and a placeholder shows why */
};

/* The entry for the name, or else the oldest. */
static struct failure *failure_for(struct peer_listener *peer_listener, const char *name)
{
    struct failure *oldest = &peer_listener->failures[0];
    for (size_t i = 0; i < FAILURES_KEPT; i++) {
        struct failure *failure = &peer_listener->failures[i];
        if (strcmp(failure->name, name) == 0)
            return failure;
        oldest = failure->until_ms < oldest->until_ms ? failure : oldest;
    }
    return oldest;
}

static void remember_failure(struct peer_listener *peer_listener, const char *name,
                             const struct error *cause)
{
    pthread_mutex_lock(&peer_listener->mutex);
    struct failure *failure = failure_for(peer_listener, name);
    bool repeated = strcmp(failure->name, name) == 0;
    text_copy(failure->name, sizeof(failure->name), name);
    failure->cause = *cause;
    failure->until_ms = clock_now_ms() + FAILURE_KEPT_MS;
    pthread_mutex_unlock(&peer_listener->mutex);
    if (!repeated)
        events_add(&peer_listener->node->events, name, "cannot make a copy: %s", cause->text);
}

static bool recall_failure(struct peer_listener *peer_listener, const char *name,
                           struct error *cause)
{
    pthread_mutex_lock(&peer_listener->mutex);
    const struct failure *failure = failure_for(peer_listener, name);
    bool recent = strcmp(failure->name, name) == 0 && clock_now_ms() < failure->until_ms;
    if (recent)
        *cause = failure->cause;
    pthread_mutex_unlock(&peer_listener->mutex);
    return recent;
}

static int make_copy(struct node *node, const struct connect_request *inviter, struct error *error)
{
    struct replica_origin origin = {.directory = inviter->directory, .peer = inviter->sender};
    int result = copy_draft(node, inviter->name, origin, error);
    if (result != 0)
        return result;
    events_add(&node->events, inviter->name, "made an empty copy, as node %s (%s) asks",
               inviter->sender.name, inviter->sender.address);
    return copy_publish(node, inviter->name, error);
}

static void follow_invitation(void *argument)
{
    struct invitation *invitation = argument;
    const char *name = invitation->connect_request.name;
    struct node *node = invitation->peer_listener->node;
    struct error error = invitation->missing_disk;
    int result = *error.text != '\0' ? copy_hold_place(node, name, error.text)
                                     : make_copy(node, &invitation->connect_request, &error);
    if (result != 0)
        remember_failure(invitation->peer_listener, name, &error);
    node_unclaim(node, name);
    free(invitation);
}

/* Leaves the cause empty if no disk is missing. */
static void find_missing_disk(const struct node *node,
                              const struct connect_request *connect_request, struct error *cause)
{
    struct error missing;
    if (mounts_check(node, &connect_request->receiver_mounts, &missing) != 0)
        error_set(cause, 0,
                  "%s. To rebuild the copy without that disk, run there: replicactl resync %s "
                  "--full",
                  missing.text, connect_request->name);
}

static void answer_for_missing(struct caller *caller)
{
    struct node *node = caller->peer_listener->node;
    const struct connect_request *connect_request = &caller->visit.connect_request;
    struct connect_answer *answer = &caller->visit.answer;
    struct error cause = caller->no_room, missing_disk = {0};
    int result = node_claim(node, connect_request->name, true, &cause);
    if (result != 0) {
        answer_refuse(answer, result == -EMLINK ? VERDICT_REFUSED : VERDICT_LATER, "%s",
                      cause.text);
        return;
    }
    find_missing_disk(node, connect_request, &missing_disk);
    if (connect_request->purpose == PURPOSE_PROBE) {
        answer_refuse(answer, *cause.text ? VERDICT_REFUSED : VERDICT_ACCEPTED, "%s", cause.text);
    } else if (!connect_request->invites && *missing_disk.text == '\0') {
        answer_refuse(answer, VERDICT_REFUSED, "it has no copy of '%s'", connect_request->name);
    } else if (recall_failure(caller->peer_listener, connect_request->name, &cause)) {
        answer_refuse(answer, VERDICT_REFUSED, "%s", cause.text);
    } else {
        answer_refuse(answer, VERDICT_LATER, "it is making a copy");
        struct invitation *invitation = xmalloc(sizeof(*invitation));
        *invitation = (struct invitation){caller->peer_listener, *connect_request, missing_disk};
        if (node_spawn(node, follow_invitation, invitation))
            return;
        free(invitation);
    }
    node_unclaim(node, connect_request->name);
}

static void dismiss(struct caller *caller)
{
    if (caller->visit.channel != NULL)
        channel_close(caller->visit.channel);
    loop_timer_stop(caller->peer_listener->loop, &caller->deadline);
    list_remove(&caller->link);
    caller->peer_listener->caller_count--;
    free(caller);
}

static void on_closed(void *caller, struct channel *channel, int code, const struct error *error)
{
    (void)channel, (void)code, (void)error;
    dismiss(caller);
}

/* The channel is detached. */
static void route(struct caller *caller)
{
    struct node *node = caller->peer_listener->node;
    struct visit *visit = &caller->visit;
    bool heartbeat = visit->connect_request.purpose == PURPOSE_HEARTBEAT;
    struct directory *directory = node_find(node, visit->connect_request.name, NULL);
    if (directory != NULL && !heartbeat) {
        struct visit *passed = xmalloc(sizeof(*passed));
        *passed = *visit;
        passed->directory = directory;
        loop_thread_post(&directory->thread, link_receive, passed);
        visit->channel = NULL;
    } else if (directory != NULL && directory->heartbeat != NULL) {
        heartbeat_offer(directory->heartbeat, visit->channel, visit->connect_request.sender.copy);
        visit->channel = NULL;
    } else if (!heartbeat) {
        answer_for_missing(caller);
        channel_attach(visit->channel, caller->peer_listener->loop,
                       &(struct channel_handler){.context = caller, .closed = on_closed});
        answer_send(visit->channel, &visit->answer);
    }
    if (directory != NULL)
        node_release(node, directory);
    dismiss(caller);
}

static void survey(struct job *job)
{
    struct caller *caller = container_of(job, struct caller, survey);
    struct connect_answer *answer = &caller->visit.answer;
    const char *cluster_ip = caller->visit.connect_request.cluster_ip;
    const struct node *node = caller->peer_listener->node;
    if (mounts_check(node, NULL, &caller->no_room) == 0)
        copies_room(node, &answer->free_bytes, &caller->no_room);
    struct cluster_ip_spec spec;
    if (*cluster_ip != '\0' &&
        cluster_ip_parse(cluster_ip, &spec, &answer->cluster_ip_problem) == 0)
        cluster_ip_check(&spec, &answer->cluster_ip_problem);
    if (caller->visit.connect_request.asks_users && node->mount_root.text[0] != '\0')
        mount_users_find(
            path_of("%s/%s", node->mount_root.text, caller->visit.connect_request.name).text,
            &answer->users);
}

static void on_surveyed(struct job *job)
{
    struct caller *caller = container_of(job, struct caller, survey);
    if (caller->peer_listener->listener != NULL)
        route(caller);
    else
        dismiss(caller);
}

static void on_connect_request(void *context, struct channel *channel, struct bytes message)
{
    struct caller *caller = context;
    struct peer_listener *peer_listener = caller->peer_listener;
    struct visit *visit = &caller->visit;
    if (connect_request_decode(message, channel, &visit->connect_request, &visit->answer.cause) !=
        0) {
        visit->answer.verdict = VERDICT_REFUSED;
        answer_send(channel, &visit->answer);
        dismiss(caller);
        return;
    }
    channel_detach(channel);
    if (visit->connect_request.purpose != PURPOSE_PROBE) {
        route(caller);
        return;
    }
    loop_timer_stop(peer_listener->loop, &caller->deadline);
    list_remove(&caller->link);
    caller->survey = (struct job){.work = survey, .done = on_surveyed};
    struct host *host = loop_host(peer_listener->loop);
    host->run(host, &caller->survey);
}

static void on_deadline(struct timer *timer)
{
    dismiss(container_of(timer, struct caller, deadline));
}

static void on_accepted(void *context, struct channel *channel)
{
    struct peer_listener *peer_listener = context;
    bool was_full = peer_listener->full;
    peer_listener->full = peer_listener->caller_count == CALLERS_MAX;
    if (peer_listener->full) {
        if (!was_full)
            log_warn("refusing connections: %d have not yet named a directory", CALLERS_MAX);
        channel_close(channel);
        return;
    }
    struct caller *caller = xzalloc(sizeof(*caller));
    caller->peer_listener = peer_listener;
    caller->deadline.fire = on_deadline;
    caller->visit.channel = channel;
    struct connect_answer *answer = &caller->visit.answer;
    text_copy(answer->node, sizeof(answer->node), peer_listener->node->name);
    text_copy(answer->release, sizeof(answer->release), REPLICAFS_VERSION);
    answer->features = FEATURES_ALL;
    list_append(&peer_listener->callers, &caller->link);
    peer_listener->caller_count++;
    loop_timer_start(peer_listener->loop, &caller->deadline, CONNECT_REQUEST_TIMEOUT_MS);
    channel_set_handler(channel,
                        &(struct channel_handler){caller, NULL, on_connect_request, on_closed});
}

int peer_listener_open(struct node *node, struct loop *loop, const char *address,
                       struct peer_listener **peer_listener, struct error *error)
{
    struct endpoint endpoint;
    int result = endpoint_parse(address, NODE_PORT, &endpoint, error);
    if (result != 0)
        return result;
    endpoint_format(&endpoint, node->address, sizeof(node->address));
    struct peer_listener *self = xzalloc(sizeof(*self));
    self->node = node;
    self->loop = loop;
    list_init(&self->callers);
    pthread_mutex_init(&self->mutex, NULL);
    result = listener_open(loop, node->keyring, SERVICE_NODE, node->address, on_accepted, self,
                           &self->listener, error);
    if (result != 0) {
        peer_listener_free(self);
        return result;
    }
    *peer_listener = self;
    return 0;
}

void peer_listener_close(struct peer_listener *peer_listener)
{
    listener_close(peer_listener->listener);
    peer_listener->listener = NULL;
    list_each (link, &peer_listener->callers)
        dismiss(container_of(link, struct caller, link));
}

void peer_listener_free(struct peer_listener *peer_listener)
{
    pthread_mutex_destroy(&peer_listener->mutex);
    free(peer_listener);
}

#include "repl/command/limit.h"

#include <stdlib.h>

#include "fs/posix.h"
#include "repl/command/commands.h"
#include "repl/copy.h"
#include "repl/load/limit.h"
#include "repl/serving.h"
#include "repl/tick.h"
#include "resync/integrity/report.h"

#define STORE_TIMEOUT_MS 15000
/* Names that must be escaped take up to six times their bytes, and all must fit one message. */
#define LISTED_MAX 500

enum limit_stage {
    STAGE_START,
    STAGE_QUEUED,
    STAGE_STORING,
};

struct listing {
    struct view *view;
    json_t *limits;
};

static struct limiting *own(struct replica *replica)
{
    return (struct limiting *)replica->limiting;
}

static int output_json(struct command *command, json_t *value)
{
    char *text = json_dumps(value, JSON_COMPACT);
    ASSERT(text != NULL);
    put_raw(&command->output, text, strlen(text));
    free(text);
    json_decref(value);
    return 0;
}

void replica_summarise_load(struct replica *replica, struct load_summary *summary)
{
    *summary = (struct load_summary){0};
    if (!replica_is_serving(replica))
        return;
    struct buffer memory = {0};
    struct load_report report = traffic_report(&replica->service.traffic, &memory);
    summary->span_us = report.span_us;
    summary->vm_count = MIN(report.vm_count, LOAD_BUSIEST);
    summary->client_count = MIN(report.client_count, LOAD_BUSIEST);
    memcpy(summary->vms, report.vms, summary->vm_count * sizeof(*report.vms));
    memcpy(summary->clients, report.clients, summary->client_count * sizeof(*report.clients));
    buffer_free(&memory);
}

int load_step(struct replica *replica, struct command *command)
{
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    struct buffer memory = {0};
    struct load_report report = traffic_report(&replica->service.traffic, &memory);
    report.vm_count = MIN(report.vm_count, LISTED_MAX);
    report.client_count = MIN(report.client_count, LISTED_MAX);
    json_t *load = load_json(&report);
    buffer_free(&memory);
    return output_json(command, load);
}

static bool vm_exists(struct view *view, const char *name)
{
    struct fs_request lookup = {
        .op = FS_LOOKUP, .caller.permitted = true, .dir = FS_ROOT, .name = name};
    return posix_query(&(struct posix_context){.view = view}, &lookup) == 0;
}

static void list_limit(void *context, const char *name, struct limit limit)
{
    struct listing *listing = context;
    json_t *entry =
        json_pack("{so sb}", "path", report_words(name), "exists", vm_exists(listing->view, name));
    json_array_append_new(listing->limits, limit_json(entry, limit));
}

/* `name` is empty for all. */
static int output_limits(struct view *view, const char *name, struct command *command)
{
    struct listing listing = {view, json_array()};
    if (*name == '\0')
        limits_each(view, list_limit, &listing);
    else
        list_limit(&listing, name, limit_get(view, name));
    return output_json(command, json_pack("{so}", "limits", listing.limits));
}

static void count_limit(void *count, const char *name, struct limit limit)
{
    (void)name, (void)limit;
    ++*(size_t *)count;
}

static int check_new_limit(struct replica *replica, const char *name, struct command *command)
{
    struct view *view = store_committed(replica->store);
    size_t count = 0;
    limits_each(view, count_limit, &count);
    if (count >= LIMITS_MAX)
        return error_set(&command->error, -ENOSPC, "a directory has at most %d limits", LIMITS_MAX);
    if (!vm_exists(view, name))
        return error_set(&command->error, -ENOENT,
                         "the directory has no top-level folder or file '%s'", name);
    return command_needs_feature(replica, command, FEATURE_LOAD, "limits");
}

static void stored(struct fs_request *request)
{
    struct limiting *change = container_of(request, struct limiting, request);
    struct replica *replica = change->replica;
    change->busy = false;
    if (request->result == 0)
        traffic_read_limits(&replica->service.traffic, store_committed(replica->store));
    replica_attend(replica);
}

static int begin_change(struct replica *replica, const char *name, const char *lines,
                        struct command *command)
{
    struct limit before = limit_get(store_committed(replica->store), name), limit = before;
    int result = limit_parse(&limit, lines, &command->error);
    if (result == 0 && limit_is_set(limit) && !limit_is_set(before))
        result = check_new_limit(replica, name, command);
    if (result != 0)
        return result;
    struct limiting *change = own(replica);
    change->replica = replica;
    change->busy = true;
    change->notes.size = 0;
    limit_put_note(&change->notes, name, limit);
    change->request = (struct fs_request){.op = FS_SET_NOTES,
                                          .caller.permitted = true,
                                          .data = buffer_bytes(&change->notes),
                                          .done = stored};
    change->awaited = true;
    command->stage = STAGE_STORING;
    replica->service.fs.submit(&replica->service.fs, &change->request);
    return COMMAND_PENDING;
}

static int end_change(struct replica *replica, const char *name, struct command *command)
{
    struct limiting *change = own(replica);
    if (change->busy && !command_is_overdue(replica, command))
        return COMMAND_PENDING;
    change->awaited = false;
    if (change->busy)
        replica->service.fs.cancel(&replica->service.fs, &change->request);
    int result = change->request.result;
    if (change->busy || result == FS_NOT_SERVING || replica->copy->failed)
        return error_set(&command->error, -ETIMEDOUT,
                         "the limit was not stored in time, and may yet take effect");
    if (result == -EINTR)
        return error_set(&command->error, -ETIMEDOUT,
                         "the directory takes no changes now; the limit is as it was");
    if (result != 0)
        return error_system(&command->error, result, "cannot store the limit");
    struct view *view = store_committed(replica->store);
    struct limit limit = limit_get(view, name);
    struct error words;
    if (limit_is_set(limit))
        replica_event(replica, "%s is limited to %s", name, limit_describe(limit, &words));
    else
        replica_event(replica, "%s has no limit", name);
    return output_limits(view, name, command);
}

int limit_step(struct replica *replica, struct command *command)
{
    const char *text = command->text != NULL ? command->text : "";
    size_t length = strcspn(text, "/");
    char name[FS_NAME_MAX + 1];
    if (length > FS_NAME_MAX)
        return error_set(&command->error, -EINVAL, "the VM's name is too long");
    text_copy(name, length + 1, text);
    if (command->stage == STAGE_STORING)
        return end_change(replica, name, command);

    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (length == 0 || text[length] == '\0')
        return output_limits(store_committed(replica->store), name, command);
    if (command->stage == STAGE_START)
        command_enter(replica, command, STAGE_QUEUED, STORE_TIMEOUT_MS);
    if (!replica->limiting->busy && !replica->limiting->awaited)
        return begin_change(replica, name, text + length + 1, command);
    return command_is_overdue(replica, command)
               ? error_set(&command->error, -ETIMEDOUT, "an earlier limit is not stored yet")
               : COMMAND_PENDING;
}

void limiting_free(struct replica *replica)
{
    buffer_free(&own(replica)->notes);
}

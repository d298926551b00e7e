#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "fs/reply_cache.h"
#include "tests/sim/sim.h"

#define BULK_FILE_BYTES (1400 * KIB) /* several resync patches */
#define HOT_BYTES (48 * KIB)         /* where actions meet each other */
#define NOTE_BYTES_MAX (12 * KIB)
#define DISK_CHECK_PERCENT 2
#define RETRY_ID_PERCENT 70 /* of changes; the others are as from a mount */
#define CLONE_PERCENT 15    /* of writes */
#define TWIN_PERCENT 15
#define RESEND_PERCENT 25
/* A node's clock may run fast. */
#define RESEND_WITHIN_US (REPLY_KEPT_MS * MS / 10 * 9)

struct sim_request;

struct request_copy {
    struct fs_request fs;
    struct sim_request *request;
};

/* One call, submitted once or twice. The first answer goes to the oracle, unless the call was
 * decided before, and any other must agree with it. */
struct sim_request {
    struct request_copy copies[2];
    unsigned unanswered;
    struct attempt attempt;
    bool attempting; /* the oracle has the attempt */
    bool resent, decided;
    int result;
    struct sim_node *node;
    struct buffer data;
    struct list link;
};

/* Choosing an action */

/* A change must fit a quarter of the log, with its rows and partial blocks. */
static uint64_t write_size_max(const struct sim *sim)
{
    return sim->profile.log_size / 4 - (uint64_t)3 * FS_BLOCK_SIZE;
}

static uint64_t pick_offset(struct sim *sim, uint64_t file_size)
{
    uint64_t dice = sim_between(sim, 0, 99);
    if (dice < 45)
        return sim_between(sim, 0, HOT_BYTES);
    if (dice < 80)
        return sim_between(sim, 0, MIN(file_size, BULK_FILE_BYTES));
    if (dice < 92)
        return file_size - sim_between(sim, 0, MIN(file_size, 16 * KIB));
    /* Around the edge of a row of checksums, or of a region. */
    uint64_t edge = (uint64_t)FS_BLOCK_SIZE * CHUNK_BLOCKS * (dice < 98 ? 1 : REGION_CHUNKS);
    return edge * sim_between(sim, 1, 2) - sim_between(sim, 0, 16 * KIB);
}

static void pick_range(struct sim *sim, struct tree_action *action, uint64_t file_size)
{
    uint64_t size_max =
        sim_chance(sim, 75) ? MIN(8 * KIB, write_size_max(sim)) : write_size_max(sim);
    if (action->kind == ACTION_READ || action->kind == ACTION_PUNCH)
        size_max = sim_chance(sim, 90) ? 24 * KIB : 256 * KIB;
    action->offset = pick_offset(sim, file_size);
    action->size = sim_between(sim, 1, size_max);
    if (sim_chance(sim, 50)) {
        action->offset -= action->offset % FS_BLOCK_SIZE;
        action->size = roundup(action->size, FS_BLOCK_SIZE);
    }
}

static enum action_kind pick_kind(struct sim *sim)
{
    static const unsigned percents[] = {
        [ACTION_LOOKUP] = 5,   [ACTION_READ] = 22, [ACTION_WRITE] = 42, [ACTION_APPEND] = 5,
        [ACTION_TRUNCATE] = 4, [ACTION_PUNCH] = 5, [ACTION_CREATE] = 4, [ACTION_UNLINK] = 3,
        [ACTION_RENAME] = 3,   [ACTION_NOTE] = 7,
    };
    enum action_kind kind = 0;
    for (uint64_t dice = sim_between(sim, 0, 99); dice >= percents[kind]; kind++)
        dice -= percents[kind];
    return kind;
}

/* Checksums and digests cannot tell that such a block has been another in between. */
static void repeat_content(struct sim *sim, struct tree_action *action, bool fills)
{
    action->fill = sim_between(sim, 1, 2);
    if (!fills && sim_chance(sim, 80)) {
        action->offset = sim_between(sim, 0, 1) * FS_BLOCK_SIZE;
        action->size = FS_BLOCK_SIZE;
    }
}

static void make_clone(struct sim *sim, const struct tree *tree, struct tree_action *action)
{
    const struct tree_file *source = &tree->files[sim_between(sim, 0, TREE_NAMES - 1)];
    if (source->owner == 0 || source->id == action->file)
        return;
    action->kind = ACTION_CLONE;
    action->source = source->id;
    action->offset -= action->offset % FS_BLOCK_SIZE;
    action->source_offset =
        sim_chance(sim, 50) ? action->offset : sim_between(sim, 0, 4) * FS_BLOCK_SIZE;
    action->size *= sim_between(sim, 1, 8);
}

static struct tree_action pick_action(struct sim *sim, const struct tree *tree)
{
    struct tree_action action = {.kind = pick_kind(sim), .serial = ++sim->serial};
    bool fills = sim->bulk > 0;
    /* The first name holds the large file, and is left alone more often. */
    action.name = fills ? 0 : sim_between(sim, sim_chance(sim, 50), TREE_NAMES - 1);
    const struct tree_file *file = &tree->files[action.name];
    if (fills)
        action.kind = ACTION_WRITE;

    if (action.kind == ACTION_NOTE) {
        action.name = sim_between(sim, 0, TREE_NOTES - 1);
        action.size = sim_chance(sim, 20) ? 0 : sim_between(sim, 1, NOTE_BYTES_MAX);
    } else if (action.kind == ACTION_RENAME) {
        action.new_name = (action.name + sim_between(sim, 1, TREE_NAMES - 1)) % TREE_NAMES;
    } else if (action.kind >= ACTION_READ && action.kind <= ACTION_PUNCH && file->owner == 0) {
        action.kind = ACTION_CREATE;
    } else if (fills) {
        action.file = file->id;
        action.size = write_size_max(sim);
        action.offset = --sim->bulk * action.size % BULK_FILE_BYTES;
    } else if (action.kind >= ACTION_READ && action.kind <= ACTION_PUNCH) {
        action.file = file->id;
        pick_range(sim, &action, file->content->size);
    }
    if (action.kind == ACTION_WRITE && sim->profile.shares && !fills &&
        sim_chance(sim, CLONE_PERCENT))
        make_clone(sim, tree, &action);
    if (action.kind == ACTION_WRITE && sim->profile.repeats)
        repeat_content(sim, &action, fills);
    return action;
}

/* Submitting it */

static void fill_note(struct sim_request *request)
{
    const struct tree_action *action = &request->attempt.action;
    uint8_t key[] = {NOTE_PREFIX, action->name};
    put_bytes(&request->data, (struct bytes){key, sizeof(key)});
    put_u32(&request->data, action->size);
    action_data(action, buffer_extend(&request->data, action->size));
}

static void fill_request(struct sim_request *request)
{
    static const enum fs_op ops[] = {
        [ACTION_LOOKUP] = FS_LOOKUP,  [ACTION_READ] = FS_READ,        [ACTION_WRITE] = FS_WRITE,
        [ACTION_APPEND] = FS_WRITE,   [ACTION_TRUNCATE] = FS_SETATTR, [ACTION_PUNCH] = FS_FALLOCATE,
        [ACTION_CREATE] = FS_CREATE,  [ACTION_UNLINK] = FS_UNLINK,    [ACTION_RENAME] = FS_RENAME,
        [ACTION_NOTE] = FS_SET_NOTES, [ACTION_CLONE] = FS_CLONE,
    };
    const struct tree_action *action = &request->attempt.action;
    struct fs_request *fs = &request->copies[0].fs;
    *fs = (struct fs_request){
        .op = ops[action->kind], .file = action->file, .caller.permitted = true};
    if (action->file == 0 && action->kind != ACTION_NOTE) {
        fs->dir = FS_ROOT;
        fs->name = tree_name(action->name);
    }
    switch (action->kind) {
    case ACTION_READ:
        fs->offset = action->offset;
        fs->out = buffer_extend(&request->data, fs->out_size = action->size);
        return;
    case ACTION_WRITE:
    case ACTION_APPEND:
        fs->offset = action->offset;
        fs->flags = action->kind == ACTION_APPEND ? FS_APPEND : 0;
        action_data(action, buffer_extend(&request->data, action->size));
        break;
    case ACTION_TRUNCATE:
        fs->set = FS_SET_SIZE;
        fs->values.size = action->offset;
        break;
    case ACTION_PUNCH:
        fs->offset = action->offset;
        fs->length = action->size;
        /* Zeroing a range also promises its space. */
        fs->flags = (action->serial % 3 == 0 ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE) |
                    FALLOC_FL_KEEP_SIZE;
        break;
    case ACTION_CLONE:
        fs->offset = action->offset;
        fs->length = action->size;
        fs->source = action->source;
        fs->source_offset = action->source_offset;
        break;
    case ACTION_CREATE:
        fs->caller.uid = action->serial;
        fs->values.mode = S_IFREG | 0666;
        break;
    case ACTION_RENAME:
        fs->new_dir = FS_ROOT;
        fs->new_name = tree_name(action->new_name);
        break;
    case ACTION_NOTE:
        fill_note(request);
        break;
    default:
        break;
    }
    fs->data = buffer_bytes(&request->data);
}

static void request_free(struct sim_request *request)
{
    list_remove(&request->link);
    buffer_free(&request->data);
    free(request);
}

static void abandon(struct sim_request *request)
{
    if (!request->attempting)
        return;
    request->attempting = false;
    if (request->attempt.action.kind >= ACTION_WRITE)
        story_count(COVER_IN_DOUBT);
    oracle_abandon(&request->attempt);
    calls_settle(&request->node->sim->oracle.sent, request->attempt.action.serial, CALL_IN_DOUBT,
                 0);
}

static struct tree_answer answer_of(const struct fs_request *fs)
{
    struct tree_answer answer = {.result = fs->result};
    if (fs->result == 0 && fs->op == FS_LOOKUP)
        answer.details = lookup_details(fs->attr.uid, fs->attr.id, fs->attr.size);
    else if (fs->result == 0 && fs->op == FS_READ)
        answer.details = read_details(fs->out, fs->done_size, fs->attr.size);
    return answer;
}

/* Whether a fault of this run gives the node a right to this error. */
static bool is_excused(struct sim_node *node, int result)
{
    const struct disk_fault *fault = &node->box.data->fault;
    /* The peer that had no room may be gone by the time of the answer. */
    for (unsigned index = 0; index < NODES && result == -ENOSPC; index++)
        if (node->sim->nodes[index].ran_out_of_space)
            return true;
    if (result == -EOPNOTSUPP)
        return (replica_fs(node->replica)->features & FEATURE_SNAPSHOTS) == 0 ||
               node->sim->unsettled;
    return result == -EIO && (story_expects_rot || (fault->struck > 0 && fault->error == -EIO));
}

static void count_answer(struct sim_node *node, const struct fs_request *fs)
{
    struct sim *sim = node->sim;
    if (!fs_op_changes(fs->op)) {
        uint64_t cache_us = fs->cache_ms > 1 ? (fs->cache_ms - 1) * MS : 0;
        cache_us = memory_host_world_us(&node->box.machine.host, cache_us) - 2;
        node->tenure->cached_until_us =
            MAX(node->tenure->cached_until_us, sim->world.now_us + cache_us);
        story_count(COVER_READ);
    } else if (fs->result == 0) {
        sim->acknowledged++;
        story_count(COVER_ACKNOWLEDGED);
    }
}

static void submit_more(void *context);

static void take_first_answer(struct sim_request *request, const struct fs_request *fs)
{
    struct sim_node *node = request->node;
    struct sim *sim = node->sim;
    request->attempting = false;
    request->decided = true;
    request->result = fs->result;
    calls_settle(&sim->oracle.sent, request->attempt.action.serial, CALL_DECIDED, fs->result);
    if (fs->replayed) {
        if (!request->resent)
            story_fail("#%u was taken for a copy of another call", request->attempt.action.serial);
        oracle_refuse(&request->attempt);
    } else if (is_excused(node, fs->result)) {
        story_coverage[COVER_REFUSED] += fs->result == -ENOSPC;
        sim->bulk = 0;
        oracle_refuse(&request->attempt);
    } else {
        const struct tree *tree = &request->attempt.tenure->told.tree;
        uint64_t before = tree_digest(tree);
        oracle_answer(&sim->oracle, &request->attempt, answer_of(fs), fs->attr.id);
        /* A change with no effect needs no disk, and so no second copy in a strict pair. */
        node->disks_due |= tree_digest(tree) != before && sim_chance(sim, DISK_CHECK_PERCENT);
        count_answer(node, fs);
    }
}

/* A copy that does have an effect is also found out by the next look at the tree. */
static void check_later_answer(const struct sim_request *request, const struct fs_request *fs)
{
    if (!fs->replayed)
        story_fail("a copy of #%u ran again", request->attempt.action.serial);
    if (fs->result != request->result)
        story_fail("a copy of #%u got \"%s\", not the first answer", request->attempt.action.serial,
                   strerror(-fs->result));
}

static void request_done(struct fs_request *fs)
{
    struct sim_request *request = container_of(fs, struct request_copy, fs)->request;
    struct sim_node *node = request->node;
    struct sim *sim = node->sim;
    if (fs->result == FS_NOT_SERVING || node->box.machine.crashed) {
        story(node->name, "#%u gets no answer", request->attempt.action.serial);
        abandon(request);
    } else {
        story(node->name, "#%u: %s%s", request->attempt.action.serial, strerror(-fs->result),
              fs->replayed ? ", as before" : "");
        if (request->attempting)
            take_first_answer(request, fs);
        else if (request->decided)
            check_later_answer(request, fs);
    }
    if (--request->unanswered > 0)
        return;
    request_free(request);
    if (sim->burst > 0 || sim->bulk > 0)
        world_after(&sim->world, node_thread(node), sim_between(sim, 0, 100), submit_more, node);
}

bool clients_may_submit(const struct sim_node *node)
{
    const struct tenure *tenure = node->tenure;
    return node->serving && tenure != NULL && !node->sim->clients_rest &&
           tenure->attempt_count + tenure->told.count < node->sim->profile.clients;
}

static struct sim_request *request_new(struct sim_node *node, struct tree_action action,
                                       const char *remark)
{
    struct sim_request *request = xzalloc(sizeof(*request));
    request->node = node;
    request->attempt.action = action;
    story(node->name, "#%u %s name %u file %" PRIx64 " offset %" PRIu64 " size %" PRIu64 "%s",
          action.serial, action_name(action.kind), action.name, action.file, action.offset,
          action.size, remark);
    fill_request(request);
    list_append(&node->requests, &request->link);
    return request;
}

static void send_request(struct sim_request *request, bool has_retry_id)
{
    struct sim_node *node = request->node;
    struct request_copy *copies = request->copies;
    copies[0].request = request;
    copies[0].fs.done = request_done;
    if (has_retry_id)
        store_be32(copies[0].fs.retry_id.bytes, request->attempt.action.serial);
    copies[1] = copies[0];
    bool twice = has_retry_id && sim_chance(node->sim, TWIN_PERCENT);
    request->unanswered = 1 + twice;
    request->attempting = !request->decided;
    if (request->attempting) {
        story_coverage[COVER_LATE_REQUEST] += node->tenure->succeeded;
        oracle_submit(node->tenure, &request->attempt);
    }
    struct fs *fs = replica_fs(node->replica);
    fs->submit(fs, &copies[0].fs);
    if (twice)
        fs->submit(fs, &copies[1].fs);
}

/* Sends a copy of an earlier call, which may have gone to another node. */
static bool resend(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct sent_call *call = &sim->oracle.sent.calls[sim_between(sim, 0, CALLS_KEPT - 1)];
    if (call->fate < CALL_IN_DOUBT || sim->world.now_us > call->sent_us + RESEND_WITHIN_US ||
        node->tenure->succeeded || (call->fate == CALL_IN_DOUBT && node->tenure->told.count > 0))
        return false;
    struct sim_request *request = request_new(node, call->action, ", again");
    request->resent = true;
    request->decided = call->fate == CALL_DECIDED;
    request->result = call->result;
    if (!request->decided)
        call->fate = CALL_IN_FLIGHT;
    send_request(request, true);
    return true;
}

static void submit(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (keeper_allows(node, NULL) && sim_chance(sim, RESEND_PERCENT) && resend(node) &&
        !clients_may_submit(node))
        return;
    struct tree_action action = pick_action(sim, &node->tenure->told.tree);
    if (!keeper_allows(node, &action))
        return;
    bool has_retry_id = action.kind >= ACTION_WRITE && sim_chance(sim, RETRY_ID_PERCENT);
    if (has_retry_id && !sim->oracle.forked)
        calls_add(&sim->oracle.sent, &action, sim->world.now_us);
    send_request(request_new(node, action, ""), has_retry_id);
}

static void submit_more(void *context)
{
    struct sim_node *node = context;
    struct sim *sim = node->sim;
    while ((sim->burst > 0 || sim->bulk > 0) && clients_may_submit(node)) {
        sim->burst -= sim->burst > 0;
        submit(node);
    }
}

void clients_burst(struct sim *sim, unsigned actions)
{
    sim->burst = MAX(sim->burst, actions);
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        if (node->serving)
            world_after(&sim->world, node_thread(node), sim_between(sim, 0, 200), submit_more,
                        node);
}

void clients_fill(struct sim *sim, uint64_t bytes)
{
    sim->bulk = bytes / write_size_max(sim);
    clients_burst(sim, 1);
}

/* A new spell of serving */

static void probe_done(struct fs_request *probe)
{
    struct sim_node *node = container_of(probe, struct sim_node, probe);
    struct sim *sim = node->sim;
    node->probing = false;
    if (probe->result == FS_NOT_SERVING || node->box.machine.crashed)
        return;
    if (probe->result != 0)
        story_fail("%s cannot read its root: %s", node->name, strerror(-probe->result));
    story(node->name, "answers clients");
    story_coverage[COVER_TAKEOVER] += sim->last_server != NULL && sim->last_server != node;
    sim->last_server = node;
    /* Once the new copy has taken over, promoting the other would lose what it acknowledges. */
    if (sim->survivor != node)
        sim->survivor = NULL;

    struct disk_fault fault = node->box.data->fault;
    node->box.data->fault = (struct disk_fault){0};
    node->tenure = oracle_begin(&sim->oracle, operator_line(node), node->name,
                                store_committed(replica_store(node->replica)), sim->world.now_us);
    node->box.data->fault = fault;
    clients_burst(sim, sim_between(sim, 0, 4));
}

static void probe(void *context)
{
    struct sim_node *node = context;
    if (!node->serving || node->tenure != NULL || node->probing ||
        !id_equal(node_status(node)->directory, node->sim->directory))
        return;
    node->probing = true;
    node->probe = (struct fs_request){
        .op = FS_GETATTR, .caller.permitted = true, .file = FS_ROOT, .done = probe_done};
    struct fs *fs = replica_fs(node->replica);
    fs->submit(fs, &node->probe);
}

void clients_serve(struct sim_node *node, bool serve)
{
    if (!serve && (node->probing || !list_empty(&node->requests)))
        story_fail("%s stops serving with requests unanswered", node->name);
    keeper_serve(node, serve);
    node->serving = serve;
    node->tenure = NULL;
    if (serve)
        world_after(&node->sim->world, node_thread(node), 0, probe, node);
}

static void think(void *context)
{
    struct sim_node *node = context;
    struct sim *sim = node->sim;
    probe(node);
    keeper_think(node);
    if (clients_may_submit(node))
        submit(node);
    submit_more(node);
    world_after(&sim->world, node_thread(node), sim_between(sim, 0, 2 * sim->profile.think_us),
                think, node);
}

void clients_start(struct sim_node *node)
{
    world_after(&node->sim->world, node_thread(node), 0, think, node);
}

void clients_abandon(struct sim_node *node)
{
    while (!list_empty(&node->requests)) {
        struct sim_request *request =
            container_of(list_shift(&node->requests), struct sim_request, link);
        abandon(request);
        request_free(request);
    }
    keeper_abandon(node);
    if (node->tenure != NULL)
        node->tenure->cached_until_us = 0;
    node->serving = node->probing = node->disks_due = false;
    node->tenure = NULL;
}

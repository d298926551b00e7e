#include "tests/sim/oracle.h"

#include <stdlib.h>

#include "tests/sim/story.h"

static struct attempt *attempt_of(struct list *link)
{
    return container_of(link, struct attempt, link);
}

static bool changes(const struct attempt *attempt)
{
    return attempt->action.kind >= ACTION_WRITE;
}

static struct tenure *tenure_new(struct oracle *oracle, const char *node_name, struct tree tree)
{
    struct tenure *tenure = xzalloc(sizeof(*tenure));
    tenure->node_name = node_name;
    tenure->told.tree = tree;
    list_init(&tenure->attempts);
    list_append(&oracle->tenures, &tenure->link);
    tree_history_add(&oracle->history, &tree);
    return tenure;
}

void oracle_init(struct oracle *oracle)
{
    *oracle = (struct oracle){0};
    list_init(&oracle->tenures);
    oracle->latest[LINE_MAIN] = tenure_new(oracle, "nobody", (struct tree){0});
}

void oracle_destroy(struct oracle *oracle)
{
    while (!list_empty(&oracle->tenures)) {
        struct tenure *tenure = container_of(list_shift(&oracle->tenures), struct tenure, link);
        tree_free(&tenure->told.tree);
        free(tenure);
    }
    tree_history_free(&oracle->history);
    buffer_free(&oracle->older_copies);
    buffer_free(&oracle->file_ids);
}

/* The result borrows the tenure's tree. */
static struct doubts doubts_of(const struct tenure *tenure)
{
    struct doubts doubts = tenure->told;
    list_each (link, &tenure->attempts)
        if (changes(attempt_of(link)) && !attempt_of(link)->too_late)
            doubts_add(&doubts, &attempt_of(link)->action);
    return doubts;
}

static struct tree observe(struct view *view, const char *what)
{
    struct tree tree = {0};
    unsigned damaged = 0;
    int result = tree_observe(&tree, view, &damaged);
    if (result < 0)
        story_fail("%s cannot be read: %s", what, strerror(-result));
    if (damaged > 0 && !story_expects_rot)
        story_fail("%s has %u damaged blocks", what, damaged);
    return tree;
}

static uint64_t observe_digest(struct view *view, const char *what)
{
    struct tree tree = observe(view, what);
    uint64_t digest = tree_digest(&tree);
    tree_free(&tree);
    return digest;
}

/* Returns the model's own tree that equals the view, with the FileIds of new files filled in. */
static struct tree explain(const struct tenure *tenure, struct view *view, const char *what)
{
    struct doubts doubts = doubts_of(tenure);
    struct tree seen = observe(view, what);
    struct tree found;
    if (!doubts_explain(&doubts, tree_digest(&seen), &found)) {
        if (story_is_told) {
            doubts_print(&doubts);
            tree_print(&seen, what);
        }
        story_fail("%s does not hold what %s acknowledged", what, tenure->node_name);
    }
    for (unsigned name = 0; name < TREE_NAMES; name++) {
        if (found.files[name].id != 0 && found.files[name].id != seen.files[name].id)
            story_fail("%s has another FileId for %s", what, tree_name(name));
        found.files[name].id = seen.files[name].id;
    }
    tree_free(&seen);
    return found;
}

void oracle_expect(const struct tenure *tenure, struct view *view, const char *what)
{
    struct tree found = explain(tenure, view, what);
    tree_free(&found);
}

void oracle_expect_past(struct oracle *oracle, struct view *view)
{
    digests_add(&oracle->older_copies, observe_digest(view, "an older copy"));
}

/* A change in doubt has happened if the next tenure's tree cannot be explained without it. */
static void decide_doubts(struct oracle *oracle, const struct tenure *previous)
{
    struct doubts all = doubts_of(previous);
    for (unsigned at = 0; at < all.count; at++) {
        struct doubts others = all;
        others.actions[at] = others.actions[--others.count];
        if (!doubts_explain(&others, previous->successor_digest, NULL))
            calls_settle(&oracle->sent, all.actions[at].serial, CALL_DECIDED, 0);
    }
}

struct tenure *oracle_begin(struct oracle *oracle, enum line line, const char *node_name,
                            struct view *view, uint64_t now_us)
{
    struct tenure *previous = oracle->latest[line];
    struct tree tree;
    if (previous == NULL) {
        tree = observe(view, "the promoted copy");
        oracle->fork_digest = tree_digest(&tree);
        digests_add(&oracle->older_copies, oracle->fork_digest);
        oracle->latest[line] = tenure_new(oracle, node_name, tree);
        /* It is not to vouch for itself. */
        oracle->history.digests.size -= sizeof(uint64_t);
        return oracle->latest[line];
    }
    if (previous->node_name != node_name && now_us < previous->cached_until_us)
        story_fail("%s answers while answers of %s may be cached", node_name, previous->node_name);
    tree = explain(previous, view, "the copy that begins to serve");
    previous->succeeded = true;
    previous->successor_digest = tree_digest(&tree);
    decide_doubts(oracle, previous);
    oracle->latest[line] = tenure_new(oracle, node_name, tree);
    oracle->latest[line]->previous = previous;
    return oracle->latest[line];
}

static uint64_t answer_digest(struct tree_answer answer)
{
    return answer.details + (uint64_t)answer.result;
}

static void note_possible(struct attempt *attempt)
{
    struct tree_answer answer = tree_answer(&attempt->tenure->told.tree, &attempt->action);
    digests_add(&attempt->possible, answer_digest(answer));
}

void oracle_submit(struct tenure *tenure, struct attempt *attempt)
{
    attempt->tenure = tenure;
    attempt->too_late = tenure->succeeded;
    attempt->possible = (struct buffer){0};
    list_append(&tenure->attempts, &attempt->link);
    tenure->attempt_count++;
    note_possible(attempt);
}

void oracle_refuse(struct attempt *attempt)
{
    list_remove(&attempt->link);
    attempt->tenure->attempt_count--;
    buffer_free(&attempt->possible);
}

void oracle_abandon(struct attempt *attempt)
{
    oracle_refuse(attempt);
    if (changes(attempt) && !attempt->too_late)
        doubts_add(&attempt->tenure->told, &attempt->action);
}

static void acknowledge(struct oracle *oracle, struct tenure *tenure,
                        const struct tree_action *action, file_id created)
{
    struct tree *tree = &tenure->told.tree;
    if (tree_answer(tree, action).result != 0)
        story_fail("#%u succeeded, which it cannot after what came before", action->serial);
    tree_apply(tree, action);
    tree_history_add(&oracle->history, tree);
    if (action->kind == ACTION_CREATE || action->kind == ACTION_RESTORE) {
        if (digests_have(&oracle->file_ids, created))
            story_fail("#%u got a FileId that was used before", action->serial);
        digests_add(&oracle->file_ids, created);
        tree->files[action->name].id = created;
    }
    list_each (link, &tenure->attempts) {
        const struct tree_action *other = &attempt_of(link)->action;
        if (action->file == 0 || other->file == 0 || other->file == action->file)
            note_possible(attempt_of(link));
    }
}

void oracle_answer(struct oracle *oracle, struct attempt *attempt, struct tree_answer answer,
                   file_id created)
{
    struct tenure *tenure = attempt->tenure;
    const struct tree_action *action = &attempt->action;
    if (attempt->too_late || (tenure->succeeded && !changes(attempt)))
        story_fail("two nodes answer: %s answered #%u after another had taken over",
                   tenure->node_name, action->serial);
    if (!digests_have(&attempt->possible, answer_digest(answer)))
        story_fail("#%u (%s) got an answer that was at no time right: %s", action->serial,
                   action_name(action->kind), strerror(-answer.result));
    oracle_refuse(attempt);
    if (answer.result != 0 || !changes(attempt))
        return;
    acknowledge(oracle, tenure, action, created);

    /* A late acknowledgement is sound if the successor has the change. */
    if (tenure->succeeded) {
        struct doubts doubts = doubts_of(tenure);
        if (!doubts_explain(&doubts, tenure->successor_digest, NULL))
            story_fail("%s acknowledged #%u, which its successor lacks", tenure->node_name,
                       action->serial);
    }
}

void oracle_finish(struct oracle *oracle)
{
    list_each (link, &oracle->tenures) {
        struct doubts doubts = doubts_of(container_of(link, struct tenure, link));
        tree_history_add_doubts(&oracle->history, &doubts);
    }
    for (size_t at = 0; at < oracle->older_copies.size; at += sizeof(uint64_t)) {
        uint64_t digest;
        memcpy(&digest, oracle->older_copies.data + at, sizeof(digest));
        if (!tree_history_has(&oracle->history, digest))
            story_fail("older copy %zu is no state that the directory was ever in",
                       at / sizeof(digest) + 1);
    }
}

void oracle_fork(struct oracle *oracle)
{
    ASSERT(!oracle->forked);
    oracle->forked = true;
    oracle->sent = (struct sent_calls){0};
    oracle->rolled_back_digest = 0;
    oracle->latest[LINE_FORCED] = NULL;
}

void oracle_roll_back(struct oracle *oracle, struct view *view)
{
    oracle->rolled_back_digest = observe_digest(view, "the copy to be rolled back");
}

void oracle_cancel_fork(struct oracle *oracle)
{
    if (oracle->latest[LINE_FORCED] != NULL)
        story_fail("a forced promotion was undone after its node had served");
    oracle->forked = false;
}

/* A tenure that has changed nothing leaves the doubts of the one before it open. */
static bool loses_nothing(const struct tenure *tenure, uint64_t digest)
{
    for (;; tenure = tenure->previous) {
        struct doubts doubts = doubts_of(tenure);
        if (doubts_explain(&doubts, digest, NULL))
            return true;
        if (tenure->previous == NULL ||
            tenure->previous->successor_digest != tree_digest(&tenure->told.tree))
            return false;
    }
}

bool oracle_merge(struct oracle *oracle, struct view *winning, struct view *kept)
{
    struct tenure *loser = oracle->latest[LINE_MAIN];
    oracle->latest[LINE_MAIN] = oracle->latest[LINE_FORCED];
    oracle->forked = false;
    if (loser == NULL)
        return false;
    if (oracle->latest[LINE_FORCED] == NULL)
        oracle->fork_digest = observe_digest(winning, "the promoted copy");
    if (loses_nothing(loser, oracle->fork_digest) ||
        (oracle->rolled_back_digest != 0 && loses_nothing(loser, oracle->rolled_back_digest)))
        return false;
    if (kept == NULL)
        story_fail("what %s acknowledged before it lost to a promotion was not kept",
                   loser->node_name);
    oracle_expect(loser, kept, "the diverged snapshot");
    return true;
}

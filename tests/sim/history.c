#include "tests/sim/history.h"

#include <stdio.h>

void digests_add(struct buffer *digests, uint64_t digest)
{
    put_raw(digests, &digest, sizeof(digest));
}

bool digests_have(const struct buffer *digests, uint64_t digest)
{
    for (size_t at = 0; at < digests->size; at += sizeof(digest))
        if (memcmp(digests->data + at, &digest, sizeof(digest)) == 0)
            return true;
    return false;
}

void doubts_add(struct doubts *doubts, const struct tree_action *action)
{
    ASSERT(doubts->count < DOUBTS_MAX);
    doubts->actions[doubts->count++] = *action;
}

struct search {
    const struct doubts *doubts;
    uint64_t wanted;
    struct tree *found;
    struct buffer seen; /* so that changes which commute are tried in one order only */
};

/* NOLINTNEXTLINE(misc-no-recursion): at most DOUBTS_MAX deep */
static bool explore(struct search *search, const struct tree *tree, unsigned used)
{
    uint64_t digest = tree_digest(tree);
    if (digest == search->wanted) {
        if (search->found != NULL)
            *search->found = tree_copy(tree);
        return true;
    }
    if (digests_have(&search->seen, digest + used))
        return false;
    digests_add(&search->seen, digest + used);
    bool explained = false;
    for (unsigned at = 0; !explained && at < search->doubts->count; at++) {
        const struct tree_action *action = &search->doubts->actions[at];
        if (used & (1U << at) || tree_answer(tree, action).result != 0)
            continue;
        struct tree next = tree_copy(tree);
        tree_apply(&next, action);
        explained = explore(search, &next, used | (1U << at));
        tree_free(&next);
    }
    return explained;
}

bool doubts_explain(const struct doubts *doubts, uint64_t digest, struct tree *found)
{
    struct search search = {.doubts = doubts, .wanted = digest, .found = found};
    bool explained = explore(&search, &doubts->tree, 0);
    buffer_free(&search.seen);
    return explained;
}

void doubts_print(const struct doubts *doubts)
{
    tree_print(&doubts->tree, "what clients were told");
    for (unsigned at = 0; at < doubts->count; at++)
        printf("  in doubt: #%u %s\n", doubts->actions[at].serial,
               action_name(doubts->actions[at].kind));
}

static size_t count_doubts(const struct tree_history *history)
{
    return history->doubts.size / sizeof(struct doubts);
}

static struct doubts *doubts_at(const struct tree_history *history, size_t at)
{
    return (struct doubts *)history->doubts.data + at;
}

void tree_history_free(struct tree_history *history)
{
    for (size_t at = 0; at < count_doubts(history); at++)
        tree_free(&doubts_at(history, at)->tree);
    buffer_free(&history->digests);
    buffer_free(&history->doubts);
}

void tree_history_add(struct tree_history *history, const struct tree *tree)
{
    digests_add(&history->digests, tree_digest(tree));
}

void tree_history_add_doubts(struct tree_history *history, const struct doubts *doubts)
{
    struct doubts kept = *doubts;
    kept.tree = tree_copy(&doubts->tree);
    put_raw(&history->doubts, &kept, sizeof(kept));
}

bool tree_history_has(const struct tree_history *history, uint64_t digest)
{
    bool found = digests_have(&history->digests, digest);
    for (size_t at = count_doubts(history); !found && at > 0; at--)
        found = doubts_explain(doubts_at(history, at - 1), digest, NULL);
    return found;
}

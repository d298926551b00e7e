/* Every state that a directory has been in, or may have been in. */
#pragma once

#include "tests/sim/tree.h"

#define DOUBTS_MAX 8

/* A known tree, and changes that may or may not have followed it, in any order. */
struct doubts {
    struct tree tree;
    struct tree_action actions[DOUBTS_MAX];
    unsigned count;
};

void doubts_add(struct doubts *doubts, const struct tree_action *action);
/* Whether some of the changes lead to a tree with this digest. `found` then gets it, if given. */
bool doubts_explain(const struct doubts *doubts, uint64_t digest, struct tree *found);
void doubts_print(const struct doubts *doubts);

/* All zero is an empty history. */
struct tree_history {
    struct buffer digests, doubts;
};

void tree_history_free(struct tree_history *history);
void tree_history_add(struct tree_history *history, const struct tree *tree);
void tree_history_add_doubts(struct tree_history *history, const struct doubts *doubts);
bool tree_history_has(const struct tree_history *history, uint64_t digest);

/* A buffer as a set of digests. */
void digests_add(struct buffer *digests, uint64_t digest);
bool digests_have(const struct buffer *digests, uint64_t digest);

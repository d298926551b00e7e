/* Every state that a directory has been in, or may have been in. */
#pragma once

#include "tests/sim/tree.h"

#define DOUBTS_MAX 8

/* A known tree, and changes that may or may not have followed it, in any order. */
struct doubts {
    struct tree tree;
    struct action actions[DOUBTS_MAX];
    unsigned count;
};

void doubts_add(struct doubts *doubts, const struct action *action);
/* Whether some of the changes lead to a tree with this digest. `found` then gets it, if given. */
bool doubts_explain(const struct doubts *doubts, uint64_t digest, struct tree *found);
void doubts_print(const struct doubts *doubts);

/* All zero is an empty history. */
struct history {
    struct buffer digests, doubts;
};

void history_free(struct history *history);
void history_add(struct history *history, const struct tree *tree);
void history_add_doubts(struct history *history, const struct doubts *doubts);
bool history_has(const struct history *history, uint64_t digest);

/* A buffer as a set of digests. */
void digests_add(struct buffer *digests, uint64_t digest);
bool digests_have(const struct buffer *digests, uint64_t digest);

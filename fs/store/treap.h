/* An intrusive sorted set of byte keys. NULL is an empty set. Its shape follows from the keys
 * alone, and lookups write nothing, so several threads may read one that no longer changes. */
#pragma once

#include "base/codec.h"

struct treap {
    struct treap *left, *right;
    struct bytes key;
    uint64_t priority;
};

struct treap *treap_find(struct treap *root, struct bytes key);
/* The first node at or after `key`, and the first one strictly after it. */
struct treap *treap_seek(struct treap *root, struct bytes key);
struct treap *treap_next(struct treap *root, struct bytes key);

/* The key must not be in the set, and must live as long as the node. */
void treap_insert(struct treap **root, struct treap *node, struct bytes key);
void treap_remove(struct treap **root, struct treap *node);
/* Takes the keys in [from, to) out, as a set of their own. */
struct treap *treap_cut(struct treap **root, struct bytes from, struct bytes to);
/* Takes the first node out, or returns NULL. Only for emptying a set: it spoils the balance. */
struct treap *treap_drain(struct treap **root);

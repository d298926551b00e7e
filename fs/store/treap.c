#include "fs/store/treap.h"

#include <endian.h>
#include <string.h>

#include "base/hash.h"

/* Most keys differ in their first words, which is not worth a call. */
static inline int compare(struct bytes left, struct bytes right)
{
    size_t common = MIN(left.size, right.size), at = 0;
    for (; at + sizeof(uint64_t) <= common; at += sizeof(uint64_t)) {
        uint64_t ours, theirs;
        memcpy(&ours, left.data + at, sizeof(ours));
        memcpy(&theirs, right.data + at, sizeof(theirs));
        if (ours != theirs)
            return be64toh(ours) < be64toh(theirs) ? -1 : 1;
    }
    for (; at < common; at++)
        if (left.data[at] != right.data[at])
            return left.data[at] - right.data[at];
    return (left.size > right.size) - (left.size < right.size);
}

static struct treap *first_from(struct treap *node, struct bytes key, bool inclusive)
{
    struct treap *best = NULL;
    while (node != NULL) {
        int order = compare(node->key, key);
        if (order == 0 && inclusive)
            return node;
        if (order > 0)
            best = node;
        node = order > 0 ? node->left : node->right;
    }
    return best;
}

struct treap *treap_find(struct treap *root, struct bytes key)
{
    int order;
    while (root != NULL && (order = compare(root->key, key)) != 0)
        root = order > 0 ? root->left : root->right;
    return root;
}

struct treap *treap_seek(struct treap *root, struct bytes key)
{
    return first_from(root, key, true);
}

struct treap *treap_next(struct treap *root, struct bytes key)
{
    return first_from(root, key, false);
}

static void split(struct treap *node, struct bytes key, struct treap **below, struct treap **rest)
{
    while (node != NULL) {
        if (compare(node->key, key) < 0) {
            *below = node;
            below = &node->right;
            node = node->right;
        } else {
            *rest = node;
            rest = &node->left;
            node = node->left;
        }
    }
    *below = *rest = NULL;
}

static void join(struct treap **link, struct treap *low, struct treap *high)
{
    while (low != NULL && high != NULL) {
        if (low->priority > high->priority) {
            *link = low;
            link = &low->right;
            low = low->right;
        } else {
            *link = high;
            link = &high->left;
            high = high->left;
        }
    }
    *link = low != NULL ? low : high;
}

static struct treap **towards(struct treap *node, struct bytes key)
{
    return compare(node->key, key) > 0 ? &node->left : &node->right;
}

void treap_insert(struct treap **root, struct treap *node, struct bytes key)
{
    node->key = key;
    node->priority = hash_bytes(key.data, key.size);
    while (*root != NULL && (*root)->priority > node->priority)
        root = towards(*root, key);
    split(*root, key, &node->left, &node->right);
    *root = node;
}

void treap_remove(struct treap **root, struct treap *node)
{
    while (*root != node)
        root = towards(*root, node->key);
    join(root, node->left, node->right);
}

struct treap *treap_cut(struct treap **root, struct bytes from, struct bytes to)
{
    struct treap *low, *rest, *middle, *high;
    split(*root, from, &low, &rest);
    split(rest, to, &middle, &high);
    join(root, low, high);
    return middle;
}

struct treap *treap_drain(struct treap **root)
{
    struct treap *node = *root;
    if (node == NULL)
        return NULL;
    while (node->left != NULL) {
        struct treap *left = node->left;
        node->left = left->right;
        left->right = node;
        node = left;
    }
    *root = node->right;
    return node;
}

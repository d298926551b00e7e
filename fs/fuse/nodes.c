#include "fs/fuse/nodes.h"

#include <stdlib.h>

#include "fs/sharing.h"

#define BUCKETS_MIN 256
#define SNAPSHOT_STRIDE 40503

/* FileIds are consecutive, so their low bits spread well. A file has the same ones in every
 * snapshot, though. */
static size_t bucket_of(const struct nodes *nodes, file_id file)
{
    return (file + (file >> OWN_ID_BITS) * SNAPSHOT_STRIDE) & (nodes->bucket_count - 1);
}

struct mount_node *nodes_find(const struct nodes *nodes, file_id file)
{
    struct mount_node *node = nodes->count > 0 ? nodes->buckets[bucket_of(nodes, file)] : NULL;
    while (node != NULL && node->file != file)
        node = node->next;
    return node;
}

static void insert(struct nodes *nodes, struct mount_node *node)
{
    struct mount_node **bucket = &nodes->buckets[bucket_of(nodes, node->file)];
    node->next = *bucket;
    *bucket = node;
    nodes->count++;
}

static void grow(struct nodes *nodes)
{
    struct nodes old = *nodes;
    nodes->bucket_count = MAX(old.bucket_count * 2, BUCKETS_MIN);
    nodes->buckets = xzalloc(nodes->bucket_count * sizeof(void *));
    nodes->count = 0;
    for (struct mount_node *node = nodes_next(&old, NULL), *next; node != NULL; node = next) {
        next = nodes_next(&old, node);
        insert(nodes, node);
    }
    free(old.buckets);
}

struct mount_node *nodes_get(struct nodes *nodes, file_id file)
{
    struct mount_node *node = nodes_find(nodes, file);
    if (node != NULL)
        return node;
    if (nodes->count == nodes->bucket_count)
        grow(nodes);
    node = xzalloc(sizeof(*node));
    node->file = file;
    list_init(&node->lockers);
    list_init(&node->stale_link);
    insert(nodes, node);
    return node;
}

void nodes_remove(struct nodes *nodes, struct mount_node *node)
{
    struct mount_node **link = &nodes->buckets[bucket_of(nodes, node->file)];
    while (*link != node)
        link = &(*link)->next;
    *link = node->next;
    nodes->count--;
    free(node);
}

struct mount_node *nodes_next(const struct nodes *nodes, const struct mount_node *node)
{
    if (node != NULL && node->next != NULL)
        return node->next;
    for (size_t i = node != NULL ? bucket_of(nodes, node->file) + 1 : 0; i < nodes->bucket_count;
         i++) {
        if (nodes->buckets[i] != NULL)
            return nodes->buckets[i];
    }
    return NULL;
}

size_t nodes_pick_closed(struct nodes *nodes, file_id *files, size_t room)
{
    size_t count = 0;
    for (size_t left = nodes->bucket_count; left > 0 && count < room; left--) {
        nodes->hand = (nodes->hand + 1) % nodes->bucket_count;
        for (const struct mount_node *node = nodes->buckets[nodes->hand];
             node != NULL && count < room; node = node->next) {
            if (node->open_count == 0 && node->file != FS_ROOT)
                files[count++] = node->file;
        }
    }
    return count;
}

void nodes_free(struct nodes *nodes)
{
    for (struct mount_node *node = nodes_next(nodes, NULL), *next; node != NULL; node = next) {
        next = nodes_next(nodes, node);
        free(node);
    }
    free(nodes->buckets);
    *nodes = (struct nodes){0};
}

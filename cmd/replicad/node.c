#include "cmd/replicad/node.h"

#include <stdlib.h>

#include "base/words.h"
#include "cmd/replicad/directory.h"

struct claim {
    struct list link;
    char name[DIRECTORY_NAME_SIZE];
};

struct helper {
    struct node *node;
    void (*run)(void *argument);
    void *argument;
};

void node_init(struct node *node)
{
    node->started_ms = clock_now_ms();
    events_init(&node->events);
    pthread_mutex_init(&node->mutex, NULL);
    pthread_cond_init(&node->released, NULL);
    list_init(&node->directories);
    list_init(&node->claims);
}

void node_stop(struct node *node)
{
    pthread_mutex_lock(&node->mutex);
    node->stopping = true;
    list_each (link, &node->directories)
        directory_begin_stop(container_of(link, struct directory, listed));
    while (node->helper_count > 0)
        pthread_cond_wait(&node->released, &node->mutex);
    pthread_mutex_unlock(&node->mutex);

    struct directory *all[NODE_DIRECTORIES_MAX];
    size_t count = node_list(node, all);
    for (size_t i = 0; i < count; i++) {
        /* A handover ends on a new connection, so calls must reach the directory until then. */
        directory_await_stop(all[i]);
        node_remove(node, all[i]);
        directory_close(all[i]);
    }
}

int node_reload(struct node *node, struct error *error)
{
    int result = keyring_reload(node->keyring, error);
    if (result == 0)
        events_add(&node->events, "", "reloaded the key file");
    else
        events_add(&node->events, "", "the keys stay as they were: %s", error->text);
    return result;
}

static void count_down(struct node *node, unsigned *counter)
{
    pthread_mutex_lock(&node->mutex);
    --*counter;
    pthread_cond_broadcast(&node->released);
    pthread_mutex_unlock(&node->mutex);
}

static void *run_helper(void *argument)
{
    struct helper helper = *(struct helper *)argument;
    free(argument);
    helper.run(helper.argument);
    count_down(helper.node, &helper.node->helper_count);
    return NULL;
}

bool node_spawn(struct node *node, void (*run)(void *argument), void *argument)
{
    struct helper *helper = xmalloc(sizeof(*helper));
    *helper = (struct helper){node, run, argument};
    pthread_t thread;
    pthread_mutex_lock(&node->mutex);
    bool started = !node->stopping && node->helper_count < NODE_HELPERS_MAX &&
                   pthread_create(&thread, NULL, run_helper, helper) == 0;
    node->helper_count += started;
    pthread_mutex_unlock(&node->mutex);
    if (started)
        pthread_detach(thread);
    else
        free(helper);
    return started;
}

void node_add(struct node *node, struct directory *directory)
{
    pthread_mutex_lock(&node->mutex);
    struct list *next = node->directories.next;
    while (next != &node->directories &&
           strcmp(container_of(next, struct directory, listed)->name, directory->name) < 0)
        next = next->next;
    list_append(next, &directory->listed);
    if (node->stopping)
        directory_begin_stop(directory);
    pthread_mutex_unlock(&node->mutex);
}

void node_remove(struct node *node, struct directory *directory)
{
    pthread_mutex_lock(&node->mutex);
    list_remove(&directory->listed);
    while (directory->holders > 1)
        pthread_cond_wait(&node->released, &node->mutex);
    directory->holders = 0;
    pthread_mutex_unlock(&node->mutex);
}

static struct directory *find_locked(struct node *node, const char *name, struct error *error)
{
    struct guess guess = {.typed = name};
    list_each (link, &node->directories) {
        struct directory *directory = container_of(link, struct directory, listed);
        if (strcmp(directory->name, name) == 0)
            return directory;
        if (error != NULL)
            guess_offer(&guess, directory->name);
    }
    if (guess.best != NULL)
        error_set(error, -ENOENT, "node %s has no directory '%s'; did you mean '%s'?", node->name,
                  name, guess.best);
    else
        error_set(error, -ENOENT, "node %s has no directory '%s'", node->name, name);
    return NULL;
}

struct directory *node_find(struct node *node, const char *name, struct error *error)
{
    pthread_mutex_lock(&node->mutex);
    struct directory *directory = find_locked(node, name, error);
    if (directory != NULL)
        directory->holders++;
    pthread_mutex_unlock(&node->mutex);
    return directory;
}

size_t node_list(struct node *node, struct directory *all[NODE_DIRECTORIES_MAX])
{
    size_t count = 0;
    pthread_mutex_lock(&node->mutex);
    list_each (link, &node->directories) {
        ASSERT(count < NODE_DIRECTORIES_MAX);
        all[count] = container_of(link, struct directory, listed);
        all[count++]->holders++;
    }
    pthread_mutex_unlock(&node->mutex);
    return count;
}

void node_hold(struct node *node, struct directory *directory)
{
    pthread_mutex_lock(&node->mutex);
    directory->holders++;
    pthread_mutex_unlock(&node->mutex);
}

void node_release(struct node *node, struct directory *directory)
{
    count_down(node, &directory->holders);
}

static struct claim *find_claim(struct node *node, const char *name)
{
    list_each (link, &node->claims)
        if (strcmp(container_of(link, struct claim, link)->name, name) == 0)
            return container_of(link, struct claim, link);
    return NULL;
}

static int check_claim(struct node *node, const char *name, bool fresh, struct error *error)
{
    if (node->stopping)
        return error_set(error, -EBUSY, "node %s is stopping", node->name);
    if (find_claim(node, name) != NULL)
        return error_set(error, -EBUSY, "a copy of '%s' is being made or removed", name);
    if (!fresh)
        return 0;
    if (find_locked(node, name, NULL) != NULL)
        return error_set(error, -EEXIST, "the directory '%s' exists already", name);
    size_t count = 0;
    list_each (link, &node->directories)
        count++;
    list_each (link, &node->claims)
        count++;
    if (count >= NODE_DIRECTORIES_MAX)
        return error_set(error, -EMLINK, "a node holds at most %d directories",
                         NODE_DIRECTORIES_MAX);
    return 0;
}

int node_claim(struct node *node, const char *name, bool fresh, struct error *error)
{
    pthread_mutex_lock(&node->mutex);
    int result = check_claim(node, name, fresh, error);
    if (result == 0) {
        struct claim *claim = xzalloc(sizeof(*claim));
        text_copy(claim->name, sizeof(claim->name), name);
        list_append(&node->claims, &claim->link);
    }
    pthread_mutex_unlock(&node->mutex);
    return result;
}

void node_unclaim(struct node *node, const char *name)
{
    pthread_mutex_lock(&node->mutex);
    struct claim *claim = find_claim(node, name);
    list_remove(&claim->link);
    pthread_mutex_unlock(&node->mutex);
    free(claim);
}

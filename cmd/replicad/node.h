/* What the threads of replicad share. Any thread.
 *
 * The main thread accepts connections and takes signals. Each directory has a thread, and the
 * heartbeats of all have one. None of those waits for another, so a disk that hangs stops one
 * directory only. Whatever has to wait, such as a control request, gets a helper thread. */
#pragma once

#include "base/key.h"
#include "cmd/common/placement.h"
#include "cmd/common/storage.h"
#include "cmd/replicad/events.h"
#include "cmd/replicad/loop_thread.h"
#include "cmd/replicad/mounts.h"
#include "repl/replica.h"

#define NODE_DIRECTORIES_MAX 256
#define NODE_HELPERS_MAX 512

struct directory;

struct node {
    /* Constant once the node runs. The paths are absolute. */
    const char *name;
    struct path state;
    struct path mount_root; /* empty: no FUSE mounts */
    struct path log_folder; /* empty: each log lies with its copy */
    uint64_t log_size;      /* zero: by the size of the disk */
    enum large_writes large_writes;
    struct placement state_placement, log_placement;
    struct mounts mounts;
    char address[ADDRESS_TEXT_SIZE];
    uint64_t started_ms; /* of clock_now_ms */
    struct keyring *keyring;
    struct nfs_server *nfs;
    struct loop_thread heartbeats;

    struct events events;

    /* node.c's. */
    pthread_mutex_t mutex;
    pthread_cond_t released;
    struct list directories; /* by name */
    struct list claims;
    unsigned helper_count;
    _Atomic bool stopping;
};

void node_init(struct node *node);
/* Stops all directories at once, waits for the helpers, and closes the directories. It blocks. */
void node_stop(struct node *node);
/* Reads the key file again, and tells of the outcome in an event. It blocks. */
int node_reload(struct node *node, struct error *error);

/* Runs the function on a new helper thread. False if there are too many or the node is stopping. */
bool node_spawn(struct node *node, void (*run)(void *argument), void *argument);

void node_add(struct node *node, struct directory *directory);
/* Takes the directory off the list, releases it, and waits until all others have. */
void node_remove(struct node *node, struct directory *directory);
/* These three hold directories open until node_release. NULL or -ENOENT if there is none. */
struct directory *node_find(struct node *node, const char *name, struct error *error);
size_t node_list(struct node *node, struct directory *all[NODE_DIRECTORIES_MAX]);
void node_hold(struct node *node, struct directory *directory);
void node_release(struct node *node, struct directory *directory);

/* Reserves a name while its copy is made, removed or replaced. -EBUSY if it is reserved or the node
 * is stopping. With `fresh`, -EEXIST if there is such a directory, and -EMLINK if there are too
 * many. */
int node_claim(struct node *node, const char *name, bool fresh, struct error *error);
void node_unclaim(struct node *node, const char *name);

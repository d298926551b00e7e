/* The door of a service. It finds the VM and the client of each request, counts what they use, and
 * holds an operation back while its VM is past its limit or has its share of the pipeline. A VM is
 * a top-level folder or file, and its operations are reads and changes. Other queries, locks, and
 * changes to the root's own entries are never held. The directory's thread only. */
#pragma once

#include "fs/view.h"
#include "repl/load/accounts.h"
#include "repl/load/share.h"

#define KNOWN_FILES 256

/* It spares most requests the walk to the root. */
struct known_file {
    file_id file;
    struct account *vm; /* held; NULL if it belongs to none */
};

struct traffic {
    struct host *host;
    struct fs_observer observer;
    uint64_t started_us, last_serial;
    struct accounts vms, clients;
    struct known_file known[KNOWN_FILES];
    uint64_t known_until_us;
    struct list waiting; /* VMs that have requests held */
    uint64_t due_us;     /* when time alone lets one of those go; or UINT64_MAX */
    bool crowded;
    struct share share;
};

/* Joins the observers, to hear of each request's end. */
void traffic_init(struct traffic *traffic, struct host *host, struct list *observers);
/* Begins a spell of serving, with no request under way. */
void traffic_start(struct traffic *traffic);
/* Forgets and frees everything, and touches no request. */
void traffic_reset(struct traffic *traffic);

/* True if the request is held: it is on a list by its `link`, and may be taken off to end it.
 * `view` is the committed one, here and below. */
bool traffic_enter(struct traffic *traffic, struct view *view, struct fs_request *request);
/* Appends the requests that may go on now. While the pipeline is `crowded`, what room it has left
 * is kept for VMs that ask for little. */
void traffic_release(struct traffic *traffic, bool crowded, struct list *queries,
                     struct list *changes);
/* Appends all that are held. */
void traffic_release_all(struct traffic *traffic, struct list *requests);
/* A limit has been changed. */
void traffic_read_limits(struct traffic *traffic, struct view *view);

static inline bool traffic_holds(const struct traffic *traffic)
{
    return !list_empty(&traffic->waiting);
}

/* When the request that has been held longest was submitted, or UINT64_MAX. */
uint64_t traffic_oldest_us(const struct traffic *traffic);
/* Until traffic_release has more to do without an event, or UINT32_MAX. */
uint32_t traffic_delay_ms(const struct traffic *traffic);

/* Its rows are in `memory`, which the caller frees. */
struct load_report traffic_report(const struct traffic *traffic, struct buffer *memory);

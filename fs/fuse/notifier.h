/* Tells the kernel to drop what it has cached. To drop a name or a page it takes locks that a
 * client may hold while waiting for our answer, so those notices are sent by a thread of their own.
 */
#pragma once

#include "base/loop.h"
#include "fs/rows.h"

struct notifier;

/* `progressed` runs on the loop after notifier_mark has been reached. */
int notifier_start(struct loop *loop, int device, void (*progressed)(void *context), void *context,
                   struct notifier **started, struct error *error);
/* Gives up the notices not yet sent, and frees the notifier if its thread has ended. Answer the
 * kernel's requests and try again until it has. */
bool notifier_try_stop(struct notifier *notifier);

/* Done when it returns: this takes no such lock. */
void notifier_attributes(struct notifier *notifier, file_id file);
/* Attributes, and the pages in [offset, end). `notice` starts at zero, and belongs to the file:
 * with it, a notice that still waits is widened and the queue stays bounded. */
void notifier_pages(struct notifier *notifier, file_id file, uint64_t offset, uint64_t end,
                    uint64_t *notice);
/* A name that is `gone` also lets go of its file. Any other is checked again before its next use.
 */
void notifier_name(struct notifier *notifier, file_id dir, const char *name, bool gone);
/* Asks the kernel to forget those of the files that nobody uses. Older kernels cannot. */
void notifier_prune(struct notifier *notifier, const file_id *files, size_t count);
size_t notifier_backlog(struct notifier *notifier);

/* Stands for all notices so far. */
uint64_t notifier_mark(struct notifier *notifier);
bool notifier_reached(struct notifier *notifier, uint64_t mark);

/* Changing a file that may share its blocks. The caller writes the inode. In a directory that has
 * never shared, these do nothing but the obvious. */
#pragma once

#include "fs/posix/sharing/layer.h"

/* Gives the file a layer that it may write to. */
int head_open(struct change_plan *plan, struct inode *inode);
/* The same, and one that may have ranges. */
int head_open_movable(struct change_plan *plan, struct inode *inode);
/* The open layer is getting these blocks, which may lie in the change. */
int head_note_write(struct change_plan *plan, struct inode *inode, uint64_t block,
                    struct bytes data);
/* Makes these blocks holes. It opens the layer, so no write to it may be planned before. */
int head_punch(struct change_plan *plan, struct inode *inode, uint64_t block, uint64_t end);
/* The file gives up all its blocks. */
int head_remove(struct change_plan *plan, const struct inode *inode);
/* Makes a new file, or one that has given up its blocks, share all those of `source`. */
void head_share(struct pass *pass, struct inode *inode, const struct inode *source);
/* Has the file, which has a hole there, show blocks of another layer. */
void head_show(struct pass *pass, struct inode *inode, struct layer_range range);

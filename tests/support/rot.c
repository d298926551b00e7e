#include "tests/support/rot.h"

bool rot_file_block(struct memory_disk *data, struct view *view, file_id file, uint64_t block)
{
    struct block_home home;
    return store_where(view, file, block, &home) == 0 && home.is_written &&
           memory_disk_rot(data, home.name, home.offset + 100);
}

#include "fs/posix/inode.h"

#define INODE_PLAIN 1
#define INODE_LAYERED 2
#define INODE_ROW_MAX 129

bool file_type_is_valid(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

static void put_time(struct buffer *buffer, struct timespec time)
{
    put_u64(buffer, (uint64_t)time.tv_sec);
    put_u32(buffer, (uint32_t)time.tv_nsec);
}

static struct timespec get_time(struct reader *reader)
{
    struct timespec time;
    time.tv_sec = (time_t)get_u64(reader);
    uint32_t nanoseconds = get_u32(reader);
    reader->failed |= nanoseconds >= NS_PER_SECOND;
    time.tv_nsec = nanoseconds;
    return time;
}

void put_attr(struct buffer *buffer, const struct fs_attr *attr)
{
    put_u32(buffer, attr->mode);
    put_u32(buffer, attr->nlink);
    put_u32(buffer, attr->uid);
    put_u32(buffer, attr->gid);
    put_u64(buffer, attr->rdev);
    put_u64(buffer, attr->size);
    put_time(buffer, attr->atime);
    put_time(buffer, attr->mtime);
    put_time(buffer, attr->ctime);
}

void get_attr(struct reader *reader, struct fs_attr *attr)
{
    attr->mode = get_u32(reader);
    attr->nlink = get_u32(reader);
    attr->uid = get_u32(reader);
    attr->gid = get_u32(reader);
    attr->rdev = get_u64(reader);
    attr->size = get_u64(reader);
    attr->atime = get_time(reader);
    attr->mtime = get_time(reader);
    attr->ctime = get_time(reader);
    reader->failed |= !file_type_is_valid(attr->mode) || attr->size > FILE_SIZE_MAX ||
                      attr->ctime.tv_sec == INT64_MAX;
}

int inode_get(struct view *view, file_id file, struct inode *inode)
{
    struct row_key key;
    struct bytes value;
    int result = view_get(view, key_of(&key, TABLE_INODE, file), &value);
    if (result != 0)
        return result == -ENOENT ? -ESTALE : result;
    return inode_decode(value, file, inode);
}

int inode_decode(struct bytes value, file_id file, struct inode *inode)
{
    struct reader reader = reader_of(value);
    uint8_t version = get_u8(&reader);
    if (version != INODE_PLAIN && version != INODE_LAYERED)
        return version > INODE_LAYERED ? -EPROTONOSUPPORT : -EIO;
    inode->attr.id = file;
    inode->attr.used_bytes = 0;
    get_attr(&reader, &inode->attr);
    inode->parent = get_u64(&reader);
    inode->cookie = get_u64(&reader);
    inode->next_cookie = get_u64(&reader);
    inode->verifier = get_u64(&reader);
    inode->flags = get_u32(&reader);
    inode->xattr_count = get_u32(&reader);
    inode->xattr_name_bytes = get_u32(&reader);
    inode->layer = version == INODE_LAYERED ? get_u64(&reader) : 0;
    inode->inherited_blocks = version == INODE_LAYERED ? get_u64(&reader) : 0;
    reader.failed |= version == INODE_LAYERED && (inode->layer == 0 || inode->layer >= INT64_MAX ||
                                                  inode->inherited_blocks > FILE_BLOCKS_MAX);
    inode->expect = row_fingerprint(value);
    return reader_done(&reader) ? 0 : -EIO;
}

int inode_get_linked(struct view *view, file_id file, struct inode *inode)
{
    int result = inode_get(view, file, inode);
    return result == -ESTALE ? -EIO : result;
}

int inode_get_regular(struct view *view, file_id file, struct inode *inode)
{
    int result = inode_get(view, file, inode);
    if (result == 0 && !S_ISREG(inode->attr.mode))
        return S_ISDIR(inode->attr.mode) ? -EISDIR : -EINVAL;
    return result;
}

void inode_encode(struct buffer *row, const struct inode *inode)
{
    put_u8(row, inode->layer != 0 ? INODE_LAYERED : INODE_PLAIN);
    put_attr(row, &inode->attr);
    put_u64(row, inode->parent);
    put_u64(row, inode->cookie);
    put_u64(row, inode->next_cookie);
    put_u64(row, inode->verifier);
    put_u32(row, inode->flags);
    put_u32(row, inode->xattr_count);
    put_u32(row, inode->xattr_name_bytes);
    if (inode->layer != 0) {
        put_u64(row, inode->layer);
        put_u64(row, MIN(inode->inherited_blocks, FILE_BLOCKS_MAX));
    }
}

void inode_put(struct buffer *change, const struct inode *inode)
{
    /* This buffer never grows, so a write allocates nothing for it. */
    uint8_t space[INODE_ROW_MAX];
    struct buffer row = {.data = space, .capacity = sizeof(space)};
    inode_encode(&row, inode);
    ASSERT(row.data == space);

    struct row_key key;
    change_add(change, &(struct item){.kind = ITEM_PUT,
                                      .key = key_of(&key, TABLE_INODE, inode->attr.id),
                                      .value = buffer_bytes(&row),
                                      .expect = inode->expect});
}

struct fs_attr inode_attr(struct view *view, const struct inode *inode)
{
    struct fs_attr attr = inode->attr;
    if (!S_ISREG(attr.mode))
        return attr;
    uint64_t own = view_used_bytes(view, inode_layer(inode));
    attr.used_bytes = MAX(
        own, MIN(own + inode->inherited_blocks * FS_BLOCK_SIZE, roundup(attr.size, FS_BLOCK_SIZE)));
    return attr;
}

void inode_changed(struct inode *inode, int64_t now_ns)
{
    now_ns = MAX(now_ns, 0);
    struct timespec now = {now_ns / NS_PER_SECOND, now_ns % NS_PER_SECOND};
    struct timespec *ctime = &inode->attr.ctime;
    if (now.tv_sec > ctime->tv_sec || (now.tv_sec == ctime->tv_sec && now.tv_nsec > ctime->tv_nsec))
        *ctime = now;
    else if (++ctime->tv_nsec == NS_PER_SECOND)
        *ctime = (struct timespec){ctime->tv_sec + 1, 0};
}

void inode_modified(struct inode *inode, int64_t now_ns)
{
    inode_changed(inode, now_ns);
    inode->attr.mtime = inode->attr.ctime;
}

uint64_t posix_used_bytes(struct view *view, file_id file)
{
    struct inode inode;
    return inode_get(view, file, &inode) == 0 ? inode_attr(view, &inode).used_bytes : 0;
}

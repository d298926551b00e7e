#include "fs/posix/inode.h"

#define INODE_VERSION 1
#define INODE_ROW_SIZE 113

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

    struct reader reader = reader_of(value);
    uint8_t version = get_u8(&reader);
    if (version != INODE_VERSION)
        return version > INODE_VERSION ? -EPROTONOSUPPORT : -EIO;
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

void inode_put(struct buffer *change, const struct inode *inode)
{
    /* The row has one size, so this buffer never grows and a write allocates nothing for it. */
    uint8_t space[INODE_ROW_SIZE];
    struct buffer row = {.data = space, .capacity = sizeof(space)};
    put_u8(&row, INODE_VERSION);
    put_attr(&row, &inode->attr);
    put_u64(&row, inode->parent);
    put_u64(&row, inode->cookie);
    put_u64(&row, inode->next_cookie);
    put_u64(&row, inode->verifier);
    put_u32(&row, inode->flags);
    put_u32(&row, inode->xattr_count);
    put_u32(&row, inode->xattr_name_bytes);
    ASSERT(row.size == sizeof(space));

    struct row_key key;
    change_add(change, &(struct item){.kind = ITEM_PUT,
                                      .key = key_of(&key, TABLE_INODE, inode->attr.id),
                                      .value = buffer_bytes(&row),
                                      .expect = inode->expect});
}

struct fs_attr inode_attr(struct view *view, const struct inode *inode)
{
    struct fs_attr attr = inode->attr;
    if (S_ISREG(attr.mode))
        attr.used_bytes = view_used_bytes(view, attr.id);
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

#include "fs/nfs/v4/attributes.h"

#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/units.h"
#include "fs/nfs/v4/registry.h"

#define ATTRIBUTE_COUNT (FATTR4_XATTR_SUPPORT + 1)
#define FSCHARSET_CAP4_CONTAINS_NON_UTF8 1
/* A standby view goes back at a checkpoint, so all that is promised is that it differs. */
#define NFS4_CHANGE_TYPE_IS_UNDEFINED 4
#define OWNER_DIGITS_MAX 10

enum {
    GET = 1 << 0,
    SET = 1 << 1,
    OF_ENTRY = 1 << 2, /* known without the file's inode */
    OF_SPACE = 1 << 3,
    FIXED_32 = 1 << 4 | GET, /* the same for all files, and in the table */
    FIXED_64 = 1 << 5 | GET,
};

static const struct {
    unsigned flags;
    uint64_t value;
} attributes[ATTRIBUTE_COUNT] = {
    [FATTR4_SUPPORTED_ATTRS] = {GET, 0},
    [FATTR4_TYPE] = {GET | OF_ENTRY, 0},
    [FATTR4_FH_EXPIRE_TYPE] = {FIXED_32, 0},
    [FATTR4_CHANGE] = {GET, 0},
    [FATTR4_SIZE] = {GET | SET, 0},
    [FATTR4_LINK_SUPPORT] = {FIXED_32, true},
    [FATTR4_SYMLINK_SUPPORT] = {FIXED_32, true},
    [FATTR4_NAMED_ATTR] = {FIXED_32, false},
    [FATTR4_FSID] = {GET, 0},
    [FATTR4_UNIQUE_HANDLES] = {FIXED_32, true},
    [FATTR4_LEASE_TIME] = {GET, 0},
    [FATTR4_RDATTR_ERROR] = {FIXED_32 | OF_ENTRY, NFS4_OK},
    [FATTR4_ACLSUPPORT] = {FIXED_32, 0},
    [FATTR4_CANSETTIME] = {FIXED_32, true},
    [FATTR4_CASE_INSENSITIVE] = {FIXED_32, false},
    [FATTR4_CASE_PRESERVING] = {FIXED_32, true},
    [FATTR4_CHOWN_RESTRICTED] = {FIXED_32, true},
    [FATTR4_FILEHANDLE] = {GET, 0},
    [FATTR4_FILEID] = {GET | OF_ENTRY, 0},
    [FATTR4_FILES_AVAIL] = {GET | OF_SPACE, 0},
    [FATTR4_FILES_FREE] = {GET | OF_SPACE, 0},
    [FATTR4_FILES_TOTAL] = {GET | OF_SPACE, 0},
    [FATTR4_HOMOGENEOUS] = {FIXED_32, true},
    [FATTR4_MAXFILESIZE] = {FIXED_64, FILE_SIZE_MAX},
    [FATTR4_MAXLINK] = {FIXED_32, FS_LINKS_MAX},
    [FATTR4_MAXNAME] = {FIXED_32, FS_NAME_MAX},
    [FATTR4_MAXREAD] = {FIXED_64, FS_IO_MAX},
    [FATTR4_MAXWRITE] = {FIXED_64, FS_IO_MAX},
    [FATTR4_MODE] = {GET | SET, 0},
    [FATTR4_NO_TRUNC] = {FIXED_32, true},
    [FATTR4_NUMLINKS] = {GET, 0},
    [FATTR4_OWNER] = {GET | SET, 0},
    [FATTR4_OWNER_GROUP] = {GET | SET, 0},
    [FATTR4_RAWDEV] = {GET, 0},
    [FATTR4_SPACE_AVAIL] = {GET | OF_SPACE, 0},
    [FATTR4_SPACE_FREE] = {GET | OF_SPACE, 0},
    [FATTR4_SPACE_TOTAL] = {GET | OF_SPACE, 0},
    [FATTR4_SPACE_USED] = {GET, 0},
    [FATTR4_TIME_ACCESS] = {GET, 0},
    [FATTR4_TIME_ACCESS_SET] = {SET, 0},
    [FATTR4_TIME_DELTA] = {GET, 0},
    [FATTR4_TIME_METADATA] = {GET, 0},
    [FATTR4_TIME_MODIFY] = {GET, 0},
    [FATTR4_TIME_MODIFY_SET] = {SET, 0},
    [FATTR4_MOUNTED_ON_FILEID] = {GET | OF_ENTRY, 0},
    [FATTR4_SUPPATTR_EXCLCREAT] = {GET, 0},
    [FATTR4_FS_CHARSET_CAP] = {FIXED_32, FSCHARSET_CAP4_CONTAINS_NON_UTF8},
    [FATTR4_CLONE_BLKSIZE] = {FIXED_32, FS_BLOCK_SIZE},
    [FATTR4_CHANGE_ATTR_TYPE] = {FIXED_32, NFS4_CHANGE_TYPE_IS_UNDEFINED},
    [FATTR4_MODE_UMASK] = {SET, 0},
    [FATTR4_XATTR_SUPPORT] = {FIXED_32, true},
};

static unsigned attribute_count(const struct compound *compound)
{
    return compound->minor == 1 ? FATTR4_FS_CHARSET_CAP + 1 : ATTRIBUTE_COUNT;
}

/* Those of `which`, or of all if that is NULL, that have any of the flags. */
static struct bitmap select_attributes(unsigned count, const struct bitmap *which, unsigned flags)
{
    struct bitmap selected = {0};
    for (unsigned bit = 0; bit < count; bit++) {
        if ((which == NULL || bitmap_has(which, bit)) && (attributes[bit].flags & flags))
            bitmap_add(&selected, bit);
    }
    return selected;
}

static bool all_have(unsigned count, const struct bitmap *which, unsigned flags)
{
    struct bitmap selected = select_attributes(count, which, flags);
    return !which->beyond && memcmp(selected.words, which->words, sizeof(which->words)) == 0;
}

bool fattr_supports(const struct compound *compound, const struct bitmap *which)
{
    return all_have(attribute_count(compound), which, GET | SET);
}

nfs4_status fattr_check_readable(const struct bitmap *which)
{
    return bitmap_has(which, FATTR4_TIME_ACCESS_SET) || bitmap_has(which, FATTR4_TIME_MODIFY_SET)
               ? NFS4ERR_INVAL
               : NFS4_OK;
}

bool fattr_needs_space(const struct bitmap *which)
{
    struct bitmap selected = select_attributes(FATTR4_SPACE_TOTAL + 1, which, OF_SPACE);
    return (selected.words[0] | selected.words[1]) != 0;
}

/* Handles. That of the pseudo root is the handle of a directory with no id. */

uint64_t mount_point_of(struct id directory)
{
    return load_be32(directory.bytes) | 2;
}

void put_handle(struct buffer *buffer, struct id directory, file_id file)
{
    uint8_t handle[HANDLE_SIZE];
    put_opaque(buffer, handle_encode_id(directory, file, handle));
}

int parse_handle(struct bytes handle, struct nfs4_file *file)
{
    *file = (struct nfs4_file){0};
    int result = handle_decode(handle, &file->directory, &file->id);
    return file->id == 0 || (!id_is_set(file->directory) && file->id != FS_ROOT) ? -EBADF : result;
}

/* Reading */

uint64_t change_of(const struct fs_attr *attr)
{
    return (uint64_t)attr->ctime.tv_sec * NS_PER_SECOND + (uint64_t)attr->ctime.tv_nsec;
}

void put_change_info(struct buffer *buffer, const struct fs_attr *before,
                     const struct fs_attr *after)
{
    put_u32(buffer, before->id != 0 && after->id != 0);
    put_u64(buffer, before->id != 0 ? change_of(before) : 0);
    /* Never equal to the first, so that the client does not trust its cache. */
    put_u64(buffer, after->id != 0 ? change_of(after) : 1);
}

static uint32_t type_of(uint32_t mode)
{
    static const uint32_t formats[] = {
        [NF4REG] = S_IFREG, [NF4DIR] = S_IFDIR,   [NF4BLK] = S_IFBLK, [NF4CHR] = S_IFCHR,
        [NF4LNK] = S_IFLNK, [NF4SOCK] = S_IFSOCK, [NF4FIFO] = S_IFIFO};
    uint32_t type = NF4FIFO;
    while (type > NF4REG && formats[type] != (mode & S_IFMT))
        type--;
    return type;
}

static void put_time(struct buffer *buffer, struct timespec time)
{
    put_u64(buffer, (uint64_t)time.tv_sec);
    put_u32(buffer, (uint32_t)time.tv_nsec);
}

static void put_owner(struct buffer *buffer, uint32_t id)
{
    char text[OWNER_DIGITS_MAX + 1];
    snprintf(text, sizeof(text), "%u", id);
    put_opaque(buffer, span_of_text(text));
}

static void put_file_system_value(struct buffer *buffer, const struct compound *compound,
                                  unsigned bit, const struct disk_space *space)
{
    struct bitmap bitmap;
    switch (bit) {
    case FATTR4_SUPPORTED_ATTRS:
        bitmap = select_attributes(attribute_count(compound), NULL, GET | SET);
        return put_bitmap(buffer, &bitmap);
    case FATTR4_SUPPATTR_EXCLCREAT:
        bitmap = select_attributes(attribute_count(compound), NULL, SET);
        bitmap_drop(&bitmap, FATTR4_TIME_ACCESS_SET);
        bitmap_drop(&bitmap, FATTR4_TIME_MODIFY_SET);
        return put_bitmap(buffer, &bitmap);
    case FATTR4_FSID:
        return put_id(buffer, compound->current.directory);
    case FATTR4_LEASE_TIME:
        return put_u32(buffer, compound->session->client->identity.lease_ms / SECOND_MS);
    case FATTR4_TIME_DELTA:
        return put_time(buffer, (struct timespec){0, 1});
    case FATTR4_FILES_AVAIL:
    case FATTR4_FILES_FREE:
        return put_u64(buffer, space->free_files);
    case FATTR4_FILES_TOTAL:
        return put_u64(buffer, space->total_files);
    case FATTR4_SPACE_AVAIL:
    case FATTR4_SPACE_FREE:
        return put_u64(buffer, space->free_bytes);
    case FATTR4_SPACE_TOTAL:
        return put_u64(buffer, space->total_bytes);
    default:
        if ((attributes[bit].flags & FIXED_64) == FIXED_64)
            return put_u64(buffer, attributes[bit].value);
        ASSERT((attributes[bit].flags & FIXED_32) == FIXED_32);
        return put_u32(buffer, (uint32_t)attributes[bit].value);
    }
}

static void put_value(struct buffer *buffer, const struct compound *compound, unsigned bit,
                      const struct described_file *file)
{
    const struct fs_attr *attr = file->attr;
    struct id directory = compound->current.directory;
    switch (bit) {
    case FATTR4_TYPE:
        return put_u32(buffer, type_of(attr->mode));
    case FATTR4_CHANGE:
        return put_u64(buffer, change_of(attr));
    case FATTR4_SIZE:
        return put_u64(buffer, attr->size);
    case FATTR4_FILEHANDLE:
        return put_handle(buffer, directory, attr->id);
    case FATTR4_FILEID:
        return put_u64(buffer, attr->id);
    case FATTR4_MOUNTED_ON_FILEID:
        return put_u64(buffer, attr->id == FS_ROOT && id_is_set(directory)
                                   ? mount_point_of(directory)
                                   : attr->id);
    case FATTR4_MODE:
        return put_u32(buffer, attr->mode & ALLPERMS);
    case FATTR4_NUMLINKS:
        return put_u32(buffer, attr->nlink);
    case FATTR4_OWNER:
        return put_owner(buffer, attr->uid);
    case FATTR4_OWNER_GROUP:
        return put_owner(buffer, attr->gid);
    case FATTR4_RAWDEV:
        put_u32(buffer, major(attr->rdev));
        return put_u32(buffer, minor(attr->rdev));
    case FATTR4_SPACE_USED:
        return put_u64(buffer, attr->used_bytes);
    case FATTR4_TIME_ACCESS:
        return put_time(buffer, attr->atime);
    case FATTR4_TIME_METADATA:
        return put_time(buffer, attr->ctime);
    case FATTR4_TIME_MODIFY:
        return put_time(buffer, attr->mtime);
    default:
        return put_file_system_value(buffer, compound, bit, &file->space);
    }
}

void fattr_put(struct buffer *buffer, const struct compound *compound, const struct bitmap *which,
               const struct described_file *file)
{
    size_t start = buffer->size;
    unsigned count = attribute_count(compound);
    struct bitmap given = select_attributes(count, which, file->partial ? OF_ENTRY : GET);
    put_bitmap(buffer, &given);
    put_u32(buffer, 0);
    size_t values_at = buffer->size;
    for (unsigned bit = 0; bit < count; bit++) {
        if (bitmap_has(&given, bit))
            put_value(buffer, compound, bit, file);
    }
    store_be32(buffer->data + values_at - sizeof(uint32_t), (uint32_t)(buffer->size - values_at));
    ASSERT(buffer->size - start <= FATTR_SIZE_MAX);
}

/* Setting */

static nfs4_status take_owner(struct reader *reader, uint32_t *id)
{
    struct bytes text = get_opaque(reader, NFS4_OPAQUE_MAX);
    uint64_t value = 0;
    if (text.size == 0)
        return NFS4ERR_INVAL;
    for (size_t i = 0; i < text.size; i++) {
        if (text.data[i] < '0' || text.data[i] > '9' || i == OWNER_DIGITS_MAX)
            return NFS4ERR_BADOWNER;
        value = value * 10 + (text.data[i] - '0');
    }
    *id = (uint32_t)value;
    return value < UINT32_MAX ? NFS4_OK : NFS4ERR_BADOWNER;
}

static nfs4_status take_time(struct reader *reader, struct fs_request *request,
                             struct timespec *time, unsigned given_flag, unsigned now_flag)
{
    bool given = get_bool(reader);
    request->set |= given ? given_flag : now_flag;
    if (!given)
        return NFS4_OK;
    time->tv_sec = (time_t)get_u64(reader);
    time->tv_nsec = get_u32(reader);
    return time->tv_nsec < NS_PER_SECOND ? NFS4_OK : NFS4ERR_INVAL;
}

static nfs4_status take_value(struct reader *reader, unsigned bit, struct fs_request *request)
{
    struct fs_attr *values = &request->values;
    switch (bit) {
    case FATTR4_SIZE:
        request->set |= FS_SET_SIZE;
        values->size = get_u64(reader);
        return values->size <= FILE_SIZE_MAX ? NFS4_OK : NFS4ERR_FBIG;
    case FATTR4_OWNER:
        request->set |= FS_SET_UID;
        return take_owner(reader, &values->uid);
    case FATTR4_OWNER_GROUP:
        request->set |= FS_SET_GID;
        return take_owner(reader, &values->gid);
    case FATTR4_TIME_ACCESS_SET:
        return take_time(reader, request, &values->atime, FS_SET_ATIME, FS_SET_ATIME_NOW);
    case FATTR4_TIME_MODIFY_SET:
        return take_time(reader, request, &values->mtime, FS_SET_MTIME, FS_SET_MTIME_NOW);
    default:
        /* RFC 8275: a umask comes in place of the mode, and only for a new file. */
        if ((request->set & FS_SET_MODE) || (bit == FATTR4_MODE_UMASK && request->op != FS_CREATE))
            return NFS4ERR_INVAL;
        request->set |= FS_SET_MODE;
        values->mode = get_u32(reader);
        request->umask = bit == FATTR4_MODE_UMASK ? get_u32(reader) : 0;
        return values->mode > ALLPERMS || request->umask > ACCESSPERMS ? NFS4ERR_INVAL : NFS4_OK;
    }
}

nfs4_status fattr_take(const struct compound *compound, const struct fattr *fattr,
                       struct fs_request *request)
{
    if (!fattr_supports(compound, &fattr->which))
        return NFS4ERR_ATTRNOTSUPP;
    if (!all_have(ATTRIBUTE_COUNT, &fattr->which, SET))
        return NFS4ERR_INVAL;
    struct reader reader = reader_of(fattr->values);
    for (unsigned bit = 0; bit < ATTRIBUTE_COUNT; bit++) {
        nfs4_status status =
            bitmap_has(&fattr->which, bit) ? take_value(&reader, bit, request) : NFS4_OK;
        if (status != NFS4_OK)
            return reader.failed ? NFS4ERR_BADXDR : status;
    }
    return reader_done(&reader) ? NFS4_OK : NFS4ERR_BADXDR;
}

nfs4_status fattr_take_initial(const struct compound *compound, const struct fattr *fattr,
                               uint32_t type, struct fs_request *request)
{
    request->values.mode = type == S_IFDIR ? S_IRWXU : S_IRUSR | S_IWUSR;
    nfs4_status status = fattr_take(compound, fattr, request);
    request->values.mode |= type;
    request->set &= ~(unsigned)(FS_SET_MODE | FS_SET_SIZE);
    return status;
}

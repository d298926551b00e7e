/* The database on LMDB. Each value is stored behind a checksum and a link, the hash of the next
 * key. The checksums prove the rows that are there, and the links prove that none is missing. */
#include <fcntl.h>
#include <lmdb.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/hash.h"
#include "fs/database.h"
#include "fs/store/guard.h"
#include "fs/store/keys.h"
#include "fs/store/lmdb_files.h"

#define DATABASE_FORMAT 1
#define CHECKSUM_SIZE 8
#define HEADER_SIZE 16
#define LINK_END 0
#define STORED_VALUE_MAX (ROW_VALUE_MAX + KIB)
#define FREE_LIST_DBI 0

/* Rows leave one part in so many of the map free, for the pages that a commit copies. */
#define MAP_SPARE_SHARE 8
/* Space held past the end of the file, so that commits work when others have filled the disk. */
#define HEADROOM_BYTES_MIN (4 * MIB)
#define HEADROOM_BYTES_MAX (64 * MIB)

struct lmdb {
    struct database database;
    MDB_env *env;
    MDB_dbi rows;
    MDB_txn *write;
    MDB_cursor *write_cursor; /* `write` frees it */
    struct buffer scratch;
    uint64_t allocated_bytes, waits_before;
    _Atomic uint64_t room_bytes;
    atomic_bool damaged; /* then nothing more is written */
};

struct lmdb_reader {
    struct database_reader base;
    MDB_txn *txn;
    MDB_cursor *cursor;
    bool spoiled; /* a fault left the cursor half moved */
};

/* The arguments of whatever runs under the guard. */
struct lmdb_call {
    struct lmdb *lmdb;
    struct lmdb_reader *reader;
    struct bytes key, value, to;
    struct row_position *position;
    MDB_cursor *cursor; /* left open if a fault cuts a walk short */
    const char *path;
    enum database_mode mode;
    uint64_t map_bytes;
    uint32_t format;
};

static struct lmdb *lmdb_of(struct database *database)
{
    return container_of(database, struct lmdb, database);
}

static MDB_val val_of(struct bytes bytes)
{
    return (MDB_val){bytes.size, (void *)bytes.data};
}

static struct bytes bytes_of(MDB_val val)
{
    return (struct bytes){val.mv_data, val.mv_size};
}

/* Runs an action that returns one of LMDB's codes, and gives a negative errno. */
static int run(int (*action)(void *context), struct lmdb_call *call)
{
    int code = guard_run(action, call);
    if (code >= 0)
        return code == ENOENT || code == EAGAIN ? -EIO : -code;
    if (code == MDB_MAP_FULL)
        return -ENOSPC;
    if (code == MDB_READERS_FULL)
        return -EMFILE;
    call->lmdb->damaged = true;
    return -EIO;
}

/* LMDB reports a write that a full disk cut short as EIO. */
static int run_writing(int (*action)(void *context), struct lmdb_call *call)
{
    int result = run(action, call), descriptor;
    struct statvfs system;
    if (result == -EIO && !call->lmdb->damaged &&
        mdb_env_get_fd(call->lmdb->env, &descriptor) == 0 && fstatvfs(descriptor, &system) == 0 &&
        system.f_bavail * system.f_frsize < MIB)
        return -ENOSPC;
    return result;
}

/* A hidden row before all others. It links to the first, and names the commit that wrote it, so
 * that a damaged root cannot lead to an older tree that is still lying around. */
static const struct bytes anchor = {(const uint8_t *)"\0", 1};
static const struct bytes after_anchor = {(const uint8_t *)"\0\0", 2};

struct linked_row {
    struct row row;
    uint64_t link;
};

/* Where a key is or belongs. */
struct row_position {
    struct linked_row before, found;
    bool exact, at_end;
};

static uint64_t link_to(struct bytes key)
{
    return hash_bytes(key.data, key.size);
}

static uint64_t row_checksum(struct bytes key, struct bytes stored)
{
    return hash_seeded(stored.data + CHECKSUM_SIZE, stored.size - CHECKSUM_SIZE, link_to(key));
}

/* Moves a cursor and checks the row that it lands on. */
static int move(MDB_cursor *cursor, MDB_cursor_op op, struct bytes from, struct linked_row *linked)
{
    MDB_val key = val_of(from), value;
    int code = mdb_cursor_get(cursor, &key, &value, op);
    if (code != 0)
        return code;
    struct bytes stored = bytes_of(value);
    if (key.mv_size == 0 || key.mv_size > LONG_KEY_MAX || stored.size < HEADER_SIZE ||
        stored.size > STORED_VALUE_MAX ||
        load_be64(stored.data) != row_checksum(bytes_of(key), stored))
        return MDB_CORRUPTED;
    linked->row =
        (struct row){bytes_of(key), {stored.data + HEADER_SIZE, stored.size - HEADER_SIZE}};
    linked->link = load_be64(stored.data + CHECKSUM_SIZE);
    return 0;
}

/* Leaves the cursor on `before`, except on an exact match that does not `need_before`. */
static int find(MDB_cursor *cursor, struct bytes key, bool need_before,
                struct row_position *position)
{
    if (bytes_compare(key, anchor) <= 0)
        key = after_anchor;
    int code = move(cursor, MDB_SET_RANGE, key, &position->found);
    if (code != 0 && code != MDB_NOTFOUND)
        return code;
    position->at_end = code != 0;
    int order = position->at_end ? 1 : bytes_compare(position->found.row.key, key);
    position->exact = order == 0;
    if (position->exact && !need_before)
        return 0;
    code = move(cursor, position->at_end ? MDB_LAST : MDB_PREV, NO_BYTES, &position->before);
    if (code != 0)
        return code == MDB_NOTFOUND ? MDB_CORRUPTED : code;
    uint64_t link = position->at_end ? LINK_END : link_to(position->found.row.key);
    bool sound = order >= 0 && bytes_compare(position->before.row.key, key) < 0 &&
                 position->before.link == link;
    return sound ? 0 : MDB_CORRUPTED;
}

/* With MDB_CURRENT it replaces the row under the cursor. */
static int write_row(struct lmdb *lmdb, struct row row, uint64_t link, unsigned flags)
{
    /* The row may lie in the very page that is about to change. */
    struct long_key room;
    struct bytes key = key_copy(&room, row.key);
    struct buffer *stored = &lmdb->scratch;
    stored->size = 0;
    store_be64(buffer_extend(stored, HEADER_SIZE) + CHECKSUM_SIZE, link);
    put_raw(stored, row.value.data, row.value.size);
    store_be64(stored->data, row_checksum(key, buffer_bytes(stored)));
    MDB_val key_val = val_of(key), value = val_of(buffer_bytes(stored));
    return mdb_cursor_put(lmdb->write_cursor, &key_val, &value, flags);
}

static int write_anchor(struct lmdb *lmdb, uint64_t link)
{
    uint8_t commit[8];
    store_be64(commit, mdb_txn_id(lmdb->write));
    return write_row(lmdb, (struct row){anchor, {commit, sizeof(commit)}}, link, 0);
}

static int seek_action(void *context)
{
    struct lmdb_call *call = context;
    return find(call->reader->cursor, call->key, false, call->position);
}

static int lmdb_reader_seek(struct database_reader *base, struct bytes key, struct row *row)
{
    struct lmdb_reader *reader = container_of(base, struct lmdb_reader, base);
    if (reader->spoiled)
        return -EIO;
    struct row_position position;
    struct lmdb_call call = {
        .lmdb = lmdb_of(base->database), .reader = reader, .key = key, .position = &position};
    if (run(seek_action, &call) < 0) {
        reader->spoiled = true;
        return -EIO;
    }
    if (position.at_end)
        return -ENOENT;
    *row = position.found.row;
    return 0;
}

static int reader_close_action(void *context)
{
    struct lmdb_reader *reader = ((struct lmdb_call *)context)->reader;
    if (reader->cursor != NULL)
        mdb_cursor_close(reader->cursor);
    if (reader->txn != NULL)
        mdb_txn_abort(reader->txn);
    return 0;
}

/* Ending a reader writes to the mapped lock file, which faults once its file system has shut down.
 * LMDB's record of the reader is then lost, and the database counts as damaged. */
static void lmdb_reader_close(struct database_reader *base)
{
    struct lmdb_reader *reader = container_of(base, struct lmdb_reader, base);
    run(reader_close_action,
        &(struct lmdb_call){.lmdb = lmdb_of(base->database), .reader = reader});
    free(reader);
}

/* The first use of a tree reads its record. mdb_stat does that with no memory for a fault to leak.
 */
static int open_cursor(MDB_txn *txn, MDB_dbi dbi, MDB_cursor **cursor)
{
    MDB_stat tree;
    int code = mdb_stat(txn, dbi, &tree);
    return code != 0 ? code : mdb_cursor_open(txn, dbi, cursor);
}

static int reader_action(void *context)
{
    struct lmdb_call *call = context;
    struct lmdb_reader *reader = call->reader;
    int code = mdb_txn_begin(call->lmdb->env, NULL, MDB_RDONLY, &reader->txn);
    if (code == 0)
        code = open_cursor(reader->txn, call->lmdb->rows, &reader->cursor);
    struct linked_row first;
    if (code == 0)
        code = move(reader->cursor, MDB_SET_KEY, anchor, &first);
    if (code != 0)
        return code;
    struct reader value = reader_of(first.row.value);
    return get_u64(&value) == mdb_txn_id(reader->txn) ? 0 : MDB_CORRUPTED;
}

static int lmdb_reader_open(struct database *database, struct database_reader **opened)
{
    struct lmdb_reader *reader = xzalloc(sizeof(*reader));
    reader->base.database = database;
    int result =
        run(reader_action, &(struct lmdb_call){.lmdb = lmdb_of(database), .reader = reader});
    if (result < 0)
        lmdb_reader_close(&reader->base);
    else
        *opened = &reader->base;
    return result;
}

static int begin_action(void *context)
{
    struct lmdb *lmdb = ((struct lmdb_call *)context)->lmdb;
    int code = mdb_txn_begin(lmdb->env, NULL, 0, &lmdb->write);
    if (code == 0)
        code = open_cursor(lmdb->write, lmdb->rows, &lmdb->write_cursor);
    struct linked_row first;
    if (code == 0)
        code = move(lmdb->write_cursor, MDB_SET_KEY, anchor, &first);
    return code != 0 ? code : write_anchor(lmdb, first.link);
}

static int lmdb_begin(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    int result = lmdb->damaged ? -EIO : run(begin_action, &(struct lmdb_call){.lmdb = lmdb});
    if (result < 0)
        database->ops->abort(database);
    return result;
}

static int put_action(void *context)
{
    struct lmdb_call *call = context;
    struct row_position position;
    int code = find(call->lmdb->write_cursor, call->key, false, &position);
    if (code == 0 && !position.exact)
        code = write_row(call->lmdb, position.before.row, link_to(call->key), MDB_CURRENT);
    if (code != 0)
        return code;
    return write_row(call->lmdb, (struct row){call->key, call->value},
                     position.exact ? position.found.link : position.before.link, 0);
}

static int lmdb_put(struct database *database, struct bytes key, struct bytes value)
{
    ASSERT(bytes_compare(key, anchor) > 0 && key.size <= LONG_KEY_MAX);
    ASSERT(HEADER_SIZE + value.size <= STORED_VALUE_MAX);
    return run_writing(put_action,
                       &(struct lmdb_call){.lmdb = lmdb_of(database), .key = key, .value = value});
}

static int erase_action(void *context)
{
    struct lmdb_call *call = context;
    MDB_cursor *cursor = call->lmdb->write_cursor;
    struct row_position position;
    int code = find(cursor, call->key, true, &position);
    if (code != 0 || position.at_end || bytes_compare(position.found.row.key, call->to) >= 0)
        return code;
    struct long_key room;
    struct bytes before = key_copy(&room, position.before.row.key);
    uint64_t link = position.before.link;
    struct linked_row next;
    while ((code = move(cursor, MDB_NEXT, NO_BYTES, &next)) == 0 &&
           bytes_compare(next.row.key, call->to) < 0) {
        code = link == link_to(next.row.key) ? mdb_cursor_del(cursor, 0) : MDB_CORRUPTED;
        if (code != 0)
            return code;
        link = next.link;
    }
    if (code == 0 || code == MDB_NOTFOUND)
        code = move(cursor, MDB_SET_KEY, before, &next);
    return code != 0 ? code : write_row(call->lmdb, next.row, link, MDB_CURRENT);
}

static int lmdb_erase(struct database *database, struct bytes from, struct bytes to)
{
    return run_writing(erase_action,
                       &(struct lmdb_call){.lmdb = lmdb_of(database), .key = from, .to = to});
}

static int abort_action(void *context)
{
    struct lmdb *lmdb = ((struct lmdb_call *)context)->lmdb;
    MDB_txn *write = lmdb->write;
    lmdb->write = NULL;
    if (write != NULL)
        mdb_txn_abort(write);
    return 0;
}

static void lmdb_abort(struct database *database)
{
    run(abort_action, &(struct lmdb_call){.lmdb = lmdb_of(database)});
}

struct extent_of_file {
    int descriptor;
    uint64_t size, used_bytes;
};

static int measure_file(struct lmdb *lmdb, struct extent_of_file *file)
{
    MDB_envinfo info;
    MDB_stat tree;
    struct stat status;
    mdb_env_get_fd(lmdb->env, &file->descriptor);
    mdb_env_info(lmdb->env, &info);
    mdb_env_stat(lmdb->env, &tree);
    file->used_bytes = ((uint64_t)info.me_last_pgno + 1) * tree.ms_psize;
    file->size = 0;
    if (fstat(file->descriptor, &status) < 0)
        return EIO;
    file->size = (uint64_t)status.st_size;
    return 0;
}

/* Best effort. LMDB does not write free pages at the end, which would look like a cut file. */
static void keep_headroom(struct lmdb *lmdb)
{
    struct extent_of_file file;
    if (measure_file(lmdb, &file) != 0 ||
        (file.size < file.used_bytes && ftruncate(file.descriptor, (off_t)file.used_bytes) < 0))
        return;
    uint64_t headroom = MIN(MAX(file.used_bytes / 4, HEADROOM_BYTES_MIN), HEADROOM_BYTES_MAX);
    uint64_t wanted = roundup(file.used_bytes + headroom, MIB);
    if (wanted > lmdb->allocated_bytes &&
        fallocate(file.descriptor, FALLOC_FL_KEEP_SIZE, (off_t)lmdb->allocated_bytes,
                  (off_t)(wanted - lmdb->allocated_bytes)) == 0)
        lmdb->allocated_bytes = wanted;
}

/* Ends the transaction, and notes the room that its rows leave. */
static int commit_and_measure(struct lmdb *lmdb)
{
    MDB_envinfo info;
    MDB_stat tree;
    int code = mdb_stat(lmdb->write, lmdb->rows, &tree);
    if (code != 0)
        return code;
    code = mdb_txn_commit(lmdb->write);
    lmdb->write = NULL;
    if (code != 0)
        return code;
    mdb_env_info(lmdb->env, &info);
    /* No checksum covers the counts. */
    uint64_t pages =
        MIN(tree.ms_branch_pages + tree.ms_leaf_pages + tree.ms_overflow_pages, info.me_last_pgno);
    uint64_t limit = info.me_mapsize - info.me_mapsize / MAP_SPARE_SHARE;
    lmdb->room_bytes = limit - MIN(limit, pages * tree.ms_psize);
    return 0;
}

static uint64_t lmdb_room_bytes(struct database *database)
{
    return lmdb_of(database)->room_bytes;
}

static int descriptor_of(struct database *database)
{
    int descriptor;
    return mdb_env_get_fd(lmdb_of(database)->env, &descriptor) == 0 ? descriptor : -1;
}

static uint64_t lmdb_bytes_to_fetch(struct database *database)
{
    return lmdb_files_bytes_to_fetch(descriptor_of(database), &lmdb_of(database)->waits_before);
}

static void lmdb_fetch(struct database *database, uint64_t offset, uint64_t size)
{
    lmdb_files_fetch(descriptor_of(database), offset, size);
}

static int commit_action(void *context)
{
    struct lmdb *lmdb = ((struct lmdb_call *)context)->lmdb;
    int code = commit_and_measure(lmdb);
    if (code == 0)
        keep_headroom(lmdb);
    return code;
}

static int lmdb_commit(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    int result =
        lmdb->damaged ? -EIO : run_writing(commit_action, &(struct lmdb_call){.lmdb = lmdb});
    lmdb_abort(database);
    return result;
}

/* This too writes to the lock file, after it has let go of the data file. */
static int close_action(void *context)
{
    struct lmdb *lmdb = ((struct lmdb_call *)context)->lmdb;
    MDB_env *env = lmdb->env;
    lmdb->env = NULL; /* a close that faults must not be repeated */
    if (env != NULL)
        mdb_env_close(env);
    return 0;
}

static void lmdb_close(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    lmdb_abort(database);
    run(close_action, &(struct lmdb_call){.lmdb = lmdb});
    buffer_free(&lmdb->scratch);
    free(lmdb);
}

static void on_assert(MDB_env *env, const char *message)
{
    (void)env;
    (void)message;
    guard_trip();
}

static int open_environment(struct lmdb_call *call)
{
    struct lmdb *lmdb = call->lmdb;
    unsigned flags = MDB_NOSUBDIR | MDB_NOTLS;
    /* A cold row is read on the directory's thread. Only a reader of all rows gains from more. */
    if (call->mode != DATABASE_READ_ONLY)
        flags |= MDB_NORDAHEAD;
    /* Nobody writes meanwhile, so a reader needs no lock file, nor a disk that it can write to. */
    if (call->mode == DATABASE_READ_ONLY)
        flags |= MDB_RDONLY | MDB_NOLOCK;
    for (uint64_t map_bytes = call->map_bytes;; map_bytes /= 2) {
        int code = mdb_env_create(&lmdb->env);
        if (code != 0)
            return code;
        mdb_env_set_assert(lmdb->env, on_assert);
        mdb_env_set_maxdbs(lmdb->env, 1);
        mdb_env_set_mapsize(lmdb->env, roundup(map_bytes, MIB));
        code = mdb_env_open(lmdb->env, call->path, flags, 0600);
        MDB_stat tree;
        if (code == 0 && (code = mdb_env_stat(lmdb->env, &tree)) == 0)
            lmdb->database.page_bytes = tree.ms_psize;
        if (code != ENOMEM || map_bytes <= MAP_BYTES_MIN)
            return code;
        close_action(call);
    }
}

/* Touches every page of a tree, and for the rows checks each one. */
static int walk(struct lmdb_call *call, MDB_dbi dbi)
{
    int code = mdb_cursor_open(call->lmdb->write, dbi, &call->cursor);
    MDB_cursor *cursor = call->cursor;
    if (code != 0)
        return code;
    while (code == 0) {
        struct linked_row row;
        MDB_val key, value;
        if (dbi != FREE_LIST_DBI)
            code = move(cursor, MDB_NEXT, NO_BYTES, &row);
        else if ((code = mdb_cursor_get(cursor, &key, &value, MDB_NEXT)) == 0)
            (void)((volatile const uint8_t *)value.mv_data)[value.mv_size - 1];
    }
    mdb_cursor_close(cursor);
    call->cursor = NULL;
    return code == MDB_NOTFOUND ? 0 : code;
}

static int open_tables(struct lmdb_call *call, MDB_txn *txn)
{
    bool create = call->mode == DATABASE_CREATE;
    uint8_t format[4];
    store_be32(format, DATABASE_FORMAT);
    MDB_val key = {sizeof("format") - 1, "format"}, value = {sizeof(format), format};
    MDB_dbi root;
    int code = mdb_dbi_open(txn, NULL, 0, &root);
    if (code == 0)
        code = create ? mdb_put(txn, root, &key, &value, 0) : mdb_get(txn, root, &key, &value);
    if (code != 0 || value.mv_size != sizeof(format))
        return code != 0 ? code : MDB_CORRUPTED;
    call->format = load_be32(value.mv_data);
    if (call->format > DATABASE_FORMAT)
        return EPROTONOSUPPORT;
    code = mdb_dbi_open(txn, "rows", create ? MDB_CREATE : 0, &call->lmdb->rows);
    if (code != 0 || !create)
        return code;
    code = mdb_cursor_open(txn, call->lmdb->rows, &call->lmdb->write_cursor);
    return code != 0 ? code : write_anchor(call->lmdb, LINK_END);
}

static int open_action(void *context)
{
    struct lmdb_call *call = context;
    struct lmdb *lmdb = call->lmdb;
    struct extent_of_file file;
    int code = open_environment(call);
    if (code == 0)
        code = measure_file(lmdb, &file);
    /* After a failed commit the disk may have a newer root than the page cache shows. */
    if (code == 0 && call->mode == DATABASE_READ_WRITE)
        code = mdb_env_sync(lmdb->env, 1);
    /* LMDB leaves this one descriptor open across exec, and libfuse runs helpers. */
    if (code == 0 && fcntl(file.descriptor, F_SETFD, FD_CLOEXEC) < 0)
        code = errno;
    if (code == 0)
        code = mdb_txn_begin(lmdb->env, NULL, call->mode == DATABASE_CREATE ? 0 : MDB_RDONLY,
                             &lmdb->write);
    if (code == 0)
        code = open_tables(call, lmdb->write);
    /* A short file is sound if only free pages are missing, as after a crash. */
    if (code == 0 && file.size < file.used_bytes) {
        code = file.size % FS_BLOCK_SIZE == 0 ? walk(call, lmdb->rows) : MDB_CORRUPTED;
        if (code == 0)
            code = walk(call, FREE_LIST_DBI);
    }
    if (code != 0)
        return code;
    code = commit_and_measure(lmdb);
    if (code == 0 && call->mode != DATABASE_READ_ONLY)
        keep_headroom(lmdb);
    return code;
}

int database_open(const char *path, enum database_mode mode, struct database **database,
                  struct error *error)
{
    return database_open_within(path, mode, MAP_BYTES_MAX, database, error);
}

int database_open_within(const char *path, enum database_mode mode, uint64_t map_bytes_max,
                         struct database **database, struct error *error)
{
    static const struct database_ops ops = {
        .reader_open = lmdb_reader_open,
        .reader_seek = lmdb_reader_seek,
        .reader_close = lmdb_reader_close,
        .begin = lmdb_begin,
        .put = lmdb_put,
        .erase = lmdb_erase,
        .commit = lmdb_commit,
        .abort = lmdb_abort,
        .room_bytes = lmdb_room_bytes,
        .bytes_to_fetch = lmdb_bytes_to_fetch,
        .fetch = lmdb_fetch,
        .close = lmdb_close,
    };
    struct lmdb_call call = {.path = path, .mode = mode};
    int result = lmdb_files_prepare(path, mode, map_bytes_max, &call.map_bytes, error);
    if (result < 0)
        return result;
    call.lmdb = xzalloc(sizeof(*call.lmdb));
    call.lmdb->database.ops = &ops;
    result = run(open_action, &call);
    if (result == 0) {
        *database = &call.lmdb->database;
        return 0;
    }
    if (call.cursor != NULL)
        mdb_cursor_close(call.cursor);
    bool damaged = call.lmdb->damaged;
    lmdb_close(&call.lmdb->database);
    if (result == -EPROTONOSUPPORT)
        return error_set(
            error, result,
            "the database %s has the newer format %u, and this program knows format %u", path,
            call.format, DATABASE_FORMAT);
    if (damaged)
        return error_set(error, result, "the database %s is damaged or cut short", path);
    return error_system(error, result, "cannot open the database %s", path);
}

/* The database on LMDB. Each value is stored behind a checksum of itself and its key. */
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

#define DATABASE_FORMAT 1
#define CHECKSUM_SIZE 8
#define STORED_VALUE_MAX (ROW_VALUE_MAX + KIB)
#define FREE_LIST_DBI 0

/* The map is only address space, and is never resized. */
#define MAP_BYTES_MIN GIB
#define MAP_BYTES_MAX (512 * GIB)
/* Space held past the end of the file, so that commits work when others have filled the disk. */
#define HEADROOM_BYTES_MIN (4 * MIB)
#define HEADROOM_BYTES_MAX (64 * MIB)

struct lmdb {
    struct database database;
    MDB_env *env;
    MDB_dbi rows;
    MDB_txn *write;
    uint64_t allocated_bytes;
    atomic_bool damaged; /* then nothing more is written */
};

struct database_reader {
    struct lmdb *lmdb;
    MDB_txn *txn;
    MDB_cursor *cursor;
    bool spoiled; /* a fault left the cursor half moved */
};

/* The arguments of whatever runs under the guard. */
struct call {
    struct lmdb *lmdb;
    struct database_reader *reader;
    struct bytes key, value, to;
    struct row *row;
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
static int run(int (*action)(void *context), struct call *call)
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
static int run_writing(int (*action)(void *context), struct call *call)
{
    int result = run(action, call), descriptor;
    struct statvfs system;
    if (result == -EIO && !call->lmdb->damaged &&
        mdb_env_get_fd(call->lmdb->env, &descriptor) == 0 && fstatvfs(descriptor, &system) == 0 &&
        system.f_bavail * system.f_frsize < MIB)
        return -ENOSPC;
    return result;
}

static uint64_t row_checksum(struct bytes key, struct bytes value)
{
    return hash_seeded(value.data, value.size, hash_bytes(key.data, key.size));
}

/* Moves a cursor and checks the row that it lands on. */
static int move(MDB_cursor *cursor, MDB_cursor_op op, struct bytes from, struct row *row)
{
    MDB_val key = val_of(from), value;
    int code = mdb_cursor_get(cursor, &key, &value, op);
    if (code != 0)
        return code;
    if (key.mv_size == 0 || key.mv_size > LONG_KEY_MAX || value.mv_size < CHECKSUM_SIZE ||
        value.mv_size > STORED_VALUE_MAX)
        return MDB_CORRUPTED;
    const uint8_t *stored = value.mv_data;
    *row = (struct row){bytes_of(key), {stored + CHECKSUM_SIZE, value.mv_size - CHECKSUM_SIZE}};
    return load_be64(stored) == row_checksum(row->key, row->value) ? 0 : MDB_CORRUPTED;
}

static int seek_action(void *context)
{
    struct call *call = context;
    MDB_cursor *cursor = call->reader->cursor;
    int code = move(cursor, call->key.size > 0 ? MDB_SET_RANGE : MDB_FIRST, call->key, call->row);
    if (code != 0 && code != MDB_NOTFOUND)
        return code;
    int order = code == 0 ? bytes_compare(call->row->key, call->key) : 1;
    if (order <= 0)
        return order == 0 ? 0 : MDB_CORRUPTED;
    /* A damaged key would pass for a missing row. Sound rows on both sides prove the absence. */
    struct row before;
    int back = move(cursor, code == 0 ? MDB_PREV : MDB_LAST, NO_BYTES, &before);
    if (back == 0 && bytes_compare(before.key, call->key) >= 0)
        return MDB_CORRUPTED;
    if (code == MDB_NOTFOUND)
        call->row = NULL;
    return back == MDB_NOTFOUND ? 0 : back;
}

static int lmdb_reader_seek(struct database_reader *reader, struct bytes key, struct row *row)
{
    if (reader->spoiled)
        return -EIO;
    struct row found;
    struct call call = {.lmdb = reader->lmdb, .reader = reader, .key = key, .row = &found};
    if (run(seek_action, &call) < 0) {
        reader->spoiled = true;
        return -EIO;
    }
    if (call.row == NULL)
        return -ENOENT;
    *row = found;
    return 0;
}

static void lmdb_reader_close(struct database_reader *reader)
{
    if (reader->cursor != NULL)
        mdb_cursor_close(reader->cursor);
    if (reader->txn != NULL)
        mdb_txn_abort(reader->txn);
    free(reader);
}

static int reader_action(void *context)
{
    struct call *call = context;
    struct database_reader *reader = call->reader;
    int code = mdb_txn_begin(call->lmdb->env, NULL, MDB_RDONLY, &reader->txn);
    return code != 0 ? code : mdb_cursor_open(reader->txn, call->lmdb->rows, &reader->cursor);
}

static int lmdb_reader_open(struct database *database, struct database_reader **opened)
{
    struct database_reader *reader = xzalloc(sizeof(*reader));
    reader->lmdb = lmdb_of(database);
    int result = run(reader_action, &(struct call){.lmdb = reader->lmdb, .reader = reader});
    if (result < 0)
        lmdb_reader_close(reader);
    else
        *opened = reader;
    return result;
}

static int begin_action(void *context)
{
    struct lmdb *lmdb = ((struct call *)context)->lmdb;
    return mdb_txn_begin(lmdb->env, NULL, 0, &lmdb->write);
}

static int lmdb_begin(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    return lmdb->damaged ? -EIO : run(begin_action, &(struct call){.lmdb = lmdb});
}

static int put_action(void *context)
{
    struct call *call = context;
    MDB_val key = val_of(call->key), value = {CHECKSUM_SIZE + call->value.size, NULL};
    int code = mdb_put(call->lmdb->write, call->lmdb->rows, &key, &value, MDB_RESERVE);
    if (code != 0)
        return code;
    store_be64(value.mv_data, row_checksum(call->key, call->value));
    if (call->value.size > 0)
        memcpy((uint8_t *)value.mv_data + CHECKSUM_SIZE, call->value.data, call->value.size);
    return 0;
}

static int lmdb_put(struct database *database, struct bytes key, struct bytes value)
{
    ASSERT(key.size > 0 && key.size <= LONG_KEY_MAX);
    ASSERT(CHECKSUM_SIZE + value.size <= STORED_VALUE_MAX);
    return run_writing(put_action,
                       &(struct call){.lmdb = lmdb_of(database), .key = key, .value = value});
}

static int erase_action(void *context)
{
    struct call *call = context;
    MDB_cursor *cursor; /* the transaction frees it, if this is cut short */
    int code = mdb_cursor_open(call->lmdb->write, call->lmdb->rows, &cursor);
    if (code != 0)
        return code;
    struct row row;
    code = move(cursor, call->key.size > 0 ? MDB_SET_RANGE : MDB_FIRST, call->key, &row);
    while (code == 0 && bytes_compare(row.key, call->to) < 0) {
        code = mdb_cursor_del(cursor, 0);
        if (code == 0)
            code = move(cursor, MDB_NEXT, NO_BYTES, &row);
    }
    mdb_cursor_close(cursor);
    return code == MDB_NOTFOUND ? 0 : code;
}

static int lmdb_erase(struct database *database, struct bytes from, struct bytes to)
{
    return run_writing(erase_action,
                       &(struct call){.lmdb = lmdb_of(database), .key = from, .to = to});
}

static int abort_action(void *context)
{
    struct lmdb *lmdb = ((struct call *)context)->lmdb;
    MDB_txn *write = lmdb->write;
    lmdb->write = NULL;
    if (write != NULL)
        mdb_txn_abort(write);
    return 0;
}

static void lmdb_abort(struct database *database)
{
    run(abort_action, &(struct call){.lmdb = lmdb_of(database)});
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

static int commit_action(void *context)
{
    struct lmdb *lmdb = ((struct call *)context)->lmdb;
    int code = mdb_txn_commit(lmdb->write);
    lmdb->write = NULL;
    if (code == 0)
        keep_headroom(lmdb);
    return code;
}

static int lmdb_commit(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    int result = lmdb->damaged ? -EIO : run_writing(commit_action, &(struct call){.lmdb = lmdb});
    lmdb_abort(database);
    return result;
}

static void lmdb_close(struct database *database)
{
    struct lmdb *lmdb = lmdb_of(database);
    lmdb_abort(database);
    if (lmdb->env != NULL)
        mdb_env_close(lmdb->env);
    free(lmdb);
}

static void on_assert(MDB_env *env, const char *message)
{
    (void)env;
    (void)message;
    guard_trip();
}

static int open_environment(struct call *call)
{
    struct lmdb *lmdb = call->lmdb;
    unsigned flags = MDB_NOSUBDIR | MDB_NOTLS;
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
        if (code != ENOMEM || map_bytes <= MAP_BYTES_MIN)
            return code;
        mdb_env_close(lmdb->env);
        lmdb->env = NULL;
    }
}

/* Touches every page of a tree, and for the rows checks each one. */
static int walk(MDB_txn *txn, MDB_dbi dbi)
{
    MDB_cursor *cursor;
    int code = mdb_cursor_open(txn, dbi, &cursor);
    if (code != 0)
        return code;
    while (code == 0) {
        struct row row;
        MDB_val key, value;
        if (dbi != FREE_LIST_DBI)
            code = move(cursor, MDB_NEXT, NO_BYTES, &row);
        else if ((code = mdb_cursor_get(cursor, &key, &value, MDB_NEXT)) == 0)
            (void)((volatile const uint8_t *)value.mv_data)[value.mv_size - 1];
    }
    mdb_cursor_close(cursor);
    return code == MDB_NOTFOUND ? 0 : code;
}

static int open_tables(struct call *call, MDB_txn *txn)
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
    return mdb_dbi_open(txn, "rows", create ? MDB_CREATE : 0, &call->lmdb->rows);
}

static int open_action(void *context)
{
    struct call *call = context;
    struct lmdb *lmdb = call->lmdb;
    struct extent_of_file file;
    int code = open_environment(call);
    if (code == 0)
        code = measure_file(lmdb, &file);
    if (code == 0)
        code = mdb_txn_begin(lmdb->env, NULL, call->mode == DATABASE_CREATE ? 0 : MDB_RDONLY,
                             &lmdb->write);
    if (code == 0)
        code = open_tables(call, lmdb->write);
    /* A short file is sound if only free pages are missing, as after a crash. */
    if (code == 0 && file.size < file.used_bytes) {
        code = file.size % FS_BLOCK_SIZE == 0 ? walk(lmdb->write, lmdb->rows) : MDB_CORRUPTED;
        if (code == 0)
            code = walk(lmdb->write, FREE_LIST_DBI);
    }
    if (code != 0)
        return code;
    code = mdb_txn_commit(lmdb->write);
    lmdb->write = NULL;
    if (code == 0 && call->mode != DATABASE_READ_ONLY)
        keep_headroom(lmdb);
    return code;
}

/* Checks the file before LMDB sees it, which would make a new database of an empty one. */
static int inspect(struct call *call, struct error *error)
{
    bool create = call->mode == DATABASE_CREATE;
    int descriptor = open(call->path, O_CLOEXEC | (create ? O_RDWR | O_CREAT : O_RDONLY), 0600);
    struct stat status;
    struct statvfs system;
    if (descriptor < 0 || fstat(descriptor, &status) < 0 || fstatvfs(descriptor, &system) < 0) {
        int result = error_system(error, -errno, "cannot open the database %s", call->path);
        if (descriptor >= 0)
            close(descriptor);
        return result;
    }
    close(descriptor);
    if (create && status.st_size > 0)
        return error_set(error, -EEXIST, "the database %s exists already", call->path);
    if (!create && status.st_size < (off_t)2 * FS_BLOCK_SIZE)
        return error_set(error, -EIO, "the database %s is damaged: it is cut short", call->path);
    uint64_t system_bytes = (uint64_t)system.f_blocks * system.f_frsize;
    call->map_bytes =
        MAX(MIN(MAX(system_bytes, MAP_BYTES_MIN), MAP_BYTES_MAX), 2 * (uint64_t)status.st_size);
    return 0;
}

int database_open(const char *path, enum database_mode mode, struct database **database,
                  struct error *error)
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
        .close = lmdb_close,
    };
    struct call call = {.path = path, .mode = mode};
    int result = inspect(&call, error);
    if (result < 0)
        return result;
    call.lmdb = xzalloc(sizeof(*call.lmdb));
    call.lmdb->database.ops = &ops;
    result = run(open_action, &call);
    if (result == 0) {
        *database = &call.lmdb->database;
        return 0;
    }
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

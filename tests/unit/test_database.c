/* The database on real LMDB files, sound and damaged, and a store on top with real data files. */
#include <fcntl.h>
#include <lmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

#include "tests/unit/store_model.h"

#define ROWS 2000
#define PAGES_MAX (4 * ROWS)

static struct database *open_database(const char *name, enum database_mode mode)
{
    struct database *database;
    struct error error;
    if (database_open(unit_path(name), mode, &database, &error) < 0)
        ck_abort_msg("%s", error.text);
    return database;
}

static struct bytes numbered(char text[32], unsigned number)
{
    snprintf(text, 32, "row %06u", number);
    return text_bytes(text);
}

static void make_rows(const char *name)
{
    char key[32];
    struct database *database = open_database(name, DATABASE_CREATE);
    require(database->ops->begin(database) == 0);
    for (unsigned i = 0; i < ROWS; i++)
        require(database->ops->put(database, numbered(key, i), numbered(key, i)) == 0);
    require(database->ops->commit(database) == 0);
    database->ops->close(database);
}

START_TEST(readers_keep_their_state_across_commits)
{
    char from[32], to[32];
    struct database_reader *before, *after;
    struct row row;
    make_rows("db");
    struct database *database = open_database("db", DATABASE_READ_WRITE);
    const struct database_ops *ops = database->ops;
    ck_assert_int_eq(ops->reader_open(database, &before), 0);
    ck_assert_int_eq(ops->begin(database), 0);
    ck_assert_int_eq(ops->erase(database, text_bytes(""), text_bytes("z")), 0);
    ops->abort(database);
    ck_assert_int_eq(ops->begin(database), 0);
    ck_assert_int_eq(ops->erase(database, numbered(from, 1), numbered(to, 1500)), 0);
    ck_assert_int_eq(ops->erase(database, numbered(from, 1501), text_bytes("z")), 0);
    ck_assert_int_eq(ops->commit(database), 0);
    ck_assert_int_eq(ops->reader_open(database, &after), 0);

    ck_assert_int_eq(ops->reader_seek(before, numbered(from, 1), &row), 0);
    ck_assert_int_eq(bytes_compare(row.value, numbered(to, 1)), 0);
    ck_assert_int_eq(ops->reader_seek(after, numbered(from, 1), &row), 0);
    ck_assert_int_eq(bytes_compare(row.value, numbered(to, 1500)), 0);
    ck_assert_int_eq(ops->reader_seek(after, numbered(from, 1501), &row), -ENOENT);
    ck_assert_int_eq(ops->reader_seek(after, text_bytes(""), &row), 0);
    ck_assert_int_eq(bytes_compare(row.value, numbered(to, 0)), 0);
    ops->reader_close(before);
    ops->reader_close(after);
    ops->close(database);
}
END_TEST

START_TEST(links_hold_through_random_puts_and_erasures)
{
    static uint8_t filler[9000];
    static size_t sizes[ROWS]; /* plus one; zero is absent */
    char key[32], to[32];
    struct random random = {1};
    struct database *database = open_database("db", DATABASE_CREATE);
    const struct database_ops *ops = database->ops;
    for (unsigned round = 0; round < 30; round++) {
        require(ops->begin(database) == 0);
        for (unsigned step = 0; step < 1000; step++) {
            unsigned at = random_below(&random, ROWS);
            if (random_percent(&random, 90)) {
                size_t size = random_below(&random, step % 16 == 0 ? sizeof(filler) : 1100);
                require(ops->put(database, numbered(key, at), (struct bytes){filler, size}) == 0);
                sizes[at] = size + 1;
                continue;
            }
            unsigned count = random_below(&random, MIN(ROWS - at, step % 100 == 0 ? ROWS : 9) + 1);
            require(ops->erase(database, numbered(key, at), numbered(to, at + count)) == 0);
            memset(sizes + at, 0, count * sizeof(sizes[0]));
        }
        require(ops->commit(database) == 0);
        struct database_reader *reader;
        require(ops->reader_open(database, &reader) == 0);
        for (unsigned at = ROWS, next = ROWS; at-- > 0;) {
            struct row row;
            next = sizes[at] != 0 ? at : next;
            int result = ops->reader_seek(reader, numbered(key, at), &row);
            require(next == ROWS ? result == -ENOENT
                                 : result == 0 && bytes_compare(row.key, numbered(to, next)) == 0 &&
                                       row.value.size + 1 == sizes[next]);
        }
        ops->reader_close(reader);
    }
    ops->close(database);
}
END_TEST

static void expect_refusal(enum database_mode mode, int code, const char *cause)
{
    struct database *database;
    struct error error;
    ck_assert_int_eq(database_open(unit_path("db"), mode, &database, &error), code);
    assert_contains(error.text, cause);
}

static off_t size_of(const char *name)
{
    struct stat status;
    require(stat(unit_path(name), &status) == 0);
    return status.st_size;
}

START_TEST(a_missing_or_cut_file_is_refused)
{
    expect_refusal(DATABASE_READ_WRITE, -ENOENT, "No such file");
    make_rows("db");
    expect_refusal(DATABASE_CREATE, -EEXIST, "exists already");
    off_t whole = size_of("db");
    const off_t sizes[] = {whole - 100, whole - FS_BLOCK_SIZE, 4 * FS_BLOCK_SIZE, 100, 0};
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        ck_assert_int_eq(truncate(unit_path("db"), sizes[i]), 0);
        expect_refusal(DATABASE_READ_WRITE, -EIO, "cut short");
        expect_refusal(DATABASE_READ_ONLY, -EIO, "cut short");
    }
}
END_TEST

START_TEST(a_newer_format_is_refused)
{
    MDB_env *env;
    MDB_txn *txn;
    MDB_dbi root;
    make_rows("db");
    require(mdb_env_create(&env) == 0);
    require(mdb_env_open(env, unit_path("db"), MDB_NOSUBDIR, 0600) == 0);
    require(mdb_txn_begin(env, NULL, 0, &txn) == 0 && mdb_dbi_open(txn, NULL, 0, &root) == 0);
    require(mdb_put(txn, root, &(MDB_val){6, "format"}, &(MDB_val){4, "\0\0\0\2"}, 0) == 0);
    require(mdb_txn_commit(txn) == 0);
    mdb_env_close(env);
    expect_refusal(DATABASE_READ_WRITE, -EPROTONOSUPPORT, "newer format 2");
}
END_TEST

/* Every row is either right or an error: never wrong, and never missing. */
static bool reads_soundly(struct database *database)
{
    struct database_reader *reader;
    int result = database->ops->reader_open(database, &reader);
    if (result < 0)
        return false;
    for (unsigned i = 0; i < ROWS && result == 0; i++) {
        char key[32];
        struct row row;
        result = database->ops->reader_seek(reader, numbered(key, i), &row);
        require(result == -EIO || (result == 0 && bytes_compare(row.key, text_bytes(key)) == 0 &&
                                   bytes_compare(row.value, row.key) == 0));
    }
    database->ops->reader_close(reader);
    return result == 0;
}

START_TEST(a_file_cut_while_open_gives_errors)
{
    make_rows("db");
    struct database *database = open_database("db", DATABASE_READ_WRITE);
    ck_assert(reads_soundly(database));
    ck_assert_int_eq(truncate(unit_path("db"), 3 * FS_BLOCK_SIZE), 0);
    ck_assert(!reads_soundly(database));
    ck_assert_int_eq(database->ops->begin(database), -EIO);
    database->ops->close(database);
}
END_TEST

/* A store into the cut lock file faults as one does on a file system that has shut down. */
START_TEST(a_lock_file_that_faults_gives_errors)
{
#ifdef __SANITIZE_ADDRESS__
    __lsan_disable(); /* LMDB cannot free what a fault interrupts */
#endif
    struct database_reader *reader, *late;
    make_rows("db");
    struct database *database = open_database("db", DATABASE_READ_WRITE);
    ck_assert_int_eq(database->ops->reader_open(database, &reader), 0);
    ck_assert_int_eq(truncate(unit_path("db-lock"), 0), 0);
    database->ops->reader_close(reader);
    ck_assert_int_eq(database->ops->reader_open(database, &late), -EIO);
    ck_assert_int_eq(database->ops->begin(database), -EIO);
    database->ops->close(database);

    database = open_database("db", DATABASE_READ_WRITE);
    ck_assert(reads_soundly(database));
    database->ops->close(database);
}
END_TEST

START_TEST(damage_in_any_page_gives_no_wrong_row)
{
    struct random random = {1};
    make_rows("db");
    int file = open(unit_path("db"), O_RDWR);
    unsigned noticed = 0, pages = size_of("db") / FS_BLOCK_SIZE;
    for (unsigned round = 0; round < 600; round++) {
        uint8_t sound[FS_BLOCK_SIZE], damaged[FS_BLOCK_SIZE];
        off_t offset = (off_t)(2 + round % (pages - 2)) * FS_BLOCK_SIZE;
        require(pread(file, sound, sizeof(sound), offset) == sizeof(sound));
        memcpy(damaged, sound, sizeof(sound));
        unsigned kind = random_below(&random, 8);
        if (kind == 0)
            memset(damaged, 0, sizeof(damaged));
        else if (kind == 1)
            random_fill(&random, damaged, sizeof(damaged));
        else
            damaged[random_below(&random, kind < 5 ? 32 : sizeof(damaged))] ^= 1 << round % 8;
        require(pwrite(file, damaged, sizeof(damaged), offset) == sizeof(damaged));
        struct database *database;
        if (database_open(unit_path("db"), DATABASE_READ_ONLY, &database, NULL) == 0) {
            noticed += !reads_soundly(database);
            database->ops->close(database);
        }
        require(pwrite(file, sound, sizeof(sound), offset) == sizeof(sound));
    }
    ck_assert_uint_gt(noticed, 200);
    close(file);
}
END_TEST

START_TEST(fifty_databases_share_a_process)
{
    struct database *databases[50];
    for (unsigned i = 0; i < ARRAY_SIZE(databases); i++) {
        char name[32];
        numbered(name, i);
        databases[i] = open_database(name, DATABASE_CREATE);
        require(unlink(unit_path(name)) == 0);
    }
    for (unsigned i = 0; i < ARRAY_SIZE(databases); i++)
        databases[i]->ops->close(databases[i]);
}
END_TEST

static unsigned inheritable_descriptors(void)
{
    unsigned count = 0;
    for (int descriptor = 0; descriptor < 256; descriptor++)
        count += fcntl(descriptor, F_GETFD) == 0;
    return count;
}

START_TEST(no_other_program_inherits_the_file)
{
    unsigned before = inheritable_descriptors();
    struct database *database = open_database("db", DATABASE_CREATE);
    ck_assert_uint_eq(inheritable_descriptors(), before);
    database->ops->close(database);
}
END_TEST

static void reopen(struct bed *bed, enum database_mode mode)
{
    world_settle(&bed->world);
    if (bed->store != NULL)
        store_close(bed->store);
    bed->config.database->ops->close(bed->config.database);
    bed->config.database = open_database("db", mode);
    bed_open(bed);
}

START_TEST(a_store_on_real_files_matches_the_model)
{
    struct bed bed;
    struct random random = {1};
    struct model model = {0}, older = {0};
    struct buffer change = {0};
    bed_init(&bed, 1);
    require(mkdir(unit_path("data"), 0700) == 0);
    require(disk_open(unit_path("data"), NULL, &bed.config.data, NULL) == 0);
    reopen(&bed, DATABASE_CREATE);
    for (unsigned round = 0; round < 12; round++) {
        if (round % 3 == 0) {
            snapshot_take(bed.store, SNAPSHOT_DIVERGED, 0);
            older = model;
        }
        for (unsigned i = 0; i < 20; i++) {
            change.size = 0;
            model_invent(&model, &random, &change);
            require(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED) == 0);
            require(bed_apply(&bed) == 0);
        }
        bed_destage(&bed);
        reopen(&bed, DATABASE_READ_WRITE);
        model_check(&model, store_committed(bed.store), CHECK_DATA | CHECK_DIGESTS);
        model_check(&older, snapshot_view(bed.store, SNAPSHOT_DIVERGED),
                    CHECK_DATA | CHECK_DIGESTS);
    }
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_DIVERGED, 1000, NULL), 0);
    bed.config.read_only = true;
    reopen(&bed, DATABASE_READ_ONLY);
    model_check(&older, store_committed(bed.store), CHECK_DATA | CHECK_DIGESTS);
    ck_assert_uint_eq(bed_count_files(&bed, "km"), 0);
    bed_stop(&bed);
    bed.config.database->ops->close(bed.config.database);
    bed.config.data->ops->close(bed.config.data);
    buffer_free(&change);
}
END_TEST

START_TEST(a_full_map_refuses_new_rows_and_takes_deletions)
{
    static char value[KIB];
    char key[32];
    struct bed bed;
    bed_init(&bed, 1);
    memset(value, 'v', sizeof(value) - 1);
    require(database_open_within(unit_path("db"), DATABASE_CREATE, 4 * MIB, &bed.config.database,
                                 NULL) == 0);
    bed_open(&bed);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 1, 1), 0);
    unsigned count = 0;
    int result;
    while ((result = bed_put(&bed, (const char *)numbered(key, count).data, value)) == 0) {
        if (++count % 100 == 0)
            bed_destage(&bed);
    }
    ck_assert_int_eq(result, -ENOSPC);
    ck_assert_uint_gt(count, 1500);
    value[0] = 'w';
    ck_assert_int_eq(bed_put(&bed, (const char *)numbered(key, 0).data, value), 0);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 2, 2), -ENOSPC);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 1, 2), 0);
    bed_destage(&bed);
    for (unsigned i = 1; i <= 200; i++)
        require(bed_delete(&bed, (const char *)numbered(key, i).data) == 0);
    bed_destage(&bed);
    for (unsigned i = 0; i < 50; i++)
        require(bed_put(&bed, (const char *)numbered(key, count++).data, value) == 0);
    bed_destage(&bed);
    reopen(&bed, DATABASE_READ_WRITE);
    ck_assert(
        row_is(store_committed(bed.store), (const char *)numbered(key, count - 1).data, value));
    ck_assert_uint_eq(bed.failures, 0);
    bed_stop(&bed);
    bed.config.database->ops->close(bed.config.database);
}
END_TEST

static size_t cold_pages(int descriptor)
{
    static uint8_t resident[PAGES_MAX];
    size_t size = lseek(descriptor, 0, SEEK_END), pages = howmany(size, (size_t)getpagesize());
    void *map = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0);
    require(map != MAP_FAILED && pages <= sizeof(resident) && mincore(map, size, resident) == 0);
    munmap(map, size);
    size_t cold = 0;
    for (size_t i = 0; i < pages; i++)
        cold += (resident[i] & 1) == 0;
    return cold;
}

static void read_rows(struct bed *bed, unsigned count)
{
    char key[32];
    struct bytes value;
    for (unsigned i = 0; i < count; i++)
        require(view_get(store_committed(bed->store), numbered(key, i), &value) == 0);
    bed_run(bed, 200);
}

START_TEST(many_cold_rows_have_the_file_fetched_and_a_few_do_not)
{
    struct bed bed;
    char key[32], value[3000] = {[0 ... 2998] = 'v'};
    bed_init(&bed, 1);
    reopen(&bed, DATABASE_CREATE);
    for (unsigned i = 0; i < ROWS; i++)
        require(bed_put(&bed, (const char *)numbered(key, i).data, value) == 0);
    bed_destage(&bed);
    reopen(&bed, DATABASE_READ_WRITE);
    int descriptor = open(unit_path("db"), O_RDONLY | O_CLOEXEC);
    require(posix_fadvise(descriptor, 0, 0, POSIX_FADV_DONTNEED) == 0);
    size_t cold = cold_pages(descriptor);
    read_rows(&bed, 0);
    read_rows(&bed, 50);
    ck_assert_uint_le(cold, cold_pages(descriptor) + 100);
    read_rows(&bed, ROWS / 4);
    ck_assert_uint_le(cold_pages(descriptor), ROWS / 2);
    close(descriptor);
    bed_stop(&bed);
    bed.config.database->ops->close(bed.config.database);
}
END_TEST

UNIT_MAIN("database", a_full_map_refuses_new_rows_and_takes_deletions,
          readers_keep_their_state_across_commits, links_hold_through_random_puts_and_erasures,
          a_missing_or_cut_file_is_refused, a_newer_format_is_refused,
          a_file_cut_while_open_gives_errors, a_lock_file_that_faults_gives_errors,
          damage_in_any_page_gives_no_wrong_row, fifty_databases_share_a_process,
          no_other_program_inherits_the_file, many_cold_rows_have_the_file_fetched_and_a_few_do_not,
          a_store_on_real_files_matches_the_model)

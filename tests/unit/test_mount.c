/* A real mount, served by a second thread that allows caching for longer than any test takes. */
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "fs/fuse/mount.h"
#include "fs/posix/layout.h"
#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define FILES_KEPT 100
#define BURST 32

static struct scratch space;
static struct loop *loop;
static pthread_t server;
static struct mount *served;
static sem_t finished;
static char path[256];
static atomic_uint counts[FS_REAP + 1];
static atomic_bool stalling;
static struct fs_request *stalled[BURST];
static atomic_uint stalled_count;

static void submit(struct fs *fs, struct fs_request *request)
{
    counts[request->op]++;
    request->cache_ms = 60000;
    if (stalling) {
        ASSERT(stalled_count < BURST);
        stalled[stalled_count++] = request;
    } else {
        fs_finish(fs->observers, request, scratch_call(&space, request));
    }
}

static void released(struct fs *fs)
{
    (void)fs;
    ASSERT(DO(&space, .op = FS_REAP) == 0);
    counts[FS_REAP]++;
}

static struct fs fs = {.submit = submit, .released = released, .observers = &space.observers};
static struct fs_request wanted;

static void on_loop(void (*run)(struct task *task))
{
    static struct task task;
    task = (struct task){.run = run};
    loop_post(loop, &task);
    sem_wait(&finished);
}

static void on_done(struct fs_request *request)
{
    ASSERT(request->result == 0);
    sem_post(&finished);
}

static void run_wanted(struct task *task)
{
    (void)task;
    submit(&fs, &wanted);
}

static void run_wanted_unseen(struct task *task)
{
    (void)task;
    wanted.result = scratch_call(&space, &wanted);
    on_done(&wanted);
}

/* As another front end would, and with no observer told. */
#define ELSEWHERE(...) \
    (wanted = (struct fs_request){.done = on_done, __VA_ARGS__}, on_loop(run_wanted))
#define UNSEEN(...) (wanted = (struct fs_request){__VA_ARGS__}, on_loop(run_wanted_unseen))

static void on_dropped(struct cache_drop *drop)
{
    (void)drop;
    sem_post(&finished);
}

static void drop_caches(struct task *task)
{
    (void)task;
    static struct cache_drop drop = {.done = on_dropped};
    mount_drop_caches(served, &drop);
}

static void stop_serving(struct task *task)
{
    (void)task;
    mount_stop(served);
    while (stalled_count > 0)
        fs_finish(fs.observers, stalled[--stalled_count], FS_NOT_SERVING);
    loop_stop(loop);
    sem_post(&finished);
}

static void *serve(void *unused)
{
    loop_run(loop);
    return unused;
}

static int put(const char *name, const char *text, int flags)
{
    int file = open(name, O_RDWR | O_CREAT | flags, 0644);
    ck_assert_int_eq(write(file, text, strlen(text)), strlen(text));
    return file;
}

static void start(void)
{
    struct error error;
    ck_assert_msg(unshare(CLONE_NEWNS) == 0, "this test needs root");
    ck_assert_int_eq(mount("none", "/", "", MS_REC | MS_PRIVATE, NULL), 0);
    scratch_init(&space);
    sem_init(&finished, 0, 0);
    text_copy(path, sizeof(path), unit_path("mount"));
    ck_assert_int_eq(loop_new(&loop, NULL), 0);
    struct mount_config config = {
        .loop = loop, .fs = &fs, .path = path, .name = "a,b", .files_kept = FILES_KEPT};
    ck_assert_msg(mount_start(&config, &served, &error) == 0, "%s", error.text);
    ck_assert_int_eq(pthread_create(&server, NULL, serve, NULL), 0);
    ck_assert_int_eq(chdir(path), 0);
    /* After this the kernel asks nothing at a close, so a failed test can exit. */
    close(put("first", "x", 0));
}

static void stop(void)
{
    on_loop(stop_serving);
    pthread_join(server, NULL);
    loop_free(loop);
    scratch_destroy(&space);
}

static const char *content_of(int file)
{
    static char text[64];
    ssize_t size = pread(file, text, sizeof(text) - 1, 0);
    ck_assert_int_ge(size, 0);
    text[size] = '\0';
    return text;
}

/* In a file that stayed open, the delayed notice for mappings may cross one read. */
static void assert_shows(int file, const char *text)
{
    if (strcmp(content_of(file), text) != 0)
        ck_assert_str_eq(content_of(file), text);
}

static struct stat status_of(int file)
{
    struct stat status;
    ck_assert_int_eq(fstat(file, &status), 0);
    return status;
}

#define EVENTUALLY(condition)                       \
    for (int tries = 0; !(condition); usleep(1000)) \
    ck_assert_int_lt(tries++, 20000)

START_TEST(a_write_costs_one_request)
{
    start();
    static _Alignas(FS_BLOCK_SIZE) uint8_t block[FS_IO_MAX];
    int files[] = {put("buffered", "x", O_SYNC),
                   open("direct", O_WRONLY | O_CREAT | O_DIRECT | O_SYNC, 0644)};
    memset(counts, 0, sizeof(counts));
    for (size_t i = 0; i < 20; i++)
        ck_assert_int_eq(pwrite(files[i % 2], block, sizeof(block), 0), sizeof(block));
    ck_assert_uint_eq(counts[FS_WRITE], 20);
    ck_assert_uint_eq(counts[FS_GETXATTR] + counts[FS_GETATTR] + counts[FS_SETATTR], 0);
    stop();
}

START_TEST(changes_of_another_front_end_show)
{
    start();
    int file = put("file", "one", O_APPEND);
    file_id id = status_of(file).st_ino;
    ck_assert_str_eq(content_of(file), "one");
    ELSEWHERE(.op = FS_WRITE, .file = id, .data = bytes_of("two!"));
    assert_shows(file, "two!");
    ELSEWHERE(.op = FS_WRITE, .file = id, .offset = 4, .data = bytes_of("theirs"));
    ck_assert_int_eq(write(file, "ours", 4), 4);
    assert_shows(file, "two!theirsours");

    ck_assert_int_ne(access("moved", F_OK), 0);
    ELSEWHERE(.op = FS_RENAME, .dir = FS_ROOT, .name = "file", .new_dir = FS_ROOT,
              .new_name = "moved");
    EVENTUALLY(access("file", F_OK) != 0);
    ck_assert_int_eq(access("moved", F_OK), 0);
    ELSEWHERE(.op = FS_UNLINK, .dir = FS_ROOT, .name = "moved");
    ck_assert_uint_eq(status_of(file).st_nlink, 0);
    EVENTUALLY(access("moved", F_OK) != 0);
    ck_assert_str_eq(content_of(file), "two!theirsours");
    close(file);
    EVENTUALLY(counts[FS_REAP] > 0);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_ORPHAN), 0);
    stop();
}

START_TEST(an_append_spares_a_write_that_the_mount_has_yet_to_hear_of)
{
    start();
    int file = put("file", "one", O_APPEND);
    file_id id = status_of(file).st_ino;
    UNSEEN(.op = FS_WRITE, .file = id, .offset = 3, .data = bytes_of("theirs"));
    ck_assert_int_eq(write(file, "ours", 4), 4);
    EVENTUALLY(strcmp(content_of(file), "onetheirsours") == 0);
    stop();
}

START_TEST(a_read_right_after_a_change_elsewhere_sees_it)
{
    start();
    struct stat status;
    ck_assert_int_eq(stat("first", &status), 0);
    for (off_t size = 1; size < 2000; size++) {
        char byte = 0;
        ELSEWHERE(.op = FS_WRITE, .file = status.st_ino, .offset = size, .data = bytes_of("y"));
        int file = open("first", O_RDONLY);
        ck_assert(pread(file, &byte, 1, size) == 1 && byte == 'y');
        close(file);
    }
    stop();
}

START_TEST(a_change_shows_even_with_mtime_put_back)
{
    start();
    int file = put("file", "one", 0);
    struct stat before = status_of(file);
    const char *texts[] = {"two", "six"};
    for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
        ck_assert_str_ne(content_of(file), texts[i]);
        ELSEWHERE(.op = FS_WRITE, .file = before.st_ino, .data = bytes_of(texts[i]));
        ELSEWHERE(.op = FS_SETATTR, .file = before.st_ino, .set = FS_SET_MTIME,
                  .values.mtime = before.st_mtim);
        if (i == 0)
            ck_assert_str_eq(content_of(open("file", O_RDONLY)), texts[i]);
        EVENTUALLY(strcmp(content_of(file), texts[i]) == 0);
    }
    stop();
}

START_TEST(dropping_the_caches_reaches_open_files_and_names)
{
    start();
    int file = put("file", "old", 0);
    ck_assert_int_eq(rename("first", "second"), 0);
    ck_assert_int_eq(mkdir("folder", 0755), 0);
    ck_assert_int_eq(chdir("folder"), 0);
    struct stat before = status_of(file);
    ck_assert_str_eq(content_of(file), "old");
    UNSEEN(.op = FS_WRITE, .file = before.st_ino, .data = bytes_of("new"));
    UNSEEN(.op = FS_SETATTR, .file = before.st_ino, .set = FS_SET_MTIME | FS_SET_MODE,
           .values = {.mtime = before.st_mtim, .mode = 0600});
    UNSEEN(.op = FS_UNLINK, .dir = FS_ROOT, .name = "second");
    ck_assert_str_eq(content_of(file), "old");

    on_loop(drop_caches);
    ck_assert_str_eq(content_of(file), "new");
    ck_assert_uint_eq(status_of(file).st_mode, S_IFREG | 0600);
    ck_assert_int_ne(access("../second", F_OK), 0);
    char here[sizeof(path) + sizeof("/folder")];
    ck_assert_ptr_nonnull(getcwd(here, sizeof(here)));
    stop();
}

static void *make_folder(void *result)
{
    *(int *)result = mkdir("folder", 0755) == 0 ? 0 : errno;
    return NULL;
}

static void remove_first(struct task *task)
{
    (void)task;
    wanted = (struct fs_request){.op = FS_UNLINK, .dir = FS_ROOT, .name = "first", .done = on_done};
    fs_finish(fs.observers, &wanted, scratch_call(&space, &wanted));
}

START_TEST(stopping_fails_clients_and_leaves_no_folder)
{
    start();
    int file = put("file", "x", 0), result = 0;
    struct stat status;
    struct error error;
    ck_assert_int_eq(mount_clear(path, &error), -EBUSY);
    ck_assert_int_eq(stat(".", &status), 0);

    /* The client holds the folder's lock while it waits, and the notifier then waits for that. */
    pthread_t client;
    stalling = true;
    ck_assert_int_eq(pthread_create(&client, NULL, make_folder, &result), 0);
    EVENTUALLY(stalled_count > 0);
    on_loop(remove_first);
    stop();
    pthread_join(client, NULL);
    ck_assert_int_eq(result, ENOTCONN);
    ck_assert(write(file, "x", 1) < 0 && errno == ENOTCONN);
    ck_assert(stat(path, &status) < 0 && errno == ENOENT);
}

START_TEST(a_kernel_that_can_is_made_to_forget_unused_files)
{
    start();
    int held = put("held", "kept", 0);
    char name[16], text[8] = {0};
    for (unsigned i = 0; i < 20 * FILES_KEPT; i++) {
        snprintf(name, sizeof(name), "%u", i);
        close(put(name, "x", 0));
    }
    counts[FS_LOOKUP] = 0;
    struct stat status;
    for (unsigned i = 0; i < 20 * FILES_KEPT; i++) {
        snprintf(name, sizeof(name), "%u", i);
        ck_assert(stat(name, &status) == 0 && status.st_size == 1);
    }
    struct utsname system;
    uname(&system);
    if (strverscmp(system.release, "6.18") >= 0)
        ck_assert_uint_ge(counts[FS_LOOKUP], (uintmax_t)10 * FILES_KEPT);
    ck_assert(pread(held, text, sizeof(text), 0) == 4 && strcmp(text, "kept") == 0);
    close(held);
    stop();
}
END_TEST

static size_t heap_bytes(void)
{
#ifdef __SANITIZE_ADDRESS__
    size_t __sanitizer_get_current_allocated_bytes(void);
    return __sanitizer_get_current_allocated_bytes();
#else
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
#endif
}

static void end_stall(struct task *task)
{
    (void)task;
    stalling = false;
    while (stalled_count > 0)
        submit(&fs, stalled[--stalled_count]);
    sem_post(&finished);
}

static void *read_much(void *file)
{
    _Alignas(4096) char data[128 * KIB];
    ASSERT(pread(*(int *)file, data, sizeof(data), 0) == sizeof(data));
    return NULL;
}

START_TEST(the_buffers_of_a_burst_are_freed_while_a_light_load_goes_on)
{
    start();
    int file = open("image", O_RDWR | O_CREAT | O_DIRECT, 0644);
    ck_assert_int_eq(ftruncate(file, MIB), 0);
    read_much(&file);
    size_t before = heap_bytes();

    pthread_t clients[BURST];
    stalling = true;
    for (unsigned i = 0; i < BURST; i++)
        ck_assert_int_eq(pthread_create(&clients[i], NULL, read_much, &file), 0);
    EVENTUALLY(stalled_count == BURST);
    ck_assert_uint_gt(heap_bytes(), before + BURST / 2 * FS_IO_MAX);
    on_loop(end_stall);
    for (unsigned i = 0; i < BURST; i++)
        pthread_join(clients[i], NULL);

    EVENTUALLY((read_much(&file), heap_bytes() < before + FS_IO_MAX));
    close(file);
    stop();
}
END_TEST

START_TEST(the_pages_of_large_transfers_go_back_while_smaller_ones_go_on)
{
    static _Alignas(4096) char data[FS_IO_MAX];
    start();
    int file = open("image", O_RDWR | O_CREAT | O_DIRECT, 0644);
    ck_assert_int_eq(ftruncate(file, sizeof(data)), 0);
    for (unsigned i = 0; i < 4; i++)
        ck_assert_int_eq(pread(file, data, sizeof(data), 0), sizeof(data));
    read_much(&file);
    size_t before = unit_resident_bytes();
    for (unsigned turn = 0; unit_resident_bytes() > before - FS_IO_MAX / 2; turn++) {
        ck_assert_uint_lt(turn, 100);
        usleep(100000);
        read_much(&file);
    }
    close(file);
    stop();
}
END_TEST

UNIT_MAIN("mount", the_pages_of_large_transfers_go_back_while_smaller_ones_go_on,
          the_buffers_of_a_burst_are_freed_while_a_light_load_goes_on,
          a_kernel_that_can_is_made_to_forget_unused_files, a_write_costs_one_request,
          changes_of_another_front_end_show,
          an_append_spares_a_write_that_the_mount_has_yet_to_hear_of,
          a_read_right_after_a_change_elsewhere_sees_it, a_change_shows_even_with_mtime_put_back,
          dropping_the_caches_reaches_open_files_and_names,
          stopping_fails_clients_and_leaves_no_folder)

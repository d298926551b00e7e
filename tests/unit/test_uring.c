/* What a loop does when the kernel refuses its io_uring calls. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "base/log.h"
#include "base/uring.h"
#include "tests/unit/loop_helpers.h"

#define READS 200 /* more than the ring has entries */

static struct loop *loop;
static struct disk *disk;
static struct file *file;
static unsigned lines, completed;
static char last_line[ERROR_TEXT_SIZE];

static void note_line(const char *line)
{
    lines++;
    text_copy(last_line, sizeof(last_line), line);
}

static void start(void)
{
    log_set_sink(note_line);
    loop = test_loop();
    ck_assert_int_eq(disk_open(unit_folder(), loop, &disk, NULL), 0);
    ck_assert_int_eq(disk->ops->open(disk, "file", FILE_CREATE, &file), 0);
    ck_assert_int_eq(file->ops->write(file, "x", 1, 0), 0);
}

static void finish(void)
{
    loop_free(loop);
    file->ops->close(file);
    disk->ops->close(disk);
}

static void on_read(struct early_read *read)
{
    ck_assert_int_eq(*(char *)read->data, 'x');
    completed++;
}

static char refused_byte;
static struct early_read refused_read = {&refused_byte, 1, 0, on_read};

/* The filter lasts as long as the thread, which stands in for the loop's meanwhile. */
static void *read_while_refused(void *code)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_enter, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | *(int *)code),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    ASSERT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    ASSERT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                 &(struct sock_fprog){ARRAY_SIZE(filter), filter}) == 0);
    for (unsigned i = 0; i < READS; i++)
        ASSERT(!file->ops->read_early(file, &refused_read));
    return NULL;
}

static void refuse_reads(int code)
{
    pthread_t thread;
    ck_assert_msg(loop_uring(loop) != NULL, "this test needs io_uring");
    ck_assert_int_eq(pthread_create(&thread, NULL, read_while_refused, &code), 0);
    pthread_join(thread, NULL);
}

START_TEST(the_ring_outlasts_a_transient_refusal)
{
    static const int codes[] = {EAGAIN, EBUSY, EINTR, ENOMEM};
    start();
    for (unsigned i = 0; i < ARRAY_SIZE(codes); i++) {
        char byte = 0;
        struct early_read read = {&byte, 1, 0, on_read};
        refuse_reads(codes[i]);
        ck_assert(file->ops->read_early(file, &read));
        run_until(loop, completed > i);
    }
    finish();
    ck_assert_msg(refused_byte == 0 && completed == ARRAY_SIZE(codes), "a refused read was run");
    ck_assert_uint_eq(lines, 0);
}
END_TEST

START_TEST(giving_the_ring_up_is_said_once)
{
    start();
    refuse_reads(EPERM);
    ck_assert(!file->ops->read_early(file, &refused_read));
    finish();
    ck_assert(lines == 1 && refused_byte == 0);
    assert_contains(last_line, "giving up io_uring");
}
END_TEST

START_TEST(the_ring_is_made_once_there_are_descriptors)
{
    start();
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max});
    bool made = loop_uring(loop) != NULL;
    setrlimit(RLIMIT_NOFILE, &limit);
    ck_assert(!made);
    run_until(loop, loop_uring(loop) != NULL);
    ck_assert_uint_eq(lines, 1);
    finish();
}
END_TEST

UNIT_MAIN("uring", the_ring_outlasts_a_transient_refusal, giving_the_ring_up_is_said_once,
          the_ring_is_made_once_there_are_descriptors)

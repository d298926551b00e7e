#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "base/workers.h"
#include "tests/unit/loop_helpers.h"

static struct loop *loop;
static struct timer timers[4];
static struct task tasks[2];
static struct watch watches[2];
static char trace[16];
static unsigned count;

static void note(char letter)
{
    trace[strlen(trace)] = letter;
}

static void note_timer(struct timer *timer)
{
    note((char)('a' + (timer - timers)));
}

static void note_task(struct task *task)
{
    note((char)('A' + (task - tasks)));
}

START_TEST(timers_fire_in_order_and_never_early)
{
    loop = test_loop();
    uint64_t start_us = loop_host(loop)->now_us(loop_host(loop));
    for (unsigned i = 0; i < 4; i++) {
        timers[i].fire = note_timer;
        loop_timer_start(loop, &timers[i], i == 3 ? UINT64_MAX : 10 * i);
    }
    loop_timer_start(loop, &timers[0], 30);
    loop_timer_stop(loop, &timers[1]);
    loop_timer_stop(loop, &timers[1]);
    run_until(loop, strlen(trace) == 2);
    ck_assert_str_eq(trace, "ca");
    ck_assert_uint_ge(loop_host(loop)->now_us(loop_host(loop)) - start_us, 30000);
    loop_free(loop);
}
END_TEST

static void stop_both(struct watch *watch, uint32_t events)
{
    (void)watch, (void)events;
    loop_defer(loop, &tasks[0]);
    loop_defer(loop, &tasks[1]);
    loop_defer(loop, &tasks[0]);
    loop_undefer(loop, &tasks[1]);
    loop_watch(loop, &watches[0], 0);
    loop_watch(loop, &watches[1], 0);
    note('w');
}

START_TEST(a_stopped_watch_is_dropped_and_a_task_runs_once_after_the_events)
{
    loop = test_loop();
    for (unsigned i = 0; i < 2; i++) {
        tasks[i].run = note_task;
        watches[i] = (struct watch){.fd = eventfd(1, 0), .ready = stop_both};
        ck_assert_int_eq(loop_watch(loop, &watches[i], EPOLLIN), 0);
    }
    run_for(loop, 5);
    ck_assert_str_eq(trace, "wA");
    loop_free(loop);
}
END_TEST

static void defer_again(struct task *task)
{
    count++;
    loop_defer(loop, task);
}

START_TEST(an_endless_task_starves_nothing)
{
    loop = test_loop();
    tasks[0].run = defer_again;
    loop_defer(loop, &tasks[0]);
    run_for(loop, 5);
    ck_assert_uint_gt(count, 1);
    loop_free(loop);
}
END_TEST

static struct task posted[5000];

static void check_order(struct task *task)
{
    ASSERT(task == &posted[count++]);
    if (count == ARRAY_SIZE(posted))
        loop_stop(loop);
}

static void *post_all(void *argument)
{
    for (size_t i = 0; i < ARRAY_SIZE(posted); i++) {
        posted[i].run = check_order;
        loop_post(argument, &posted[i]);
    }
    return NULL;
}

START_TEST(posted_tasks_run_in_order)
{
    loop = test_loop();
    pthread_t thread;
    ck_assert_int_eq(thread_start(&thread, post_all, loop), 0);
    loop_run(loop);
    ck_assert_uint_eq(count, ARRAY_SIZE(posted));
    pthread_join(thread, NULL);
    loop_free(loop);
}
END_TEST

static sem_t gate;

static void wait_at_gate(struct job *job)
{
    (void)job;
    sem_wait(&gate);
}

static void do_nothing(struct job *job)
{
    (void)job;
}

static void count_job(struct job *job)
{
    (void)job;
    count++;
}

START_TEST(slow_jobs_hold_up_no_other_and_freeing_waits_for_them)
{
    loop = test_loop();
    struct host *host = loop_host(loop);
    static struct job slow[WORKERS_MAX - 1], quick[200];
    sem_init(&gate, 0, 0);
    for (size_t i = 0; i < ARRAY_SIZE(slow); i++) {
        slow[i] = (struct job){.work = wait_at_gate, .done = count_job};
        host->run(host, &slow[i]);
    }
    for (size_t i = 0; i < ARRAY_SIZE(quick); i++) {
        quick[i] = (struct job){.work = do_nothing, .done = count_job};
        host->run(host, &quick[i]);
    }
    ck_assert_uint_eq(count, 0);
    run_until(loop, count == ARRAY_SIZE(quick));
    for (size_t i = 0; i < ARRAY_SIZE(slow); i++)
        sem_post(&gate);
    loop_free(loop);
    ck_assert_uint_eq(count, ARRAY_SIZE(quick) + ARRAY_SIZE(slow));
}
END_TEST

START_TEST(an_idle_loop_sleeps)
{
    loop = test_loop();
    struct job job = {.work = do_nothing, .done = count_job};
    loop_host(loop)->run(loop_host(loop), &job);
    run_until(loop, count == 1);
    struct rusage before, after;
    getrusage(RUSAGE_SELF, &before);
    run_for(loop, 300);
    getrusage(RUSAGE_SELF, &after);
    ck_assert_int_le(after.ru_nvcsw - before.ru_nvcsw, 5);
    loop_free(loop);
}
END_TEST

static char last_line[128];

static void keep_line(const char *line)
{
    text_copy(last_line, sizeof(last_line), line);
}

START_TEST(a_log_line_stays_one_harmless_line)
{
    log_set_sink(keep_line);
    log_set_subject("vms");
    log_warn("%s", "a\nb\x1b[2J\xc2\x9b caf\xc3\xa9 %n");
    ck_assert_str_eq(last_line, "warning: vms: a\\x0ab\\x1b[2J\\xc2\\x9b caf\xc3\xa9 %n");
}
END_TEST

UNIT_MAIN("loop", timers_fire_in_order_and_never_early,
          a_stopped_watch_is_dropped_and_a_task_runs_once_after_the_events,
          an_endless_task_starves_nothing, posted_tasks_run_in_order,
          slow_jobs_hold_up_no_other_and_freeing_waits_for_them, an_idle_loop_sleeps,
          a_log_line_stays_one_harmless_line)

/* Limits, shares and the quota, on a service with a real pipeline and a simulated clock. */
#include <stdio.h>
#include <sys/stat.h>

#include "cmd/replicad/trend.h"
#include "repl/load/limit.h"
#include "tests/unit/commit_rig.h"
#include "tests/unit/unit.h"

#define DEPTH_MAX 64

/* Keeps requests in flight, as a guest does. */
struct guest {
    file_id file;
    bool stopped;
    uint64_t done;
    struct guest_request {
        struct fs_request request;
        struct guest *guest;
    } slots[DEPTH_MAX];
};

static struct commit_node *const a = &commits.a;
static struct fs *const fs = &commits.a.service.fs;
static struct guest noisy, quiet;
static uint8_t data[FS_IO_MAX], out[FS_IO_MAX];

static void ignore(struct fs_request *request)
{
    (void)request;
}

static struct fs_request *start(struct fs_request request)
{
    static struct fs_request requests[256];
    static size_t count;
    struct fs_request *slot = &requests[count++ % ARRAY_SIZE(requests)];
    *slot = request;
    slot->done = ignore;
    slot->result = 1;
    fs->submit(fs, slot);
    return slot;
}

static struct fs_request *perform(struct fs_request request)
{
    struct fs_request *slot = start(request);
    for (unsigned ms = 0; slot->result == 1 && ms < 5000; ms++)
        commits_run(1);
    return slot;
}

static file_id make(file_id dir, const char *name, uint32_t type)
{
    struct fs_request *made = perform(
        (struct fs_request){.op = FS_CREATE, .dir = dir, .name = name, .values.mode = type | 0755});
    ck_assert_int_eq(made->result, 0);
    return made->attr.id;
}

static struct fs_request write_of(file_id file, uint64_t offset, size_t size)
{
    return (struct fs_request){
        .op = FS_WRITE, .file = file, .offset = offset, .data = {data, size}};
}

static void set_limit(const char *name, struct limit limit)
{
    struct buffer notes = {0};
    limit_put_note(&notes, name, limit);
    ck_assert_int_eq(
        perform((struct fs_request){.op = FS_SET_NOTES, .data = buffer_bytes(&notes)})->result, 0);
    traffic_read_limits(&a->service.traffic, store_committed(a->store));
    buffer_free(&notes);
}

static void again(struct fs_request *request)
{
    struct guest *guest = container_of(request, struct guest_request, request)->guest;
    if (request->result != 0 || guest->stopped)
        return;
    guest->done++;
    fs->submit(fs, request);
}

static void run_guest(struct guest *guest, struct fs_request request, unsigned depth)
{
    request.done = again;
    for (unsigned i = 0; i < depth; i++) {
        guest->slots[i] = (struct guest_request){request, guest};
        fs->submit(fs, &guest->slots[i].request);
    }
}

static uint64_t done_in(struct guest *guest, uint64_t ms)
{
    uint64_t before = guest->done;
    commits_run(ms);
    return guest->done - before;
}

static void begin(void)
{
    commits.log_bytes = 16 * MIB;
    commits_begin();
    commits_connect(a);
    struct buffer root = {0};
    posix_format(&root, 0, 0, 0);
    ck_assert_int_eq(pipeline_propose(&a->pipeline, 1, &root, NULL), 0);
    a->serve_until_ms = UINT64_MAX;
    service_set_epoch(&a->service, 1);
    service_start(&a->service, &a->pipeline);
    memset(data, 'x', sizeof(data));
    noisy.file = make(make(make(FS_ROOT, "noisy", S_IFDIR), "deep", S_IFDIR), "disk", S_IFREG);
    quiet.file = make(FS_ROOT, "quiet", S_IFREG);
}

static struct load_report report(void)
{
    static struct buffer memory;
    memory.size = 0;
    return traffic_report(&a->service.traffic, &memory);
}

START_TEST(a_limit_on_operations_holds_one_vm_and_not_its_queries)
{
    begin();
    set_limit("noisy", (struct limit){.iops = 200});
    run_guest(&noisy, write_of(noisy.file, 0, 100), 16);
    commits_run(200);
    ck_assert_double_eq_tol(done_in(&noisy, 2000), 400, 8);
    ck_assert_int_eq(start((struct fs_request){.op = FS_GETATTR, .file = noisy.file})->result, 0);
    run_guest(&quiet, write_of(quiet.file, 0, 100), 16);
    ck_assert_uint_gt(done_in(&quiet, 200), 400);
    set_limit("noisy", (struct limit){0});
    ck_assert_uint_gt(done_in(&noisy, 200), 400);
}

START_TEST(a_limit_on_bytes_counts_what_a_read_really_gets)
{
    begin();
    ck_assert_int_eq(perform(write_of(noisy.file, 0, 32 * KIB))->result, 0);
    set_limit("noisy", (struct limit){.rate_bytes = MIB});
    run_guest(&noisy,
              (struct fs_request){.op = FS_READ, .file = noisy.file, .out = out, .out_size = MIB},
              4);
    commits_run(200);
    ck_assert_double_eq_tol(done_in(&noisy, 2000), 64, 2);
}

START_TEST(a_write_larger_than_a_second_of_the_limit_passes_and_is_paid_for)
{
    begin();
    set_limit("noisy", (struct limit){.rate_bytes = 64 * KIB});
    ck_assert_int_eq(perform(write_of(noisy.file, 0, 256 * KIB))->result, 0);
    uint64_t began_ms = commits_now_ms();
    ck_assert_int_eq(perform(write_of(noisy.file, 0, 1))->result, 0);
    ck_assert_double_eq_tol(commits_now_ms() - began_ms, 4000, 100);
}

START_TEST(a_held_request_can_be_cancelled_and_ends_with_the_service)
{
    begin();
    set_limit("noisy", (struct limit){.iops = 1});
    perform(write_of(noisy.file, 0, 1));
    struct fs_request *first = start(write_of(noisy.file, 0, 1));
    struct fs_request *second = start(write_of(noisy.file, 0, 1));
    commits_run(1);
    ck_assert(service_waits(&a->service));
    ck_assert_double_eq_tol(traffic_delay_ms(&a->service.traffic), 500, 500);
    fs->cancel(fs, first);
    ck_assert_int_eq(first->result, -EINTR);
    service_stop(&a->service);
    ck_assert_int_eq(second->result, FS_NOT_SERVING);
    ck_assert(!service_waits(&a->service));
}

START_TEST(a_file_that_moves_belongs_to_its_new_vm)
{
    begin();
    set_limit("noisy", (struct limit){.iops = 10});
    run_guest(&quiet, write_of(quiet.file, 0, 1), 1);
    ck_assert_uint_gt(done_in(&quiet, 100), 10);
    file_id folder =
        perform((struct fs_request){.op = FS_LOOKUP, .dir = FS_ROOT, .name = "noisy"})->attr.id;
    perform((struct fs_request){
        .op = FS_RENAME, .dir = FS_ROOT, .name = "quiet", .new_dir = folder, .new_name = "moved"});
    ck_assert_uint_le(done_in(&quiet, 500), 7);
}

START_TEST(with_company_a_vm_has_only_its_share_ahead_of_another)
{
    begin();
    commits.b.mute = true;
    start(write_of(quiet.file, 0, 100));
    run_guest(&noisy, write_of(noisy.file, 0, 32 * KIB), 64);
    commits_run(50);
    ck_assert_double_eq_tol(a->pipeline.bytes, 6 * 32 * KIB, 4 * KIB);
    uint64_t last = a->pipeline.last;
    start(write_of(quiet.file, 0, 100));
    ck_assert_uint_eq(a->pipeline.last, last + 1);
    commits_run(10100);
    ck_assert_uint_gt(a->pipeline.bytes, 2 * MIB);
}

START_TEST(a_share_grows_on_a_long_link_and_shrinks_when_writes_queue)
{
    struct share share = {0};
    share_note_change(&share, 1, 1);
    ck_assert_uint_eq(share_bytes(&share, 1), PIPELINE_WINDOW_BYTES);
    share_note_change(&share, 2, 2);
    ck_assert_uint_eq(share_bytes(&share, 2), SHARE_MIN_BYTES);
    /* 5 ms of delay, and 1 ms for each 256 KiB. */
    for (uint64_t now_us = 3; now_us < 9000000; now_us += 1000) {
        uint64_t took_us = 5000 + share_bytes(&share, now_us) * 1000 / (256 * KIB);
        share_note_write(&share, 64 * KIB, took_us, true, now_us);
        ck_assert_uint_lt(took_us, 2 * (5000 + SHARE_MIN_BYTES * 1000 / (256 * KIB)) + 500);
    }
    ck_assert_uint_gt(share_bytes(&share, 9000000), MIB);
}

START_TEST(while_the_destage_lags_the_rest_of_the_log_is_kept_for_the_quiet)
{
    begin();
    perform(write_of(quiet.file, 0, 100));
    commits_hang_store(a, true);
    run_guest(&noisy, write_of(noisy.file, 0, 64 * KIB), 16);
    for (unsigned ms = 0; ms < 2000 && !pipeline_is_crowded(&a->pipeline); ms++)
        commits_run(1);
    ck_assert(pipeline_is_crowded(&a->pipeline));
    commits_run(20);
    ck_assert_double_eq_tol(done_in(&noisy, 300), 15, 2);
    struct fs_request *write = start(write_of(quiet.file, 0, 100));
    commits_run(10);
    ck_assert_int_eq(write->result, 0);
}

START_TEST(the_report_has_the_busiest_first_and_forgets_the_idle)
{
    begin();
    commits_run(7000);
    struct fs_request large = write_of(noisy.file, 0, 64 * KIB);
    large.client = (struct bytes){(const uint8_t[]){192, 0, 2, 7}, 4};
    perform(large);
    perform((struct fs_request){.op = FS_READ, .file = noisy.file, .out = out, .out_size = 10});
    perform(write_of(quiet.file, 0, 100));
    struct load_report load = report();
    ck_assert(load.vm_count == 2 && load.client_count == 2);
    ck_assert_str_eq(load.vms[0].name, "noisy");
    ck_assert(load.vms[0].sums.written_bytes == 64 * KIB && load.vms[0].sums.read_bytes == 10);
    ck_assert(load.vms[1].sums.changes == 1 && load.vms[1].sums.total_us > 0);
    ck_assert_str_eq(load.clients[0].name, "192.0.2.7");
    ck_assert_str_eq(load.clients[1].name, "local");
    commits_run(4900);
    ck_assert_uint_eq(report().vm_count, 2);
    commits_run(1200);
    ck_assert_uint_eq(report().vm_count + report().client_count, 0);
}

START_TEST(many_vms_take_bounded_memory_and_a_limited_one_keeps_its_queue)
{
    begin();
    set_limit("noisy", (struct limit){.iops = 50});
    run_guest(&noisy, write_of(noisy.file, 0, 1), 4);
    uint64_t began_ms = commits_now_ms();
    for (unsigned i = 0; i < ACCOUNTS_MAX + 100; i++) {
        char name[16];
        snprintf(name, sizeof(name), "vm%u", i);
        start((struct fs_request){.op = FS_GETATTR, .file = make(FS_ROOT, name, S_IFREG)});
    }
    ck_assert_uint_eq(a->service.traffic.vms.count, ACCOUNTS_MAX);
    ck_assert_double_eq_tol(noisy.done, (double)(commits_now_ms() - began_ms) / 20, 6);
}

START_TEST(overwrites_in_flight_do_not_keep_new_data_out_of_the_quota)
{
    begin();
    store_set_quota(a->store, 512 * KIB);
    ck_assert_int_eq(perform(write_of(noisy.file, 0, 256 * KIB))->result, 0);
    commits.b.mute = true;
    start(write_of(noisy.file, 0, 256 * KIB));
    struct fs_request *fresh = start(write_of(quiet.file, 0, 200 * KIB));
    commits.b.mute = false;
    commits_settle();
    ck_assert_int_eq(fresh->result, 0);
    ck_assert_int_eq(perform(write_of(quiet.file, MIB, 60 * KIB))->result, -ENOSPC);
    ck_assert_uint_eq(store_used_bytes(a->store), 456 * KIB);
}

START_TEST(a_trend_keeps_a_week_in_bounded_points)
{
    static struct trend trend;
    for (uint64_t now_ms = 0; now_ms < 10 * DAY_MS; now_ms += SECOND_MS) {
        if (trend_is_due(&trend, now_ms))
            trend_add(&trend, (struct trend_point){now_ms, now_ms});
        if (now_ms == 6 * DAY_MS)
            ck_assert_uint_eq(trend.points[0].time_ms, 0);
    }
    ck_assert_uint_eq(trend.count, TREND_POINTS);
    ck_assert_double_eq_tol(trend.points[0].time_ms, 3 * DAY_MS, 2 * HOUR_MS);
}

UNIT_MAIN("load", a_limit_on_operations_holds_one_vm_and_not_its_queries,
          a_limit_on_bytes_counts_what_a_read_really_gets,
          a_write_larger_than_a_second_of_the_limit_passes_and_is_paid_for,
          a_held_request_can_be_cancelled_and_ends_with_the_service,
          a_file_that_moves_belongs_to_its_new_vm,
          with_company_a_vm_has_only_its_share_ahead_of_another,
          a_share_grows_on_a_long_link_and_shrinks_when_writes_queue,
          while_the_destage_lags_the_rest_of_the_log_is_kept_for_the_quiet,
          the_report_has_the_busiest_first_and_forgets_the_idle,
          many_vms_take_bounded_memory_and_a_limited_one_keeps_its_queue,
          overwrites_in_flight_do_not_keep_new_data_out_of_the_quota,
          a_trend_keeps_a_week_in_bounded_points)

/* The witness: requests as they come off the wire, and its files as they come off the disk. While
 * the script leaves the files alone, no register may go back on a reply, whatever crashes. */
#include <stdio.h>
#include <stdlib.h>

#include "base/superblock.h"
#include "quorum/witness_state.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/memory_disk.h"

#define REGISTERS_MAX 4
#define FILE_NAME_SIZE 64

enum witness_action {
    DO_REQUEST,
    DO_REPLY, /* only decodes it */
    DO_RUN,   /* so many events */
    DO_CRASH,
    DO_FAULT,     /* operations, calls to skip */
    DO_PLANT,     /* name, magic, version, value; with a good checksum */
    DO_OVERWRITE, /* name, offset, bytes */
    DO_REMOVE,    /* name */
    ACTIONS,
};

struct queued_witness_call {
    struct witness_call call;
    struct queued_witness_call *next;
};

static struct world world;
static struct machine machine;
static struct memory_disk *disk;
static struct witness_state *state; /* NULL if it refuses its folder */
static struct queued_witness_call *calls;
static struct {
    struct id directory;
    struct witness_reply reply;
} promises[REGISTERS_MAX];
static unsigned promise_count;
static bool tampered;

static void on_done(struct witness_call *call, int result)
{
    if (result != 0 || tampered)
        return;
    unsigned at = 0;
    while (at < promise_count && !id_equal(promises[at].directory, call->request.directory))
        at++;
    const struct witness_reply *now = &call->reply;
    if (at < promise_count) {
        const struct witness_reply *before = &promises[at].reply;
        ASSERT(id_equal(now->ticket.witness, before->ticket.witness));
        ASSERT(now->ticket.generation > before->ticket.generation ||
               (now->ticket.generation == before->ticket.generation &&
                memcmp(&now->members, &before->members, sizeof(now->members)) == 0));
    } else if (now->ticket.generation > 0) {
        ASSERT(promise_count++ < REGISTERS_MAX);
    } else {
        return;
    }
    promises[at].directory = call->request.directory;
    promises[at].reply = *now;
}

static void on_failed(void *context, const struct error *error)
{
    (void)context;
    ASSERT(error->text[0] != '\0' && (tampered || disk->fault.struck > 0));
}

static void open_state(void)
{
    struct witness_state_config config = {&machine.host.host, &disk->disk, REGISTERS_MAX, NULL,
                                          on_failed};
    struct error error = {{0}};
    disk->fault = (struct disk_fault){0};
    if (witness_state_open(&config, &state, &error) != 0) {
        ASSERT(tampered && error.text[0] != '\0');
        state = NULL;
    }
}

static void close_state(void)
{
    witness_state_close(state);
    for (struct queued_witness_call *next; calls != NULL; calls = next) {
        next = calls->next;
        free(calls);
    }
    ASSERT(disk->open_files == 0);
}

static void submit(const struct witness_request *request)
{
    if (state == NULL)
        return;
    struct queued_witness_call *call = xmalloc(sizeof(*call));
    *call = (struct queued_witness_call){{.request = *request, .done = on_done}, calls};
    calls = call;
    witness_state_call(state, &call->call);
}

static void restart(enum crash crash)
{
    machine_crash(&machine, crash);
    close_state();
    machine_restart(&machine);
    open_state();
    for (unsigned at = 0; at < promise_count; at++)
        submit(&(struct witness_request){.directory = promises[at].directory});
}

static void check_reply(struct bytes bytes)
{
    struct witness_reply reply;
    if (!witness_reply_decode(bytes, &reply))
        return;
    struct buffer again = {0};
    witness_reply_encode(&again, &reply);
    ASSERT(bytes_compare(buffer_bytes(&again), bytes) == 0);
    buffer_free(&again);
}

static void tamper(enum witness_action action, struct reader *body)
{
    char name[FILE_NAME_SIZE];
    get_text(body, name, sizeof(name));
    if (body->failed || name[0] == '\0')
        return;
    tampered = true;
    struct file *file;
    if (action == DO_PLANT) {
        struct superblock_format format;
        get_raw(body, format.magic, sizeof(format.magic));
        format.version = get_u32(body);
        superblock_create(&disk->disk, name, &format, get_rest(body), NULL);
    } else if (action == DO_REMOVE) {
        disk->disk.ops->remove(&disk->disk, name);
    } else if (body->left > 2 && disk->disk.ops->open(&disk->disk, name, 0, &file) == 0) {
        uint16_t offset = get_u16(body);
        file->ops->write(file, body->at, body->left, offset);
        file->ops->close(file);
    }
}

static void step(uint8_t action, struct reader *body)
{
    struct witness_request request;
    action %= ACTIONS;
    if (action == DO_REQUEST) {
        if (witness_request_decode(get_rest(body), &request))
            submit(&request);
    } else if (action == DO_REPLY) {
        check_reply(get_rest(body));
    } else if (action == DO_RUN) {
        for (unsigned count = get_u8(body); count > 0; count--)
            world_step(&world, UINT64_MAX);
    } else if (action == DO_CRASH) {
        restart(get_u8(body) % 2 != 0 ? CRASH_POWER : CRASH_PROCESS);
    } else if (action == DO_FAULT && disk->fault.operations == 0) {
        disk->fault.operations = get_u8(body) & DISK_ALL;
        disk->fault.skip = get_u8(body) % 16;
        disk->fault.error = get_u8(body) % 2 != 0 ? -ENOSPC : -EIO;
    } else if (action >= DO_PLANT) {
        tamper(action, body);
    }
}

static void begin(void)
{
    world_init(&world, 1);
    machine_init(&machine, &world);
    disk = memory_disk_new(&machine);
    promise_count = 0;
    tampered = false;
    open_state();
}

static void end(void)
{
    close_state();
    machine_destroy(&machine);
    world_destroy(&world);
}

void fuzz_prepare(void)
{
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    world_settle(&world);
    restart(CRASH_POWER);
    end();
}

static int record_file(void *script, const char *name)
{
    struct file *file;
    struct superblock_format format = {.version = 1};
    ASSERT(disk->disk.ops->open(&disk->disk, name, 0, &file) == 0);
    file->ops->read(file, format.magic, sizeof(format.magic), 0);
    file->ops->close(file);
    struct buffer body = {0};
    put_text(&body, name);
    put_raw(&body, format.magic, sizeof(format.magic));
    put_u32(&body, format.version);
    ASSERT(superblock_read(&disk->disk, name, &format, &body, NULL) == 0);
    script_take(script, DO_PLANT, &body);
    return 0;
}

static void record_swaps(struct buffer *script, struct id witness, uint8_t directories)
{
    for (uint8_t i = 0; i < 2 * directories; i++) {
        struct witness_request swap = {
            i, {{1 + i / 2}}, true, {witness, i % 2}, {{0, i}, {{'a'}}, {{'b'}}}};
        struct buffer body = {0};
        witness_request_encode(&body, &swap);
        script_take(script, DO_REQUEST, &body);
        SCRIPT_ADD(script, DO_RUN, i);
    }
    SCRIPT_ADD(script, DO_RUN, 100);
}

void fuzz_make_seeds(void)
{
    struct buffer script = {0}, files = {0}, body = {0};
    begin();
    submit(&(struct witness_request){0});
    struct witness_reply first = calls->call.reply;
    record_swaps(&script, first.ticket.witness, 2);
    script_run(buffer_bytes(&script), step);
    ASSERT(promise_count == 2);
    disk->disk.ops->list(&disk->disk, record_file, &files);
    end();

    SCRIPT_ADD(&script, DO_CRASH, 1);
    witness_reply_encode(&body, &first);
    script_take(&script, DO_REPLY, &body);
    seed_add(&script);
    record_swaps(&script, first.ticket.witness, REGISTERS_MAX + 1);
    seed_add(&script);
    SCRIPT_ADD(&script, DO_FAULT, DISK_WRITE, 5, 1);
    record_swaps(&script, first.ticket.witness, 2);
    seed_add(&script);
    put_text(&body, "identity");
    put_u32(&body, 0x00200001);
    script_take(&files, DO_OVERWRITE, &body);
    seed_add(&files);
}

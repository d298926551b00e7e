/* Stored lock notes, good or damaged, and edits to the ranges that are loaded from them. */
#include <stdlib.h>

#include "fs/lock/load.h"
#include "fs/lock/notes.h"
#include "tests/fuzz/fuzz.h"

enum locks_action {
    DO_NOTE, /* a key as bytes, then a value; before the first lock only */
    DO_LOCK, /* server, type, first, length, whether an offer */
    ACTIONS,
};

static struct ranges ranges;
static struct lock_answers answers;
static struct lock_loader loader;
static bool edited;
static uint64_t now_ms;

static uint64_t read_clock(struct host *host)
{
    (void)host;
    return now_ms * 1000;
}

/* What is written must be readable. */
static void check_notes(struct bytes notes)
{
    struct range range;
    for (struct reader reader = reader_of(notes); reader.left > 0;) {
        struct bytes key = get_bytes(&reader), value = get_bytes(&reader);
        if (value.size > 0 && key.data[0] == LOCK_NOTE_PREFIX)
            ASSERT(lock_note_decode(key, value, &range) || range.serial > INT64_MAX);
    }
}

static void take_lock(struct reader *body, struct buffer *notes)
{
    struct lock lock = {.file = 7, .owner = {"192.0.2.1", "ann", .id = 1}};
    lock.owner.server[0] = "\0ab"[get_u8(body) % 3];
    lock.type = get_u8(body) % 3;
    lock.first = get_u8(body);
    lock.last = lock.first + get_u8(body);
    struct edit edit = {0};
    struct range *offer = ranges_offer_at(&ranges, &lock, false);
    if (offer != NULL)
        ranges_plan_accept(&ranges, offer, &edit);
    else if (get_u8(body) % 2 && lock.type != LOCK_TYPE_NONE)
        ranges_plan_offer(&ranges, &lock, &edit);
    else
        ranges_plan(&ranges, &lock, &edit);
    ranges_number(&ranges, &edit);
    lock_notes_encode(&edit, notes);
    ranges_apply(&ranges, &edit);
    edit_free(&edit);

    now_ms += lock.last << 10;
    struct lock_request request = {.retry_id = {{1, (uint8_t)lock.first}},
                                   .host = &(struct host){.now_us = read_clock},
                                   .arrived_ms = now_ms};
    if (!lock_answers_recall(&answers, &request, &(int){0}))
        lock_answers_add(&answers, &request, 0);
    lock_answers_encode(&answers, notes);
    lock_loader_delete_stale(&loader, notes);
}

static void step(uint8_t action, struct reader *body)
{
    if (action % ACTIONS == DO_LOCK) {
        struct buffer notes = {0};
        edited = true;
        take_lock(body, &notes);
        check_notes(buffer_bytes(&notes));
        buffer_free(&notes);
    } else if (!edited) {
        struct bytes key = get_bytes(body);
        if (key.size > 0)
            lock_loader_take(&loader, key, get_rest(body));
    }
}

static void begin(void)
{
    ranges_init(&ranges);
    lock_answers_init(&answers);
    loader = (struct lock_loader){.ranges = &ranges, .answers = &answers};
    edited = false;
    now_ms = 0;
}

static void end(void)
{
    ranges_clear(&ranges);
    lock_answers_clear(&answers);
    lock_loader_free(&loader);
}

void fuzz_prepare(void)
{
    silence_log();
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    end();
}

void fuzz_make_seeds(void)
{
    struct buffer notes = {0}, script = {0};
    begin();
    for (uint8_t i = 0; i < 3; i++) {
        struct reader body = reader_of((struct bytes){(uint8_t[]){i, 1, 10 * i, 20, i}, 5});
        take_lock(&body, &notes);
    }
    end();
    for (struct reader reader = reader_of(buffer_bytes(&notes)); reader.left > 0;) {
        struct buffer body = {0};
        put_bytes(&body, get_bytes(&reader));
        struct bytes value = get_bytes(&reader);
        put_raw(&body, value.data, value.size);
        script_take(&script, DO_NOTE, &body);
    }
    SCRIPT_ADD(&script, DO_LOCK, 1, 2, 12, 3, 0);
    SCRIPT_ADD(&script, DO_LOCK, 2, 0, 0, 255, 0);
    seed_add(&script);
    buffer_free(&notes);
}

/* What replica-ft reads: its peer's messages, QEMU's checkpoints, and its file in the directory. */
#include "cmd/replica-ft/colo.h"
#include "cmd/replica-ft/fence.h"
#include "cmd/replica-ft/messages.h"
#include "tests/fuzz/fuzz.h"

enum guest_action {
    DO_MESSAGE,
    DO_CHECKPOINT,
    DO_FENCE,
    ACTIONS,
};

static void read_message(struct bytes bytes)
{
    struct ft_message message;
    struct error error = {0};
    if (ft_message_parse(bytes, &message, &error) != 0) {
        ASSERT(error_is_set(&error));
        return;
    }
    struct buffer again = {0};
    ft_message_put_head(&again, &message);
    put_raw(&again, message.data.data, message.data.size);
    ASSERT(again.size == bytes.size && bytes_start_with(buffer_bytes(&again), bytes));
    buffer_free(&again);
}

/* Returns how much may pass to the shadow at once, or -1. */
static int64_t follow(struct bytes stream, size_t piece_size, bool *complete)
{
    struct colo_parser parser = {0};
    size_t passed = 0;
    for (size_t at = 0; at < stream.size; at += piece_size) {
        struct bytes piece = {stream.data + at, MIN(piece_size, stream.size - at)};
        size_t harmless;
        if (colo_parse(&parser, piece, &harmless, NULL) != 0)
            return -1;
        ASSERT(harmless <= piece.size && (harmless == 0 || passed == at));
        passed += harmless;
    }
    *complete = parser.complete;
    return (int64_t)passed;
}

/* How the stream is cut makes no difference, and what is held back starts at SIZE. */
static void read_checkpoint(struct reader *body)
{
    size_t piece_size = 1 + (size_t)get_u8(body);
    struct bytes stream = get_rest(body);
    bool whole = false, in_pieces = false;
    int64_t passed = follow(stream, stream.size, &whole);
    ASSERT(follow(stream, piece_size, &in_pieces) == passed && whole == in_pieces);
    ASSERT(!whole || load_be32(stream.data + passed) == COLO_SIZE);
}

static void read_fence(struct bytes text)
{
    struct id shadow, again;
    if (fence_parse(text, &shadow, NULL) != 0) {
        ASSERT(!id_is_set(shadow));
        return;
    }
    struct buffer written = {0};
    fence_format(&written, shadow);
    ASSERT(fence_parse(buffer_bytes(&written), &again, NULL) == 0 && id_equal(shadow, again));
    buffer_free(&written);
}

static void step(uint8_t action, struct reader *body)
{
    if (action % ACTIONS == DO_MESSAGE)
        read_message(get_rest(body));
    else if (action % ACTIONS == DO_CHECKPOINT)
        read_checkpoint(body);
    else
        read_fence(get_rest(body));
}

void fuzz_prepare(void)
{
}

void fuzz_run(struct bytes input)
{
    script_run(input, step);
}

/* As QEMU writes it: a filled page that names its block, a page of data, and three bytes of device
 * state. */
static void put_checkpoint(struct buffer *body)
{
    static const uint8_t start[] = {0, 0, 0, COLO_SEND, 3, 0, 0, 0, 2};
    static const uint8_t filled[] = {[7] = 0x02, 3, 'r', 'a', 'm', 0};
    static const uint8_t data[8 + COLO_PAGE_SIZE] = {[6] = 0x10, 0x28};
    static const uint8_t end[] = {[7] = 0x10, 0x7e, 0, 0, 0, 2, 0};
    static const uint8_t devices[] = {0, 0, 0, COLO_SIZE, [11] = 3, 1, 2, 3};
    size_t before = body->size;
    put_raw(body, start, sizeof(start));
    put_raw(body, filled, sizeof(filled));
    put_raw(body, data, sizeof(data));
    put_raw(body, end, sizeof(end));
    put_raw(body, devices, sizeof(devices));
    bool complete = false;
    follow((struct bytes){body->data + before, body->size - before}, 1, &complete);
    ASSERT(complete);
}

void fuzz_make_seeds(void)
{
    struct buffer script = {0}, body = {0};
    ft_message_put_head(&body, &(struct ft_message){.kind = FT_MEMORY, .number = 7});
    put_raw(&body, "pages", 5);
    script_take(&script, DO_MESSAGE, &body);
    fence_format(&body, (struct id){{1, 2, 3}});
    script_take(&script, DO_FENCE, &body);
    seed_add(&script);
    put_u8(&body, 6);
    put_checkpoint(&body);
    script_take(&script, DO_CHECKPOINT, &body);
    seed_add(&script);
}

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "tests/fuzz/fuzz.h"

static const uint8_t separator[] = {'\n', 0xfe, '#', '\n'};

void script_run(struct bytes script, void (*step)(uint8_t action, struct reader *body))
{
    struct reader rest = reader_of(script);
    for (unsigned count = 0; count < SCRIPT_STEPS_MAX && rest.left > 0; count++) {
        uint8_t action = get_u8(&rest);
        const uint8_t *end = memmem(rest.at, rest.left, separator, sizeof(separator));
        struct bytes body = get_span(&rest, end != NULL ? (size_t)(end - rest.at) : rest.left);
        if (end != NULL)
            get_span(&rest, sizeof(separator));
        uint8_t *copy = xmalloc(body.size);
        if (body.size > 0)
            memcpy(copy, body.data, body.size);
        struct reader reader = reader_of((struct bytes){copy, body.size});
        step(action, &reader);
        free(copy);
    }
}

void script_add(struct buffer *script, uint8_t action, struct bytes body)
{
    put_u8(script, action);
    put_raw(script, body.data, body.size);
    put_raw(script, separator, sizeof(separator));
}

void script_take(struct buffer *script, uint8_t action, struct buffer *body)
{
    script_add(script, action, buffer_bytes(body));
    buffer_free(body);
}

static void drop_line(const char *line)
{
    (void)line;
}

void silence_log(void)
{
    if (getenv("FUZZ_VERBOSE") == NULL)
        log_set_sink(drop_line);
}

/* What `replicactl top` shows, as lines of printable text. */
#pragma once

#include "base/units.h"
#include "cmd/replicactl/ctl.h"

enum tone {
    TONE_PLAIN,
    TONE_HEADING,
    TONE_GOOD,
    TONE_WARNING,
    TONE_BAD
};

struct frame_line {
    enum tone tone;
    char *text;
};

/* Set `width`, and leave the rest zero. */
struct frame {
    size_t width; /* prose is wrapped, and columns that do not fit are left out */
    struct frame_line *lines;
    size_t count;
};

void frame_say(struct frame *frame, enum tone tone, const char *format, ...) PRINTF_LIKE(3);
/* Rates are those since the status `before`, which may be NULL. */
void frame_add_status(struct frame *frame, const json_t *status, const json_t *before);
void frame_free(struct frame *frame);

/* For narrow columns. Both return `text`. */
const char *frame_format_bytes(double bytes, char text[UNITS_TEXT_SIZE]);
const char *frame_format_ms(double ms, char text[UNITS_TEXT_SIZE]);

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/units.h"
#include "cmd/replicactl/screen.h"
#include "cmd/replicactl/status.h"
#include "cmd/replicactl/top_frame.h"

#define INTERVAL_MIN_MS 100
#define INTERVAL_MAX_MS 3600000
#define SILENCE_MS 4000 /* replicad gives a directory that hangs 3 s */
#define PLAIN_WIDTH 160

struct top {
    const char *name; /* NULL for all directories */
    uint64_t interval_ms;
    unsigned long count; /* of frames; zero for no end */
    json_t *status, *before;
    uint64_t asked_ms, heard_ms;
    struct error failure; /* why `status` is old; empty if it is not */
    size_t scrolled;
};

static void keep(struct top *top, json_t *status)
{
    json_decref(top->before);
    top->before = top->status;
    top->status = status;
    top->heard_ms = ctl_now_ms();
    top->failure.text[0] = '\0';
}

static int print_frames(struct top *top)
{
    for (unsigned long done = 0; done <= top->count || top->count == 0; done++) {
        struct ctl_call call;
        int result = status_fetch(top->name, STATUS_TIMEOUT_MS, &call);
        if (result != 0)
            return ctl_finish(&call, result);
        keep(top, call.data);
        if (done > 0) {
            struct frame frame = {.width = PLAIN_WIDTH};
            frame_add_status(&frame, top->status, top->before);
            for (size_t i = 0; i < frame.count; i++)
                printf("%s%s\n", i == 0 && done > 1 ? "\n" : "", frame.lines[i].text);
            frame_free(&frame);
            if (fflush(stdout) != 0 || done == top->count)
                break;
        }
        struct timespec pause = {(time_t)(top->interval_ms / 1000),
                                 (long)(top->interval_ms % 1000) * 1000000};
        nanosleep(&pause, NULL);
    }
    return EXIT_DONE;
}

static void compose(const struct top *top, struct frame *frame)
{
    char age[UNITS_TEXT_SIZE];
    bool old = top->failure.text[0] != '\0';
    if (old)
        frame_say(frame, TONE_BAD, "NO STATUS: %s. What follows is %s old.", top->failure.text,
                  duration_describe(ctl_now_ms() - top->heard_ms, age));
    size_t first = frame->count;
    frame_add_status(frame, top->status, old ? NULL : top->before);
    for (size_t i = first; old && i < frame->count; i++)
        frame->lines[i].tone = TONE_PLAIN;
}

static void draw(struct top *top)
{
    static const char *const styles[] = {
        [TONE_PLAIN] = "0",      [TONE_HEADING] = "7", [TONE_GOOD] = "1;32",
        [TONE_WARNING] = "1;33", [TONE_BAD] = "1;31",
    };
    const char *no_colour = getenv("NO_COLOR");
    struct screen_size size = screen_size();
    struct frame frame = {.width = size.columns};
    compose(top, &frame);
    size_t room = MAX(size.rows, 2) - 1, shown = MIN(frame.count, room);
    top->scrolled = MIN(top->scrolled, frame.count - shown);
    for (size_t i = 0; i < room; i++) {
        printf("\033[%zu;1H\033[K", i + 1);
        if (i >= shown)
            continue;
        const struct frame_line *line = &frame.lines[top->scrolled + i];
        bool bold = no_colour != NULL && *no_colour != '\0' && line->tone > TONE_HEADING;
        printf("\033[%sm%s\033[0m", bold ? "1" : styles[line->tone], line->text);
    }
    printf("\033[%zu;1H\033[Kq quits", room + 1);
    if (shown < frame.count)
        printf(", arrows scroll: %zu-%zu of %zu", top->scrolled + 1, top->scrolled + shown,
               frame.count);
    frame_free(&frame);
    if (fflush(stdout) != 0)
        exit(EXIT_FAILED);
}

static void obey(struct top *top, enum screen_key key)
{
    size_t step = key == KEY_UP || key == KEY_DOWN ? 1 : MAX(screen_size().rows, 3) - 2;
    if (key == KEY_QUIT)
        exit(EXIT_DONE);
    if (key == KEY_UP || key == KEY_PAGE_UP)
        top->scrolled -= MIN(step, top->scrolled);
    else if (key != KEY_NONE)
        top->scrolled += step;
}

static void fail(struct top *top, const char *reason)
{
    if (top->failure.text[0] == '\0')
        top->scrolled = 0; /* to where it says so */
    error_set(&top->failure, 0, "%s", reason);
}

static void while_waiting(void *context)
{
    struct top *top = context;
    if (ctl_now_ms() - top->asked_ms >= SILENCE_MS)
        fail(top, "replicad does not answer");
    for (int i = 0; i < 64; i++) /* the bytes typed meanwhile */
        obey(top, screen_wait(0));
    draw(top);
}

static void refresh(struct top *top)
{
    struct ctl_call call = {
        .request = ctl_request("status", top->name, NULL), .context = top, .idle = while_waiting};
    top->asked_ms = ctl_now_ms();
    if (ctl_call(&call) == 0) {
        keep(top, call.data);
    } else {
        json_decref(call.data);
        fail(top, call.error.text);
    }
}

static int watch(struct top *top)
{
    static char output[64 * KIB]; /* so that a frame is one write, and does not flicker */
    struct ctl_call call;
    int result = status_fetch(top->name, STATUS_TIMEOUT_MS, &call);
    if (result != 0)
        return ctl_finish(&call, result);
    keep(top, call.data);
    setvbuf(stdout, output, _IOFBF, sizeof(output));
    screen_open();
    for (;; refresh(top)) {
        uint64_t now_ms = ctl_now_ms(), due_ms = now_ms + top->interval_ms;
        for (; now_ms < due_ms; now_ms = ctl_now_ms()) {
            draw(top);
            obey(top, screen_wait((int)(due_ms - now_ms)));
        }
    }
}

int ctl_top(int argc, char **argv)
{
    const char *interval = "1s", *count = NULL;
    struct usage usage = {
        .program = "replicactl top",
        .operands = "[NAME]",
        .operands_max = 1,
        .summary = "Shows states, problems, rates, latency and the busiest VMs, live. q quits.\n"
                   "With --count, or if the output is no terminal, it prints plain text.",
        .examples = "  replicactl top\n"
                    "  replicactl top vms --interval 10s --count 6 >minute.txt\n",
        .options =
            (struct option_spec[]){
                {"interval", "TIME", "between updates, from 100ms to 1h", .value = &interval},
                {"count", "N", "print N updates, or 0 for no end (no terminal: 1)",
                 .value = &count},
                {0},
            },
    };
    static struct top top = {.count = 1};
    top.name = ctl_parse_name(&usage, argc, argv);
    struct error error;
    if (ctl_parse_seconds(interval, &top.interval_ms, &error) != 0)
        options_fail(&usage, "--interval: %s", error.text);
    if (top.interval_ms < INTERVAL_MIN_MS || top.interval_ms > INTERVAL_MAX_MS)
        options_fail(&usage, "--interval: '%s' is not from 100ms to 1h", interval);
    if (count != NULL) {
        size_t digits = strspn(count, "0123456789");
        if (digits == 0 || digits > 9 || count[digits] != '\0')
            options_fail(&usage, "--count: '%s' is not a number from 0 to 999999999", count);
        top.count = strtoul(count, NULL, 10);
    }
    return count == NULL && screen_available() ? watch(&top) : print_frames(&top);
}

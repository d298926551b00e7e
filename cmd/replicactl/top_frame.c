#include "cmd/replicactl/top_frame.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "cmd/replicactl/load.h"
#include "cmd/replicactl/status.h"

#define INDENT 2 /* of the lines that continue a wrapped one */
#define NAME_WIDTH_MIN 9
#define ROW_SIZE 256
#define BUSIEST_OF_EACH 3 /* VMs and clients, where there are several directories */

static const struct level {
    const char *health, *headline;
    enum tone tone;
} levels[] = {
    {"critical", "ACTION NEEDED", TONE_BAD},
    {"at-risk", "AT RISK", TONE_WARNING},
    {"warning", "SAFE, WITH A WARNING", TONE_WARNING},
    {"ok", "SAFE", TONE_GOOD},
};

enum measure {
    PER_SECOND,
    BYTES_PER_SECOND,
    LATENCY,
    LOG_USE,
    FREE_SPACE
};

/* Those up to REMOTE fit 80 columns. */
static const struct column {
    const char *title;
    int width;
    enum measure measure;
    const char *counter;
} columns[] = {
    {"OPS/s", 6, PER_SECOND, "changes"},
    {"WRITE/s", 7, BYTES_PER_SECOND, "written_bytes"},
    {"READ/s", 6, BYTES_PER_SECOND, "read_bytes"},
    {"TOTAL", 5, LATENCY, "total_us"},
    {"QUEUE", 5, LATENCY, "queue_us"},
    {"LOCAL", 5, LATENCY, "local_log_us"},
    {"NET", 5, LATENCY, "network_us"},
    {"REMOTE", 6, LATENCY, "remote_log_us"},
    {"LOG", 4, LOG_USE, NULL},
    {"FREE", 6, FREE_SPACE, NULL},
};

struct top_row {
    const json_t *directory;
    const json_t *before; /* the same directory; NULL if there are no rates */
    double seconds;
};

static void add_line(struct frame *frame, enum tone tone, int indent, const char *text, size_t size)
{
    frame->lines = xrealloc(frame->lines, (frame->count + 1) * sizeof(*frame->lines));
    struct frame_line *line = &frame->lines[frame->count++];
    line->tone = tone;
    ASSERT(asprintf(&line->text, "%*s%.*s", indent, "", (int)size, text) >= 0);
}

/* In bytes, which are never fewer than the columns that they take. */
static size_t line_length(const char *text, size_t room)
{
    size_t length = strnlen(text, room);
    if (text[length] == '\0')
        return length;
    const char *space = memrchr(text, ' ', length + 1);
    if (space != NULL && space > text)
        return (size_t)(space - text);
    while (length > 1 && (text[length] & 0xc0) == 0x80)
        length--;
    return length;
}

void frame_say(struct frame *frame, enum tone tone, const char *format, ...)
{
    char *raw;
    va_list arguments;
    va_start(arguments, format);
    ASSERT(vasprintf(&raw, format, arguments) >= 0);
    va_end(arguments);
    struct buffer text = {0};
    put_printable(&text, raw);
    put_u8(&text, '\0');
    const char *rest = (const char *)text.data;
    for (int indent = 0; indent == 0 || *rest != '\0'; indent = INDENT) {
        size_t length = line_length(rest, MAX(frame->width, 4 * INDENT) - indent);
        add_line(frame, tone, indent, rest, length);
        rest += length + strspn(rest + length, " ");
    }
    buffer_free(&text);
    free(raw);
}

void frame_free(struct frame *frame)
{
    for (size_t i = 0; i < frame->count; i++)
        free(frame->lines[i].text);
    free(frame->lines);
}

static const struct level *level_of(const json_t *subject)
{
    for (size_t i = 0; i < ARRAY_SIZE(levels); i++)
        if (strcmp(json_text_at(subject, "health"), levels[i].health) == 0)
            return &levels[i];
    return &levels[0];
}

static int compare_rows(const void *left_row, const void *right_row)
{
    const json_t *left = ((const struct top_row *)left_row)->directory;
    const json_t *right = ((const struct top_row *)right_row)->directory;
    int order = (int)(level_of(left) - level_of(right));
    return order != 0 ? order : strverscmp(json_text_at(left, "name"), json_text_at(right, "name"));
}

/* Whether `key` is new to the set. */
static bool first_time(json_t *seen, const char *key)
{
    return json_object_get(seen, key) == NULL && json_object_set_new(seen, key, json_true()) == 0;
}

/* One line for each peer, or each witness, that the directories have. */
static void add_members(struct frame *frame, const struct top_row *rows, size_t count,
                        const char *kind, const char *good)
{
    json_t *seen = json_object();
    for (size_t i = 0; i < count; i++) {
        const json_t *member = json_object_get(rows[i].directory, kind);
        const char *address = json_text_at(member, "address"), *name = json_text_at(member, "name");
        if (!json_is_object(member) || !first_time(seen, address))
            continue;
        size_t users = 0, well = 0;
        for (size_t j = i; j < count; j++) {
            const json_t *other = json_object_get(rows[j].directory, kind);
            bool same = strcmp(json_text_at(other, "address"), address) == 0;
            users += same;
            well += same && json_true_at(other, good);
        }
        char share[64] = "";
        if (well != 0 && well != users)
            snprintf(share, sizeof(share), " for %zu of %zu directories", users - well, users);
        frame_say(frame, well == users ? TONE_PLAIN : TONE_WARNING, "%s %s%s%s: %s%s%s", kind, name,
                  *name != '\0' ? " at " : "", address, well == users ? "" : "not ", good, share);
    }
    json_decref(seen);
}

/* One cause often strikes many directories, and is then told once. */
static void add_problems(struct frame *frame, const struct top_row *rows, size_t count)
{
    json_t *seen = json_object();
    for (size_t i = 0; i < count; i++) {
        const json_t *directory = rows[i].directory;
        const char *problem = json_text_at(directory, "problem");
        if (*problem == '\0' || !first_time(seen, problem))
            continue;
        size_t others = 0;
        for (size_t j = i + 1; j < count; j++)
            others += strcmp(json_text_at(rows[j].directory, "problem"), problem) == 0;
        char more[48] = "";
        if (others > 0)
            snprintf(more, sizeof(more), " and %zu more", others);
        frame_say(frame, TONE_PLAIN, "%s", "");
        frame_say(frame, level_of(directory)->tone, "%s%s: %s", json_text_at(directory, "name"),
                  more, problem);
        if (*json_text_at(directory, "action") != '\0')
            frame_say(frame, TONE_PLAIN, "action: %s", json_text_at(directory, "action"));
    }
    json_decref(seen);
}

/* Negative if unknown, as when the copy has been opened anew. */
static double growth(const struct top_row *row, const char *counter)
{
    if (row->before == NULL)
        return -1;
    return (double)(json_number_at(json_object_get(row->directory, "counters"), counter) -
                    json_number_at(json_object_get(row->before, "counters"), counter));
}

const char *frame_format_bytes(double bytes, char text[UNITS_TEXT_SIZE])
{
    const char *unit = "BKMGTPE";
    for (; bytes >= 1000; unit++)
        bytes /= 1024;
    snprintf(text, UNITS_TEXT_SIZE, "%.*f%c", *unit != 'B' && bytes < 100, bytes, *unit);
    return text;
}

const char *frame_format_ms(double ms, char text[UNITS_TEXT_SIZE])
{
    snprintf(text, UNITS_TEXT_SIZE, "%.*f", ms < 10 ? 2 : ms < 100, ms);
    return text;
}

static void format_cell(const struct column *column, const struct top_row *row,
                        char text[UNITS_TEXT_SIZE])
{
    const json_t *space = json_object_get(row->directory, "space");
    double amount = column->counter != NULL ? growth(row, column->counter) : -1;
    double changes = growth(row, "changes");
    text_copy(text, UNITS_TEXT_SIZE, "-");
    if (column->measure == LOG_USE) {
        snprintf(text, UNITS_TEXT_SIZE, "%d%%",
                 (int)json_number_at(row->directory, "log_used_percent"));
    } else if (column->measure == FREE_SPACE && json_is_object(space)) {
        frame_format_bytes((double)json_number_at(space, "free_bytes"), text);
    } else if (column->measure == PER_SECOND && amount >= 0) {
        snprintf(text, UNITS_TEXT_SIZE, "%.0f", amount / row->seconds);
    } else if (column->measure == BYTES_PER_SECOND && amount >= 0) {
        frame_format_bytes(amount / row->seconds, text);
    } else if (column->measure == LATENCY && amount >= 0 && changes > 0) {
        frame_format_ms(amount / changes / 1000, text);
    }
}

/* The titles, if `row` is NULL. A name that is too long has a line of its own. */
static void add_row(struct frame *frame, const struct top_row *row, int name_width)
{
    const char *name = "DIRECTORY", *role = "ROLE", *state = "STATE";
    enum tone tone = TONE_HEADING;
    if (row != NULL) {
        name = json_text_at(row->directory, "name");
        role = strcmp(json_text_at(row->directory, "role"), "primary") == 0 ? "pri" : "sec";
        state = json_true_at(row->directory, "responding") ? json_text_at(row->directory, "state")
                                                           : "no answer";
        tone = level_of(row->directory)->tone;
        tone = tone == TONE_GOOD ? TONE_PLAIN : tone;
    }
    if (strlen(name) > (size_t)name_width) {
        frame_say(frame, tone, "%s", name);
        name = "";
    }
    char text[ROW_SIZE], cell[UNITS_TEXT_SIZE];
    size_t used = snprintf(text, sizeof(text), "%-*s %-4s %-11.11s", name_width, name, role, state);
    for (const struct column *column = columns; column < columns + ARRAY_SIZE(columns); column++) {
        if (used + 1 + column->width > MIN(frame->width, sizeof(text) - sizeof(cell) - 1))
            break;
        if (row != NULL)
            format_cell(column, row, cell);
        used += snprintf(text + used, sizeof(text) - used, " %*s", column->width,
                         row != NULL ? cell : column->title);
    }
    add_line(frame, tone, 0, text, MIN(used, frame->width));
}

static void add_table(struct frame *frame, const struct top_row *rows, size_t count)
{
    size_t longest = 0;
    for (size_t i = 0; i < count; i++)
        longest = MAX(longest, strlen(json_text_at(rows[i].directory, "name")));
    size_t room = MIN(MAX(frame->width, 80) - 80, ROW_SIZE / 4) + NAME_WIDTH_MIN;
    int name_width = (int)MAX(MIN(longest, room), NAME_WIDTH_MIN);
    frame_say(frame, TONE_PLAIN, "%s", "");
    add_row(frame, NULL, name_width);
    for (size_t i = 0; i < count; i++) {
        const json_t *resync = json_object_get(rows[i].directory, "resync");
        add_row(frame, &rows[i], name_width);
        if (json_is_object(resync))
            frame_say(frame, TONE_PLAIN, "  resync: %s", status_resync(resync).text);
    }
    frame_say(frame, TONE_PLAIN, "%s", "");
    frame_say(frame, TONE_PLAIN,
              "TOTAL to REMOTE: write latency in ms. LOCAL runs alongside NET and REMOTE.");
}

static void add_loads(struct frame *frame, const struct top_row *rows, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const json_t *load = json_object_get(rows[i].directory, "load");
        if (json_array_size(json_object_get(load, "clients")) == 0)
            continue;
        frame_say(frame, TONE_PLAIN, "%s", "");
        frame_say(frame, TONE_PLAIN, "Busiest in %s:", json_text_at(rows[i].directory, "name"));
        frame_add_load(frame, load, count == 1 ? SIZE_MAX : BUSIEST_OF_EACH);
    }
}

static const json_t *find_directory(const json_t *status, const char *name)
{
    const json_t *directories = json_object_get(status, "directories");
    for (size_t i = 0; i < json_array_size(directories); i++)
        if (strcmp(json_text_at(json_array_get(directories, i), "name"), name) == 0)
            return json_array_get(directories, i);
    return NULL;
}

void frame_add_status(struct frame *frame, const json_t *status, const json_t *before)
{
    const json_t *directories = json_object_get(status, "directories");
    size_t count = json_array_size(directories);
    int64_t uptime_ms = json_number_at(status, "uptime_ms");
    double seconds = (double)(uptime_ms - json_number_at(before, "uptime_ms")) / 1000;
    char uptime[UNITS_TEXT_SIZE];
    frame_say(frame, TONE_PLAIN, "node %s at %s, up %s", json_text_at(status, "node"),
              json_text_at(status, "address"), duration_describe((uint64_t)uptime_ms, uptime));
    if (count == 0) {
        frame_say(frame, TONE_PLAIN, "%s", json_text_at(status, "summary"));
        return;
    }
    struct top_row *rows = xmalloc(count * sizeof(*rows));
    for (size_t i = 0; i < count; i++) {
        const json_t *directory = json_array_get(directories, i);
        const json_t *earlier = find_directory(before, json_text_at(directory, "name"));
        rows[i] = (struct top_row){directory, seconds > 0 ? earlier : NULL, seconds};
    }
    qsort(rows, count, sizeof(*rows), compare_rows);
    add_members(frame, rows, count, "peer", "connected");
    add_members(frame, rows, count, "witness", "reachable");
    frame_say(frame, level_of(status)->tone, "%s: %s", level_of(status)->headline,
              json_text_at(status, "summary"));
    add_problems(frame, rows, count);
    add_table(frame, rows, count);
    add_loads(frame, rows, count);
    free(rows);
}

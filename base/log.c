#include "base/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define LINE_SIZE 1536

static _Thread_local const char *thread_subject;
static void (*line_sink)(const char *line);

void log_set_subject(const char *subject)
{
    thread_subject = subject;
}

void log_set_sink(void (*sink)(const char *line))
{
    line_sink = sink;
}

static void put_time(struct buffer *line)
{
    struct timespec now;
    struct tm parts;
    char text[64];
    clock_gettime(CLOCK_REALTIME, &now);
    size_t size = strftime(text, sizeof(text), "%FT%T", gmtime_r(&now.tv_sec, &parts));
    size += snprintf(text + size, sizeof(text) - size, ".%03ldZ ", now.tv_nsec / 1000000);
    put_raw(line, text, size);
}

/* Terminals also act on the C1 controls, U+0080 to U+009F. */
void put_printable(struct buffer *line, const char *text)
{
    uint8_t previous = 0;
    for (const uint8_t *at = (const uint8_t *)text; *at != '\0'; previous = *at++) {
        bool c1 = (*at == 0xc2 && at[1] >= 0x80 && at[1] < 0xa0) ||
                  (previous == 0xc2 && *at >= 0x80 && *at < 0xa0);
        char escape[8];
        if (*at < ' ' || *at == 0x7f || c1)
            put_raw(line, escape, snprintf(escape, sizeof(escape), "\\x%02x", *at));
        else
            put_u8(line, *at);
    }
}

static void emit(const char *level, const char *format, va_list arguments)
{
    int saved_errno = errno;
    char message[LINE_SIZE];
    vsnprintf(message, sizeof(message), format, arguments);

    struct buffer line = {0};
    if (line_sink == NULL)
        put_time(&line);
    put_printable(&line, level);
    if (thread_subject != NULL) {
        put_printable(&line, thread_subject);
        put_printable(&line, ": ");
    }
    put_printable(&line, message);
    if (line_sink != NULL) {
        put_u8(&line, '\0');
        line_sink((const char *)line.data);
    } else {
        put_u8(&line, '\n');
        while (write(STDERR_FILENO, line.data, line.size) < 0 && errno == EINTR)
            continue;
    }
    buffer_free(&line);
    errno = saved_errno;
}

void log_info(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit("", format, arguments);
    va_end(arguments);
}

void log_warn(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit("warning: ", format, arguments);
    va_end(arguments);
}

void log_error(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit("error: ", format, arguments);
    va_end(arguments);
}

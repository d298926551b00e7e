/* One line per call on stderr, with control characters escaped. Any thread. */
#pragma once

#include "base/codec.h"

void log_info(const char *format, ...) PRINTF_LIKE(1);
void log_warn(const char *format, ...) PRINTF_LIKE(1);
void log_error(const char *format, ...) PRINTF_LIKE(1);

/* Names what this thread's lines are about. The text is borrowed; NULL clears it. */
void log_set_subject(const char *subject);
/* Sends all lines to `sink` instead. Call it before starting threads. */
void log_set_sink(void (*sink)(const char *line));

/* Appends the text with the same escapes, for other output that may reach a terminal. */
void put_printable(struct buffer *line, const char *text);

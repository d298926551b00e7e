/* Sizes and times as people write them. Letter case and spaces do not matter. Any thread. */
#pragma once

#include "base/error.h"

#define NS_PER_SECOND 1000000000
#define SECOND_MS UINT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)

#define UNITS_TEXT_SIZE 32

/* "4096", "100MiB", "1.5G". K, M, G, T, P and KiB... are powers of 1024, kB, MB... of 1000. */
int size_parse(const char *text, uint64_t *bytes, struct error *error);
/* "500ms", "2s", "1.5m", "24h", "7d", "1w", "1h30m". Only zero needs no unit. */
int duration_parse(const char *text, uint64_t *ms, struct error *error);

/* Each returns `text`. These two are exact, so parsing gives the value back: "100MiB", "90s". */
const char *size_format(uint64_t bytes, char text[UNITS_TEXT_SIZE]);
const char *duration_format(uint64_t ms, char text[UNITS_TEXT_SIZE]);
/* These two are rounded for reading: "1.4 GiB", "3m 20s". */
const char *size_describe(uint64_t bytes, char text[UNITS_TEXT_SIZE]);
const char *duration_describe(uint64_t ms, char text[UNITS_TEXT_SIZE]);

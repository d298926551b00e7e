/* What every Check program needs. Each test runs in a process of its own. */
#pragma once

#include <check.h>
#include <string.h>

#include "base/error.h"

/* Defines main() from a name and a list of tests. */
#define UNIT_MAIN(name, ...)                             \
    int main(void)                                       \
    {                                                    \
        const TTest *tests[] = {__VA_ARGS__};            \
        return unit_run(name, tests, ARRAY_SIZE(tests)); \
    }

#define assert_contains(text, part) \
    ck_assert_msg(strstr(text, part) != NULL, "\"%s\" lacks \"%s\"", text, part)

int unit_run(const char *name, const TTest *const *tests, size_t count);

/* A number from the environment. */
uint64_t unit_setting(const char *name, uint64_t otherwise);
/* An empty folder of this test's, which unit_run removes. */
const char *unit_folder(void);
/* A path in that folder. The last eight results stay valid. */
const char *unit_path(const char *name);
void unit_write_file(const char *path, const void *data, size_t size);
/* The anonymous memory of this process that is in RAM. */
size_t unit_resident_bytes(void);

#include "tests/unit/unit.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static char root[PATH_MAX / 4];

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

int unit_run(const char *name, const TTest *const *tests, size_t count)
{
    const char *parent = getenv("TMPDIR");
    snprintf(root, sizeof(root), "%s/replicafs-unit-XXXXXX", parent != NULL ? parent : "/tmp");
    if (mkdtemp(root) == NULL) {
        perror(root);
        return EXIT_FAILURE;
    }

    Suite *suite = suite_create(name);
    for (size_t i = 0; i < count; i++) {
        TCase *one = tcase_create(tests[i]->name); /* so that CK_RUN_CASE picks one test */
        tcase_set_timeout(one, 60);
        tcase_add_test(one, tests[i]);
        suite_add_tcase(suite, one);
    }
    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    nftw(root, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

const char *unit_folder(void)
{
    static char folder[PATH_MAX / 2];
    if (folder[0] == '\0') {
        snprintf(folder, sizeof(folder), "%s/XXXXXX", root);
        ck_assert_ptr_nonnull(mkdtemp(folder));
    }
    return folder;
}

const char *unit_path(const char *name)
{
    static char paths[8][PATH_MAX];
    static unsigned next;
    char *path = paths[next++ % ARRAY_SIZE(paths)];
    snprintf(path, PATH_MAX, "%s/%s", unit_folder(), name);
    return path;
}

void unit_write_file(const char *path, const void *data, size_t size)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    ck_assert_int_ge(fd, 0);
    ck_assert_int_eq(write(fd, data, size), size);
    close(fd);
}

size_t unit_resident_bytes(void)
{
    static const char label[] = "Anonymous:";
    char text[4 * KIB] = {0};
    int file = open("/proc/self/smaps_rollup", O_RDONLY | O_CLOEXEC);
    ASSERT(read(file, text, sizeof(text) - 1) > 0);
    close(file);
    const char *line = strstr(text, label);
    ASSERT(line != NULL);
    return strtoul(line + strlen(label), NULL, 10) * KIB;
}

uint64_t unit_setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    return text != NULL ? strtoull(text, NULL, 10) : otherwise;
}

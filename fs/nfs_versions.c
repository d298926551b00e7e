#include "fs/nfs_versions.h"

#include <errno.h>
#include <string.h>

#define SEPARATORS ", \t"

static const struct {
    const char *name;
    unsigned versions;
} names[] = {
    {"3", NFS_VERSION_3},
    {"4.1", NFS_VERSION_4_1},
    {"4.2", NFS_VERSION_4_2},
    {"4", NFS_VERSION_4_1 | NFS_VERSION_4_2},
};

static unsigned versions_named(const char *word, size_t length)
{
    for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
        if (strlen(names[i].name) == length && strncmp(word, names[i].name, length) == 0)
            return names[i].versions;
    }
    return 0;
}

int nfs_versions_parse(const char *text, uint64_t *versions, struct error *error)
{
    *versions = 0;
    for (size_t length; *(text += strspn(text, SEPARATORS)) != '\0'; text += length) {
        length = strcspn(text, SEPARATORS);
        if (versions_named(text, length) == 0)
            return error_set(error, -EINVAL, "'%.*s' is not one of 3, 4.1 and 4.2",
                             (int)MIN(length, 20), text);
        *versions |= versions_named(text, length);
    }
    return *versions != 0 ? 0 : error_set(error, -EINVAL, "expected some of 3, 4.1 and 4.2");
}

const char *nfs_versions_format(uint64_t versions, char text[NFS_VERSIONS_TEXT_SIZE])
{
    char *end = text;
    *end = '\0';
    for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
        if (powerof2(names[i].versions) && (versions & names[i].versions))
            end = stpcpy(stpcpy(end, end == text ? "" : ","), names[i].name);
    }
    return text;
}

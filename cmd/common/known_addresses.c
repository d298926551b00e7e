#include "cmd/common/known_addresses.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/resolver.h"
#include "base/textfile.h"
#include "cmd/common/folder.h"

#define HEADER "replicafs-addresses 1\n"
#define FILE_BYTES_MAX (4 * MIB)

static struct path path;

static void save(void)
{
    struct buffer text = {0};
    struct error error;
    put_raw(&text, HEADER, strlen(HEADER));
    resolver_export(&text);
    if (file_replace(path.text, buffer_bytes(&text), &error) != 0)
        log_warn("%s; the next start will need a name server", error.text);
    buffer_free(&text);
}

void known_addresses_keep(const char *state)
{
    path = path_of("%s/addresses", state);
    resolver_observe(save);
    char *text;
    struct error error;
    int result = textfile_read(path.text, FILE_BYTES_MAX, &text, &error);
    if (result != 0) {
        if (result != -ENOENT)
            log_warn("%s; names are looked up afresh", error.text);
        return;
    }
    if (strncmp(text, HEADER, strlen(HEADER)) == 0)
        resolver_import(text + strlen(HEADER));
    else
        log_warn("%s is damaged or has a newer format; names are looked up afresh", path.text);
    free(text);
}

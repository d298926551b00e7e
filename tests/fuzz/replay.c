/* Runs a target on its seeds, and on the files that are named. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/fuzz/fuzz.h"

static unsigned seed_count;

void seed_add(struct buffer *script)
{
    fuzz_run(buffer_bytes(script));
    buffer_free(script);
    seed_count++;
}

static bool run_file(const char *path)
{
    FILE *file = fopen(path, "rb");
    if (file == NULL) {
        perror(path);
        return false;
    }
    struct buffer input = {0};
    for (int byte; (byte = getc(file)) != EOF;)
        put_u8(&input, (uint8_t)byte);
    fclose(file);
    printf("  %s\n", path);
    fflush(stdout);
    fuzz_run(buffer_bytes(&input));
    buffer_free(&input);
    return true;
}

int main(int argc, char **argv)
{
    silence_log();
    fuzz_prepare();
    fuzz_make_seeds();
    for (int i = 1; i < argc; i++) {
        if (!run_file(argv[i]))
            return EXIT_FAILURE;
    }
    printf("fuzz-%s: %u passed, 0 failed\n", strrchr(argv[0], '_') + 1, seed_count + argc - 1);
    return EXIT_SUCCESS;
}

#include "cmd/common/keygen.h"

#include "base/key.h"
#include "base/log.h"

static void say(FILE *out, const char *before, const char *text, const char *after)
{
    struct buffer printable = {0};
    put_printable(&printable, text);
    put_u8(&printable, '\0');
    fprintf(out, "%s%s%s\n", before, (const char *)printable.data, after);
    buffer_free(&printable);
}

int keygen_run(struct usage usage, int argc, char **argv)
{
    const char *from = NULL;
    const struct option_spec options[] = {
        {"witness-from", "FILE", "derive a key for the witness, which cannot read data",
         .value = &from},
        {0},
    };
    usage.operands = "FILE";
    usage.operands_min = usage.operands_max = 1;
    usage.summary = "Writes a new cluster key, or a witness key, which only its owner can read. It "
                    "never\nreplaces a file.";
    usage.options = options;
    options_parse(&usage, argc, argv);

    struct error error;
    int result =
        from != NULL ? key_derive_witness(from, argv[1], &error) : key_generate(argv[1], &error);
    if (result != 0) {
        fputs(usage.program, stderr);
        say(stderr, ": ", error.text, "");
        return EXIT_FAILED;
    }
    say(stdout, "Wrote ", argv[1],
        from != NULL
            ? ". The witness needs it."
            : ". Both nodes need it. For the witness, derive a key from it with --witness-from.");
    return EXIT_DONE;
}

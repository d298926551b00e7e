#include "cmd/common/options.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/words.h"
#include "cmd/common/config_file.h"
#include "cmd/common/version.h"

struct help_entry {
    const struct option_spec *spec;
    const char *flag_value;
    char *file_value;
};

/* Static, since values from the config file live as long as the program. */
static struct help_entry entries[OPTIONS_MAX];
static size_t entry_count;

void options_fail(const struct usage *usage, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s: ", usage->program);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fprintf(stderr, "\nSee '%s --help'.\n", usage->program);
    exit(EXIT_USAGE);
}

static void add_table(const struct option_spec *table)
{
    for (; table != NULL && table->name != NULL; table++) {
        ASSERT(entry_count < OPTIONS_MAX);
        entries[entry_count++] = (struct help_entry){.spec = table};
    }
}

static void print_help(const struct usage *usage)
{
    printf("Usage: %s [OPTION...]%s%s\n\n%s\n", usage->program, usage->operands ? " " : "",
           usage->operands ? usage->operands : "", usage->summary);
    if (usage->more_help != NULL)
        usage->more_help(stdout);
    printf("\nOptions:\n");
    for (size_t i = 0; i < entry_count; i++) {
        const struct option_spec *spec = entries[i].spec;
        char left[64];
        snprintf(left, sizeof(left), "--%s %s", spec->name, spec->argument ? spec->argument : "");
        printf("  %-22s %s", left, spec->help);
        if (spec->value != NULL && *spec->value != NULL)
            printf(" (default: %s)", *spec->value);
        putchar('\n');
    }
    if (usage->examples != NULL)
        printf("\nExamples:\n%s", usage->examples);
}

static struct help_entry *find(const char *name, size_t count, const char *kind,
                               struct error *error)
{
    struct guess guess = {.typed = name};
    for (size_t i = 0; i < count; i++) {
        if (words_match(name, entries[i].spec->name))
            return &entries[i];
        guess_offer(&guess, entries[i].spec->name);
    }
    guess_fail(&guess, kind, error);
    return NULL;
}

static int check_value(const struct option_spec *spec, const char *value, struct error *error)
{
    bool on;
    if (spec->argument == NULL)
        return words_parse_bool(value, &on, error);
    if (*value == '\0')
        return error_set(error, -EINVAL, "the value is empty");
    return spec->check != NULL ? spec->check(value, error) : 0;
}

static int set_from_file(void *context, const char *key, const char *value, struct error *error)
{
    struct help_entry *entry = find(key, *(size_t *)context, "key", error);
    if (entry == NULL)
        return -EINVAL;
    if (*value == '\0')
        return 0; /* a blank in a template: the default stands */
    if (entry->file_value != NULL && strcmp(entry->file_value, value) != 0)
        return error_set(error, -EINVAL, "%s was set to '%s' before", key, entry->file_value);
    int result = check_value(entry->spec, value, error);
    if (result != 0)
        return error_wrap(error, result, "%s", entry->spec->name);
    if (entry->file_value == NULL)
        entry->file_value = xstrdup(value);
    return 0;
}

/* Takes --NAME, --NAME=VALUE or --NAME VALUE, and returns how many words that was. */
static int take_flag(const struct usage *usage, char **words)
{
    const char *start = strcmp(words[0], "-h") == 0 ? "help" : words[0] + strspn(words[0], "-");
    const char *equals = strchrnul(start, '=');
    char name[96];
    snprintf(name, sizeof(name), "%.*s", (int)(equals - start), start);
    struct error error;
    struct help_entry *entry = find(name, entry_count, "option", &error);
    if (entry == NULL)
        options_fail(usage, "%s", error.text);

    const struct option_spec *spec = entry->spec;
    bool separate = spec->argument != NULL && *equals == '\0';
    if (separate && (words[1] == NULL || strncmp(words[1], "--", 2) == 0))
        options_fail(usage, "--%s needs a value: %s", spec->name, spec->argument);
    entry->flag_value = *equals == '=' ? equals + 1 : "yes";
    if (separate)
        entry->flag_value = words[1];
    if (check_value(spec, entry->flag_value, &error) != 0)
        options_fail(usage, "--%s: %s", spec->name, error.text);
    return separate ? 2 : 1;
}

static unsigned take_words(const struct usage *usage, int argc, char **argv)
{
    unsigned count = 0;
    bool flags = true;
    for (int i = 1; i < argc;) {
        if (flags && strcmp(argv[i], "--") == 0) {
            flags = false;
            i++;
        } else if (flags && argv[i][0] == '-' && argv[i][1] != '\0') {
            i += take_flag(usage, argv + i);
        } else {
            argv[++count] = argv[i++];
            flags = flags && !usage->stop_at_operand;
        }
    }
    argv[count + 1] = NULL;
    return count;
}

static void store(size_t from, size_t to)
{
    for (size_t i = from; i < to; i++) {
        const struct help_entry *entry = &entries[i];
        const char *value = entry->flag_value != NULL ? entry->flag_value : entry->file_value;
        if (value != NULL && entry->spec->argument != NULL)
            *entry->spec->value = value;
        else if (value != NULL)
            words_parse_bool(value, entry->spec->on, NULL);
    }
}

int options_parse(const struct usage *usage, int argc, char **argv)
{
    static const char *config;
    static bool help, version;
    static const struct option_spec built_in[] = {
        {"config", "FILE", "an INI file with the options above as keys", .value = &config},
        {"help", NULL, "show this help", .on = &help},
        {"version", NULL, "show the version", .on = &version},
        {0},
    };
    entry_count = 0;
    add_table(usage->options);
    add_table(usage->shared_options);
    size_t own_count = entry_count;
    add_table(usage->config ? built_in : built_in + 1);

    unsigned count = take_words(usage, argc, argv);
    store(own_count, entry_count);
    if (help)
        print_help(usage);
    else if (version)
        printf("%s %s\n", usage->program, REPLICAFS_VERSION);
    if (help || version)
        exit(EXIT_DONE);
    if (count > usage->operands_max)
        options_fail(usage, "unexpected argument '%s'", argv[usage->operands_max + 1]);
    if (count < usage->operands_min)
        options_fail(usage, "expected %s", usage->operands);

    struct error error;
    if (config != NULL && config_file_read(config, set_from_file, &own_count, &error) != 0)
        options_fail(usage, "%s", error.text);
    store(0, own_count);
    return (int)count;
}

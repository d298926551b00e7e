#include "cmd/common/config_file.h"

#include <ctype.h>
#include <ini.h>
#include <stdlib.h>
#include <string.h>

#include "base/textfile.h"

#define CONFIG_SIZE_MAX MIB
#define CONFIG_LINE_MAX 4096

struct parse {
    int (*set)(void *context, const char *key, const char *value, struct error *error);
    void *context;
    struct error *error;
    int result;
};

static void cut_comment(char *text)
{
    for (char *at = text; *at != '\0'; at++) {
        if ((*at == '#' || *at == ';') && (at == text || isspace((unsigned char)at[-1]))) {
            *at = '\0';
            return;
        }
    }
}

static int unquote(char **value, struct error *error)
{
    static const char *const quotes[][2] = {
        {"\"", "\""}, {"'", "'"}, {"\u201c", "\u201d"}, {"\u2018", "\u2019"}};
    for (size_t i = 0; i < ARRAY_SIZE(quotes); i++) {
        if (strncmp(*value, quotes[i][0], strlen(quotes[i][0])) != 0)
            continue;
        *value += strlen(quotes[i][0]);
        char *end = strstr(*value, quotes[i][1]);
        if (end == NULL)
            return error_set(error, -EINVAL, "the quote is not closed");
        char *rest = end + strlen(quotes[i][1]);
        *end = '\0';
        cut_comment(rest);
        rest = text_trim(rest);
        return *rest == '\0' ? 0 : error_set(error, -EINVAL, "'%s' follows the quote", rest);
    }
    cut_comment(*value);
    *value = text_trim(*value);
    return 0;
}

static int check_encoding(const char *value, struct error *error)
{
    for (const char *at = value; *at != '\0'; at += utf8_length(at))
        if (utf8_length(at) == 0)
            return error_set(error, -EILSEQ, "the value is not UTF-8; save the file as UTF-8");
    return 0;
}

static int take_pair(void *context, const char *section, const char *key, const char *raw)
{
    (void)section;
    struct parse *parse = context;
    char *copy = xstrdup(raw), *value = copy;
    parse->result = unquote(&value, parse->error);
    if (parse->result == 0)
        parse->result = check_encoding(value, parse->error);
    if (parse->result == 0)
        parse->result = parse->set(parse->context, key + strspn(key, "-"), value, parse->error);
    free(copy);
    return 1;
}

/* Line by line, so that an indented line is no continuation and every error has its number. */
static int parse_line(struct parse *parse, const char *line)
{
    if (strlen(line) > CONFIG_LINE_MAX)
        return error_set(parse->error, -EINVAL, "the line is longer than %d bytes",
                         CONFIG_LINE_MAX);
    if (ini_parse_string(line, take_pair, parse) != 0)
        return error_set(parse->error, -EINVAL, "expected KEY = VALUE, not '%.80s'", line);
    return parse->result;
}

int config_file_read(const char *path,
                     int (*set)(void *context, const char *key, const char *value,
                                struct error *error),
                     void *context, struct error *error)
{
    char *text;
    int result = textfile_read(path, CONFIG_SIZE_MAX, &text, error);
    if (result != 0)
        return result;
    ini_allow_inline_comments = false; /* it would cut inside quotes */
    ini_use_stack = false;
    ini_initial_alloc = ini_max_line = CONFIG_LINE_MAX + 3;
    struct parse parse = {set, context, error, 0};
    unsigned number = 0;
    for (char *rest = text; rest != NULL && result == 0; number++)
        result = parse_line(&parse, text_trim(strsep(&rest, "\n")));
    free(text);
    return result == 0 ? 0 : error_wrap(error, result, "%s:%u", path, number);
}

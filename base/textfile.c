#include "base/textfile.h"

#include <ctype.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/codec.h"

static int read_all(const char *path, size_t size_max, struct buffer *raw, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_system(error, -errno, "cannot open %s", path);
    char chunk[4096];
    ssize_t got;
    while ((got = read(fd, chunk, sizeof(chunk))) > 0 && raw->size <= size_max)
        put_raw(raw, chunk, (size_t)got);
    int result = got < 0 ? error_system(error, -errno, "cannot read %s", path) : 0;
    close(fd);
    if (result == 0 && raw->size > size_max)
        return error_set(error, -EFBIG, "%s is larger than %zu bytes", path, size_max);
    return result;
}

/* NULL for UTF-8. Without a mark, the zero bytes of a first ASCII character tell. */
static const char *wide_encoding(struct bytes raw)
{
    const uint8_t *at = raw.data;
    if (raw.size < 4)
        return raw.size == 2 && at[0] == 0xff && at[1] == 0xfe ? "UTF-16LE" : NULL;
    if ((at[0] == 0xff && at[1] == 0xfe) || (at[0] != 0 && at[1] == 0))
        return at[2] == 0 && at[3] == 0 ? "UTF-32LE" : "UTF-16LE";
    if (at[0] == 0 && at[1] == 0)
        return "UTF-32BE";
    return (at[0] == 0xfe && at[1] == 0xff) || at[0] == 0 ? "UTF-16BE" : NULL;
}

static bool convert(const char *encoding, struct buffer *raw)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return false;
    struct buffer utf8 = {0};
    size_t in_left = raw->size, out_left = 2 * raw->size;
    char *in = (char *)raw->data, *out = (char *)buffer_extend(&utf8, out_left);
    bool valid = iconv(converter, &in, &in_left, &out, &out_left) != (size_t)-1;
    iconv_close(converter);
    utf8.size -= out_left;
    buffer_free(raw);
    *raw = utf8;
    return valid;
}

static void normalise(char *text)
{
    static const struct {
        const char *from, *to;
    } rules[] = {
        {"\r\r\n", "\n"},      {"\r\n", "\n"},       {"\r", "\n"},         {"\xc2\xa0", " "},
        {"\xe2\x80\xaf", " "}, {"\xef\xbb\xbf", ""}, {"\xe2\x80\x8b", ""}, {"\x1a", ""},
    };
    char *out = text;
    for (const char *in = text; *in != '\0';) {
        size_t i = 0;
        while (i < ARRAY_SIZE(rules) && strncmp(in, rules[i].from, strlen(rules[i].from)) != 0)
            i++;
        if (i == ARRAY_SIZE(rules)) {
            *out++ = *in++;
            continue;
        }
        in += strlen(rules[i].from);
        out = mempcpy(out, rules[i].to, strlen(rules[i].to));
    }
    *out = '\0';
}

int textfile_read(const char *path, size_t size_max, char **text, struct error *error)
{
    struct buffer raw = {0};
    int result = read_all(path, size_max, &raw, error);
    const char *encoding = result == 0 ? wide_encoding(buffer_bytes(&raw)) : NULL;
    if (encoding != NULL && !convert(encoding, &raw))
        result = error_set(error, -EILSEQ, "%s is not text, or is broken %s", path, encoding);
    put_u8(&raw, 0);
    if (result == 0 && strlen((char *)raw.data) != raw.size - 1)
        result = error_set(error, -EILSEQ, "%s is not text: it holds a NUL byte", path);
    if (result != 0) {
        buffer_free(&raw);
        return result;
    }
    *text = (char *)raw.data;
    normalise(*text);
    return 0;
}

char *text_trim(char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    size_t length = strlen(text);
    while (length > 0 && isspace((unsigned char)text[length - 1]))
        text[--length] = '\0';
    return text;
}

size_t utf8_length(const char *text)
{
    static const uint32_t lowest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *at = (const uint8_t *)text;
    if (at[0] < 0x80)
        return 1;
    if (at[0] < 0xc0 || at[0] >= 0xf8)
        return 0;
    size_t length = 2U + (at[0] >= 0xe0) + (at[0] >= 0xf0);
    uint32_t point = at[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (at[i] & 0x3fU);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point < lowest[length] || point > 0x10ffff || surrogate ? 0 : length;
}

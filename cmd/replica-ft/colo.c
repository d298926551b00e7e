#include "cmd/replica-ft/colo.h"

#include <sys/socket.h>
#include <unistd.h>

enum {
    SECTION_NONE = 0x00,
    SECTION_LAST_PART = 0x03,
    SECTION_FOOTER = 0x7e,
};

/* In the low bits of a page's address. */
enum {
    PAGE_FILLED = 0x02, /* with the one byte that follows */
    PAGE_DATA = 0x08,
    PAGE_LAST = 0x10,       /* no page, but the end of the section */
    PAGE_SAME_BLOCK = 0x20, /* otherwise the name of a block of RAM comes first */
};

enum colo_field {
    FIELD_SEND,
    FIELD_SECTION,
    FIELD_PAGE,
    FIELD_NAME_LENGTH,
    /* From here on, nothing is harmless. */
    FIELD_SIZE_WORD,
    FIELD_SIZE,
    FIELD_END,
};

static const unsigned field_sizes[] = {
    [FIELD_SEND] = 4,        [FIELD_SECTION] = 1,   [FIELD_PAGE] = 8,
    [FIELD_NAME_LENGTH] = 1, [FIELD_SIZE_WORD] = 4, [FIELD_SIZE] = 8,
};

static bool go_to(struct colo_parser *parser, enum colo_field field, uint64_t skip)
{
    parser->field = field;
    parser->skip = skip;
    parser->filled = 0;
    return true;
}

static uint64_t page_bytes(const struct colo_parser *parser)
{
    return parser->page_flags == PAGE_DATA ? COLO_PAGE_SIZE : 1;
}

static bool take_page(struct colo_parser *parser, uint64_t address)
{
    unsigned flags = address % COLO_PAGE_SIZE;
    if (flags == PAGE_LAST)
        return go_to(parser, FIELD_SECTION, 0);
    parser->page_flags = flags & ~(unsigned)PAGE_SAME_BLOCK;
    if (parser->page_flags != PAGE_DATA && parser->page_flags != PAGE_FILLED)
        return false;
    return (flags & PAGE_SAME_BLOCK) != 0 ? go_to(parser, FIELD_PAGE, page_bytes(parser))
                                          : go_to(parser, FIELD_NAME_LENGTH, 0);
}

static bool take_field(struct colo_parser *parser, uint64_t value)
{
    switch (parser->field) {
    case FIELD_SEND:
        return value == COLO_SEND && go_to(parser, FIELD_SECTION, 0);
    case FIELD_SECTION:
        if (value == SECTION_NONE)
            return go_to(parser, FIELD_SIZE_WORD, 0);
        /* Each is followed by the section's number. */
        if (value == SECTION_FOOTER)
            return go_to(parser, FIELD_SECTION, 4);
        return value == SECTION_LAST_PART && go_to(parser, FIELD_PAGE, 4);
    case FIELD_PAGE:
        return take_page(parser, value);
    case FIELD_NAME_LENGTH:
        return go_to(parser, FIELD_PAGE, value + page_bytes(parser));
    case FIELD_SIZE_WORD:
        return value == COLO_SIZE && go_to(parser, FIELD_SIZE, 0);
    default:
        return value <= COLO_DEVICE_STATE_MAX && go_to(parser, FIELD_END, value);
    }
}

int colo_parse(struct colo_parser *parser, struct bytes piece, size_t *harmless,
               struct error *error)
{
    *harmless = 0;
    for (size_t at = 0; at < piece.size;) {
        size_t step = MAX(MIN(parser->skip, piece.size - at), 1);
        if (parser->field < FIELD_SIZE_WORD)
            *harmless += step;
        if (parser->skip > 0)
            parser->skip -= step;
        else if (parser->field == FIELD_END)
            return error_set(error, -EPROTO, "QEMU's checkpoint goes on after its end");
        else
            parser->bytes[parser->filled++] = piece.data[at];
        at += step;
        if (parser->field == FIELD_END || parser->filled < field_sizes[parser->field])
            continue;
        uint64_t value = 0;
        for (unsigned i = 0; i < parser->filled; i++)
            value = value << 8 | parser->bytes[i];
        if (!take_field(parser, value))
            return error_set(error, -EPROTO,
                             "QEMU's checkpoint is of an unknown form: field %u is %#llx",
                             parser->field, (unsigned long long)value);
    }
    parser->complete = parser->field == FIELD_END && parser->skip == 0;
    return 0;
}

static int socket_trouble(ssize_t count, struct error *error)
{
    if (count < 0 && errno == EAGAIN)
        return error_set(error, -ETIMEDOUT, "QEMU's migration makes no progress");
    return error_set(error, -EPIPE, "QEMU has ended its migration");
}

int colo_write(int fd, struct bytes bytes, struct error *error)
{
    for (size_t done = 0; done < bytes.size;) {
        ssize_t sent =
            TEMP_FAILURE_RETRY(send(fd, bytes.data + done, bytes.size - done, MSG_NOSIGNAL));
        if (sent <= 0)
            return socket_trouble(sent, error);
        done += (size_t)sent;
    }
    return 0;
}

int colo_say(int fd, enum colo_word word, struct error *error)
{
    uint8_t bytes[4];
    store_be32(bytes, word);
    return colo_write(fd, (struct bytes){bytes, sizeof(bytes)}, error);
}

static int read_all(int fd, uint8_t *bytes, size_t size, struct error *error)
{
    ssize_t got = TEMP_FAILURE_RETRY(recv(fd, bytes, size, MSG_WAITALL));
    return got == (ssize_t)size ? 0 : socket_trouble(got, error);
}

int colo_expect(int fd, enum colo_word word, struct error *error)
{
    uint8_t bytes[4];
    int result = read_all(fd, bytes, sizeof(bytes), error);
    if (result == 0 && load_be32(bytes) != word)
        return error_set(error, -EPROTO, "QEMU has sent COLO message %u in place of %u",
                         load_be32(bytes), word);
    return result;
}

/* A message is its type u16, which is never zero, its length u16, and its body. */
int colo_end_return_path(int fd, struct error *error)
{
    static const uint8_t shut[] = {0, 1, 0, 4, 0, 0, 0, 0};
    return colo_write(fd, (struct bytes){shut, sizeof(shut)}, error);
}

int colo_read_return_path(int fd, struct error *error)
{
    uint8_t bytes[UINT16_MAX];
    int result = read_all(fd, bytes, 4, error);
    if (result != 0)
        return result;
    uint32_t head = load_be32(bytes);
    if (head == COLO_READY)
        return 1;
    return (head & UINT16_MAX) > 0 ? read_all(fd, bytes, head & UINT16_MAX, error) : 0;
}

int colo_read(int fd, uint8_t *bytes, size_t size, struct error *error)
{
    ssize_t got = recv(fd, bytes, size, MSG_DONTWAIT);
    if (got < 0 && errno == EAGAIN)
        return 0;
    return got > 0 ? (int)got : socket_trouble(got, error);
}

int colo_finish_checkpoint(int fd, struct error *error)
{
    int result = colo_say(fd, COLO_RECEIVED, error);
    return result != 0 ? result : colo_say(fd, COLO_LOADED, error);
}

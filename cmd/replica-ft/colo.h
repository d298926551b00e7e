/* What QEMU's COLO says on its migration socket. A checkpoint is
 *
 *     primary:   REQUEST          SEND, changed pages, SIZE, u64, device state
 *     secondary:           REPLY                                                RECEIVED, LOADED
 *
 * The secondary stops before it replies, and the primary after. The secondary keeps the pages
 * aside, and is unchanged until it has the device state. Any thread. */
#pragma once

#include "base/codec.h"
#include "base/error.h"

#define COLO_PAGE_SIZE 4096
#define COLO_DEVICE_STATE_MAX (64 * MIB)

enum colo_word {
    COLO_READY, /* from the secondary, after the first migration */
    COLO_REQUEST,
    COLO_REPLY,
    COLO_SEND,
    COLO_SIZE,
    COLO_RECEIVED,
    COLO_LOADED,
};

/* Follows one checkpoint from SEND on. All zero at its start. */
struct colo_parser {
    unsigned field; /* that is being read */
    uint8_t bytes[8];
    unsigned filled;
    uint64_t skip; /* before that field */
    unsigned page_flags;
    bool complete;
};

/* Takes the next piece. Its first `*harmless` bytes may go to the secondary at once; the others
 * would commit it to the checkpoint. -EPROTO if it cannot follow, or the piece goes past the end.
 */
int colo_parse(struct colo_parser *parser, struct bytes piece, size_t *harmless,
               struct error *error);

/* These block for as long as the socket's own timeouts allow. */
int colo_write(int fd, struct bytes bytes, struct error *error);
int colo_say(int fd, enum colo_word word, struct error *error);
int colo_expect(int fd, enum colo_word word, struct error *error);
/* Does not block. Returns how many bytes it has read, perhaps none. */
int colo_read(int fd, uint8_t *bytes, size_t size, struct error *error);
/* From QEMU 11 on, the first migration has a return path, whose messages come before READY. The
 * primary needs only the last of them, which says that all is well. */
int colo_end_return_path(int fd, struct error *error);
/* Reads one such message, or READY. Returns whether it was READY. */
int colo_read_return_path(int fd, struct error *error);
/* Says RECEIVED and LOADED, so that the primary's guest runs again. */
int colo_finish_checkpoint(int fd, struct error *error);

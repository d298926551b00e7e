/* Compares the copies as of one OSN. The primary announces a tag and then puts a marker with it
 * into the stream. Each side pins its store at that marker, and at no other: one that is replayed,
 * or left from an ended session, was not announced. */
#pragma once

#include "resync/compare.h"
#include "resync/integrity/evidence.h"

/* One side's part in a verify. */
struct pin {
    uint64_t tag; /* zero if there is none */
    struct view *view;
    uint64_t osn;
};

struct verifier {
    /* Asking. */
    struct list verify_runs; /* the first is the one under way */
    enum {
        VERIFY_IDLE,
        VERIFY_MARKING,
        VERIFY_COMPARING,
        VERIFY_GATHERING, /* the peer's side of the mismatches */
        VERIFY_KEEPING,   /* both nodes write the evidence */
    } stage;
    struct pin asking;
    bool peer_is_due; /* a reply is outstanding */
    uint64_t deadline_ms;
    struct compare *compare;
    struct mismatch mismatches[MISMATCHES_MAX];
    struct miss last_range;
    uint64_t differences;

    struct pin answering;
    struct list writings; /* evidence on its way to the disk */
};

void verify_init(struct verifier *verifier);
void verify_free(struct verifier *verifier);
void verify_advance(struct integrity *integrity);
void verify_session_ended(struct integrity *integrity);
int verify_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body);

/* Calls from us to a client's lock manager, over UDP. They are tried a few times and may be lost:
 * a client that hears nothing asks again. */
#pragma once

#include "fs/nfs/rpc/ends.h"
#include "fs/nfs/v3/nlm4_xdr.h"

/* The results of _MSG procedures that are being sent. They belong to the loop's thread. */
struct callbacks {
    struct loop *loop;
    struct list all;
    size_t count;
};

void callbacks_init(struct callbacks *callbacks, struct loop *loop);

/* Any thread. Copies the encoded arguments. The call comes from the address that the client used.
 */
void callback_send(struct callbacks *callbacks, const struct ends *ends, nlm4_procedure procedure,
                   struct bytes arguments);
void callbacks_abandon(struct callbacks *callbacks);

enum grant_verdict {
    GRANT_UNKNOWN,
    GRANT_ACCEPTED,
    GRANT_REFUSED, /* and no earlier try can have been accepted */
};

/* A GRANTED or GRANTED_MSG under way, on the thread of any loop. */
struct grant_callback {
    /* Asked before each try: a client would take a late one for the answer to its next wait. */
    bool (*stands)(struct grant_callback *grant);
    /* Never from within callback_grant. The reply to a message comes as a call, and not here. */
    void (*done)(struct grant_callback *grant, enum grant_verdict verdict);
    struct callback *callback; /* NULL unless it is under way */
};

void callback_grant(struct grant_callback *grant, struct loop *loop, const struct ends *ends,
                    nlm4_procedure procedure, struct bytes arguments);
/* Ends it now, through `done`. */
void callback_end_grant(struct grant_callback *grant, enum grant_verdict verdict);

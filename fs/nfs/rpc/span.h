/* XDR types that borrow their bytes, so that decoding allocates and copies nothing. They work on
 * aligned memory streams only. */
#pragma once

#include <rpc/rpc.h>

#include "base/codec.h"

/* opaque<> or string<>. Decoded, it points into the stream and is not terminated. */
typedef struct bytes span;
/* Bytes that are XDR already, such as the items of a list. For encoding only. */
typedef struct bytes verbatim;

/* Encoding copies nothing if the bytes already lie where they belong in the stream. */
bool_t xdr_span(XDR *xdr, span *bytes);
bool_t xdr_verbatim(XDR *xdr, verbatim *bytes);

#define XDR_ROUTINE(routine) ((xdrproc_t)(void (*)(void))(routine))

span span_of_text(const char *text);
bool span_is_text(span bytes, const char *text);
/* Copies and terminates. -ENAMETOOLONG if it does not fit, -EINVAL if it holds a NUL. */
int span_to_text(span bytes, char *text, size_t size);
/* Copies what fits, as printable ASCII: a client's name reaches status output and logs. */
void span_to_printable(span bytes, char *text, size_t size);

/* Appends the encoding of a value, which must take no more than `limit` bytes. */
void put_xdr(struct buffer *buffer, xdrproc_t routine, void *value, size_t limit);

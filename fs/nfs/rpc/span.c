#include "fs/nfs/rpc/span.h"

#include <errno.h>
#include <string.h>

#define SPAN_MAX (16 * MIB) /* keeps the rounding below from overflowing */

bool_t xdr_verbatim(XDR *xdr, verbatim *bytes)
{
    ASSERT(xdr->x_op == XDR_ENCODE);
    size_t padded = roundup(bytes->size, BYTES_PER_XDR_UNIT);
    uint8_t *at = (uint8_t *)XDR_INLINE(xdr, (u_int)padded);
    if (at == NULL)
        return FALSE;
    if (at != bytes->data && bytes->size > 0)
        memmove(at, bytes->data, bytes->size);
    memset(at + bytes->size, 0, padded - bytes->size);
    return TRUE;
}

bool_t xdr_span(XDR *xdr, span *bytes)
{
    u_int size = (u_int)bytes->size;
    if (!xdr_u_int(xdr, &size) || size > SPAN_MAX)
        return FALSE;
    if (xdr->x_op == XDR_ENCODE)
        return xdr_verbatim(xdr, bytes);
    bytes->size = size;
    bytes->data = (const uint8_t *)XDR_INLINE(xdr, roundup(size, BYTES_PER_XDR_UNIT));
    return bytes->data != NULL;
}

span span_of_text(const char *text)
{
    return (span){(const uint8_t *)text, strlen(text)};
}

bool span_is_text(span bytes, const char *text)
{
    return bytes_compare(bytes, span_of_text(text)) == 0;
}

int span_to_text(span bytes, char *text, size_t size)
{
    if (bytes.size >= size)
        return -ENAMETOOLONG;
    memcpy(text, bytes.data, bytes.size);
    text[bytes.size] = '\0';
    return strlen(text) == bytes.size ? 0 : -EINVAL;
}

void span_to_printable(span bytes, char *text, size_t size)
{
    size_t length = MIN(bytes.size, size - 1);
    for (size_t i = 0; i < length; i++)
        text[i] = (char)(bytes.data[i] > ' ' && bytes.data[i] <= '~' ? bytes.data[i] : '?');
    text[length] = '\0';
}

void put_xdr(struct buffer *buffer, xdrproc_t routine, void *value, size_t limit)
{
    XDR xdr;
    xdrmem_create(&xdr, (char *)buffer_extend(buffer, limit), (u_int)limit, XDR_ENCODE);
    bool encoded = routine(&xdr, value);
    ASSERT(encoded);
    buffer->size -= limit - xdr_getpos(&xdr);
}

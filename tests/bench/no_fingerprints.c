/* Linked into a replicad that remembers no writes, to measure what remembering them costs. */
#include "base/id.h"

struct call;

/* NOLINTBEGIN(*-reserved-identifier, cert-dcl*): the linker's --wrap gives the name */
struct id __wrap_call_fingerprint(const struct call *call);

struct id __wrap_call_fingerprint(const struct call *call)
{
    (void)call;
    return (struct id){0};
}
/* NOLINTEND(*-reserved-identifier, cert-dcl*) */

#include "repl/sharing/errand.h"

#include "repl/tick.h"

static void ended(struct fs_request *request)
{
    struct errand *errand = container_of(request, struct errand, request);
    errand->busy = false;
    replica_attend(errand->replica);
}

void errand_start(struct replica *replica, struct errand *errand)
{
    ASSERT(!errand->busy);
    errand->replica = replica;
    errand->busy = true;
    errand->request.done = ended;
    replica->service.fs.submit(&replica->service.fs, &errand->request);
}

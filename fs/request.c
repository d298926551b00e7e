#include "fs/request.h"

bool fs_is_held(struct list *observers, file_id file)
{
    list_each (link, observers) {
        struct fs_observer *observer = container_of(link, struct fs_observer, link);
        if (observer->holds != NULL && observer->holds(observer, file))
            return true;
    }
    return false;
}

void fs_finish(struct list *observers, struct fs_request *request, int result)
{
    request->result = result;
    request->cancellable = false;
    bool changed = result == 0 && !request->replayed && fs_op_changes(request->op);
    list_each (link, observers) {
        struct fs_observer *observer = container_of(link, struct fs_observer, link);
        if (changed && observer->changed != NULL)
            observer->changed(observer, request);
        if (observer->ended != NULL)
            observer->ended(observer, request);
    }
    request->done(request);
}

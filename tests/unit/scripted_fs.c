#include "tests/unit/scripted_fs.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

struct note {
    struct buffer key, value;
    struct list link;
};

static void remove_note(struct scripted_fs *scripted, struct note *note)
{
    list_remove(&note->link);
    buffer_free(&note->key);
    buffer_free(&note->value);
    free(note);
    scripted->note_count--;
}

void scripted_fs_set_note(struct scripted_fs *scripted, struct bytes key, struct bytes value)
{
    struct list *next = &scripted->notes;
    list_each (link, &scripted->notes) {
        struct note *note = container_of(link, struct note, link);
        int order = bytes_compare(buffer_bytes(&note->key), key);
        if (order == 0)
            remove_note(scripted, note);
        if (order > 0) {
            next = link;
            break;
        }
    }
    if (value.size == 0)
        return;
    struct note *note = xzalloc(sizeof(*note));
    put_raw(&note->key, key.data, key.size);
    put_raw(&note->value, value.data, value.size);
    list_append(next, &note->link);
    scripted->note_count++;
}

static void perform(struct scripted_fs *scripted, struct fs_request *request)
{
    request->attr = (struct fs_attr){.id = 2, .mode = S_IFDIR | 0777, .nlink = 1, .size = GIB};
    request->access = R_OK | W_OK | X_OK;
    if (request->op == FS_SET_NOTES) {
        for (struct reader reader = reader_of(request->data); reader.left > 0;) {
            struct bytes key = get_bytes(&reader);
            scripted_fs_set_note(scripted, key, get_bytes(&reader));
            ASSERT(!reader.failed);
        }
    } else if (request->op == FS_NOTES) {
        list_each (link, &scripted->notes) {
            struct note *note = container_of(link, struct note, link);
            if (bytes_start_with(buffer_bytes(&note->key), request->data) &&
                !request->note(request, buffer_bytes(&note->key), buffer_bytes(&note->value)))
                break;
        }
    } else if (request->op == FS_READDIR) {
        struct fs_entry entry = {.name = "entry", .attr = request->attr};
        while (request->entry(request, &entry))
            entry.cookie++;
    } else if (request->out != NULL) {
        memset(request->out, 'x', request->out_size);
        request->done_size = request->out_size;
    }
}

static void finish(struct scripted_fs *scripted, struct fs_request *request)
{
    if (scripted->failure == 0)
        perform(scripted, request);
    fs_finish(&scripted->observers, request, scripted->failure);
}

static void submit(struct fs *fs, struct fs_request *request)
{
    struct scripted_fs *scripted = container_of(fs, struct scripted_fs, fs);
    scripted->submitted[request->op]++;
    scripted->last = *request;
    if (scripted->hold)
        list_append(&scripted->held, &request->link);
    else
        finish(scripted, request);
}

void scripted_fs_release(struct scripted_fs *scripted)
{
    scripted->hold = false;
    while (!list_empty(&scripted->held))
        finish(scripted, container_of(list_shift(&scripted->held), struct fs_request, link));
}

static void released(struct fs *fs)
{
    (void)fs;
}

void scripted_fs_init(struct scripted_fs *scripted)
{
    *scripted = (struct scripted_fs){
        .fs = {.submit = submit, .released = released, .observers = &scripted->observers}};
    list_init(&scripted->held);
    list_init(&scripted->notes);
    list_init(&scripted->observers);
}

void scripted_fs_free(struct scripted_fs *scripted)
{
    list_each (link, &scripted->notes)
        remove_note(scripted, container_of(link, struct note, link));
}

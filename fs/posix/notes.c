#include "fs/posix/notes.h"

#include <stdlib.h>

#include "fs/posix/inode.h"

#define NOTE_KEY_MAX (ROW_KEY_MAX - 1)

static struct bytes key_of_note(struct row_key *key, struct bytes name)
{
    key->data[0] = TABLE_NOTE;
    if (name.size > 0)
        memcpy(key->data + 1, name.data, name.size);
    key->size = 1 + name.size;
    return (struct bytes){key->data, key->size};
}

int query_notes(struct posix_context *context, struct fs_request *request)
{
    if (request->data.size > NOTE_KEY_MAX)
        return -EINVAL;
    struct row_key key;
    struct bytes prefix = key_of_note(&key, request->data);
    struct scan scan = scan_from(context->view, prefix, prefix.size);
    while (scan_next(&scan)) {
        struct bytes name = {scan.row.key.data + 1, scan.row.key.size - 1};
        if (!request->note(request, name, scan.row.value))
            return 0;
    }
    request->at_end = scan.result == 0;
    return scan.result;
}

/* By key, and then by place in the request. */
static int compare_notes(const void *left_note, const void *right_note)
{
    const struct row *left = left_note, *right = right_note;
    int order = bytes_compare(left->key, right->key);
    return order != 0 ? order
                      : (left->key.data > right->key.data) - (left->key.data < right->key.data);
}

static int parse_notes(struct bytes data, struct buffer *notes)
{
    struct reader reader = reader_of(data);
    while (reader.left > 0) {
        struct row note;
        note.key = get_bytes(&reader);
        note.value = get_bytes(&reader);
        if (reader.failed || note.key.size == 0 || note.key.size > NOTE_KEY_MAX)
            return -EINVAL;
        if (note.value.size > ROW_VALUE_MAX)
            return -E2BIG;
        put_raw(notes, &note, sizeof(note));
    }
    return 0;
}

int plan_set_notes(struct change_plan *plan)
{
    struct buffer parsed = {0};
    struct bytes data = plan->request->data;
    struct inode source;
    int result =
        plan->request->source != 0 ? inode_get(plan->view, plan->request->source, &source) : 0;
    if (result != 0)
        return result;
    result = data.size > CHANGE_SIZE_MAX ? -E2BIG : parse_notes(data, &parsed);
    struct row *notes = (struct row *)parsed.data;
    size_t count = result == 0 ? parsed.size / sizeof(*notes) : 0;
    if (count > 1)
        qsort(notes, count, sizeof(*notes), compare_notes);
    for (size_t i = 0; i < count; i++) {
        struct row_key key;
        /* Of several values for one key, the last counts. */
        if (i + 1 < count && bytes_compare(notes[i].key, notes[i + 1].key) == 0)
            continue;
        if (notes[i].value.size > 0)
            plan_put(plan, key_of_note(&key, notes[i].key), notes[i].value);
        else
            plan_delete(plan, key_of_note(&key, notes[i].key));
    }
    buffer_free(&parsed);
    return result;
}

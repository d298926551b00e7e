#include "fs/posix/sharing/draft.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct drafted_row {
    struct row row;
    bool present;
    uint8_t bytes[];
};

static struct drafted_row **rows_of(const struct buffer *pointers)
{
    return (struct drafted_row **)pointers->data;
}

static size_t count_of(const struct buffer *pointers)
{
    return pointers->size / sizeof(void *);
}

/* The index of the first row at or after the key. */
static size_t position_of(const struct draft *draft, struct bytes key)
{
    size_t low = 0, high = count_of(&draft->sorted);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (bytes_compare(rows_of(&draft->sorted)[middle]->row.key, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct drafted_row *row_at(const struct draft *draft, size_t at, struct bytes key)
{
    struct drafted_row *drafted =
        at < count_of(&draft->sorted) ? rows_of(&draft->sorted)[at] : NULL;
    return drafted != NULL && bytes_compare(drafted->row.key, key) == 0 ? drafted : NULL;
}

static void add_row(struct draft *draft, const struct item *item)
{
    struct drafted_row *added = xmalloc(sizeof(*added) + item->key.size + item->value.size);
    added->row = (struct row){{added->bytes, item->key.size},
                              {added->bytes + item->key.size, item->value.size}};
    added->present = item->kind == ITEM_PUT;
    memcpy(added->bytes, item->key.data, item->key.size);
    if (item->value.size > 0)
        memcpy(added->bytes + item->key.size, item->value.data, item->value.size);
    put_raw(&draft->all, &added, sizeof(void *));

    size_t at = position_of(draft, item->key), count = count_of(&draft->sorted);
    if (row_at(draft, at, item->key) == NULL) {
        buffer_extend(&draft->sorted, sizeof(void *));
        struct drafted_row **rows = rows_of(&draft->sorted);
        memmove(rows + at + 1, rows + at, (count - at) * sizeof(void *));
    }
    rows_of(&draft->sorted)[at] = added;
}

static struct draft *caught_up(struct row_source *source)
{
    struct draft *draft = container_of(source, struct draft, source);
    ASSERT(draft->indexed <= draft->change->size);
    if (draft->indexed == draft->change->size)
        return draft;
    struct reader reader = reader_of(
        (struct bytes){draft->change->data + draft->indexed, draft->change->size - draft->indexed});
    for (struct item item; change_next(&reader, &item);)
        if (item.kind == ITEM_PUT || item.kind == ITEM_DELETE)
            add_row(draft, &item);
    draft->indexed = draft->change->size;
    return draft;
}

static int draft_get(struct row_source *source, struct bytes key, struct bytes *value)
{
    struct draft *draft = caught_up(source);
    const struct drafted_row *drafted = row_at(draft, position_of(draft, key), key);
    if (drafted == NULL)
        return view_get(draft->base, key, value);
    *value = drafted->row.value;
    return drafted->present ? 0 : -ENOENT;
}

static int draft_seek(struct row_source *source, struct bytes from, struct bytes to,
                      struct row *row)
{
    struct draft *draft = caught_up(source);
    uint8_t after[ROW_KEY_MAX + 1];
    struct row stored;
    int result = view_seek_between(draft->base, from, to, &stored);
    for (size_t at = position_of(draft, from);
         at < count_of(&draft->sorted) && (result == 0 || result == -ENOENT); at++) {
        const struct drafted_row *drafted = rows_of(&draft->sorted)[at];
        struct bytes key = drafted->row.key;
        int order = bytes_compare(key, result == 0 ? stored.key : to);
        if (order > 0 || (order == 0 && result != 0))
            break;
        if (drafted->present) {
            *row = drafted->row;
            return 0;
        }
        if (order == 0) {
            memcpy(after, key.data, key.size);
            after[key.size] = 0;
            result =
                view_seek_between(draft->base, (struct bytes){after, key.size + 1}, to, &stored);
        }
    }
    if (result == 0)
        *row = stored;
    return result;
}

struct view *draft_open(struct draft *draft, struct view *base, const struct buffer *change)
{
    *draft =
        (struct draft){{draft_get, draft_seek}, base, .change = change, .indexed = change->size};
    draft->view = view_derive(base, &draft->source);
    return draft->view;
}

void draft_close(struct draft *draft)
{
    for (size_t i = 0; i < count_of(&draft->all); i++)
        free(rows_of(&draft->all)[i]);
    buffer_free(&draft->all);
    buffer_free(&draft->sorted);
    view_free_derived(draft->view);
}

/* Views whose namespace rows come from their maker. */
#include <stdlib.h>

#include "fs/store/state.h"

struct derived {
    struct view view;
    struct view *base;
    struct row_source *source;
};

static struct derived *derived_of(struct view *view)
{
    return container_of(view, struct derived, view);
}

int view_seek_between(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    ASSERT(from.size > 0 && from.data[0] >= TABLE_NAMESPACE);
    return view->ops->seek(view, from, to, row);
}

static int derived_get(struct view *view, struct bytes key, struct bytes *value)
{
    struct derived *derived = derived_of(view);
    return key.data[0] >= TABLE_NAMESPACE ? derived->source->get(derived->source, key, value)
                                          : derived->base->ops->get(derived->base, key, value);
}

static int derived_seek(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    struct derived *derived = derived_of(view);
    ASSERT(from.data[0] >= TABLE_NAMESPACE);
    return derived->source->seek(derived->source, from, to, row);
}

static int derived_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                          struct block_ref *refs)
{
    struct view *base = derived_of(view)->base;
    return base->ops->locate(base, file, block, count, refs);
}

static int derived_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end,
                              uint64_t *found)
{
    struct view *base = derived_of(view)->base;
    return base->ops->next_chunk(base, file, chunk, end, found);
}

static bool derived_is_full(struct view *view, file_id file, uint64_t region)
{
    struct view *base = derived_of(view)->base;
    return base->ops->is_full(base, file, region);
}

static uint64_t derived_used_bytes(struct view *view, file_id file)
{
    return view_used_bytes(derived_of(view)->base, file);
}

struct view *view_derive(struct view *base, struct row_source *source)
{
    static const struct view_ops ops = {
        .get = derived_get,
        .seek = derived_seek,
        .locate = derived_locate,
        .next_chunk = derived_next_chunk,
        .is_full = derived_is_full,
        .used_bytes = derived_used_bytes,
    };
    struct derived *derived = xmalloc(sizeof(*derived));
    *derived = (struct derived){*base, base, source};
    derived->view.ops = &ops;
    return &derived->view;
}

void view_free_derived(struct view *derived)
{
    free(derived_of(derived));
}

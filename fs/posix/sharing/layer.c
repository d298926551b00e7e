#include "fs/posix/sharing/layer.h"

#include "fs/posix/sharing/catalog.h"

#define RANGES_CUT_MAX 256

/* Holders */

static struct bytes holder_key(struct row_key *key, const struct holder *holder)
{
    key_of(key, TABLE_HOLDER, holder->layer);
    key_add(key, (struct bytes){&(uint8_t){holder->kind}, 1});
    key_add_number(key, holder->who);
    key_add_number(key, holder->which);
    return key_add_number(key, holder->end);
}

static bool is_span(uint64_t first, uint64_t end)
{
    return first < end && end <= FILE_BLOCKS_MAX;
}

bool holder_seek(struct pass *pass, struct holder *holder)
{
    struct row_key key;
    struct row row;
    if (!pass_seek(pass, holder_key(&key, holder), KEY_PREFIX_SIZE, &row))
        return false;
    struct reader reader = reader_of(key_tail(row.key)), value = reader_of(row.value);
    holder->kind = get_u8(&reader);
    holder->who = get_u64(&reader);
    holder->which = get_u64(&reader);
    holder->end = get_u64(&reader);
    holder->first = get_u64(&value);
    if (holder->kind == HOLDER_RANGE)
        reader.failed |= !is_span(holder->first, holder->end) ||
                         !is_span(holder->first - holder->which, holder->end - holder->which);
    else
        reader.failed |=
            (holder->kind != HOLDER_FILE && holder->kind != HOLDER_KEPT) || holder->end != 0;
    return pass_read_all(pass, &reader) && pass_read_all(pass, &value);
}

bool holder_next(struct pass *pass, struct holder *holder)
{
    holder->end++;
    return holder_seek(pass, holder);
}

void holder_put(struct pass *pass, const struct holder *holder)
{
    struct row_key key;
    pass_put_numbers(pass, holder_key(&key, holder), &holder->first, 1);
}

void holder_delete(struct pass *pass, const struct holder *holder)
{
    struct row_key key;
    pass_delete(pass, holder_key(&key, holder));
}

struct layer_range holder_range(const struct holder *holder)
{
    ASSERT(holder->kind == HOLDER_RANGE);
    return (struct layer_range){holder->who, holder->first - holder->which,
                                holder->end - holder->which, holder->layer, holder->which};
}

void layer_share(struct pass *pass, file_id layer)
{
    if (!holder_seek(pass, &(struct holder){.layer = layer}))
        holder_put(pass, &(struct holder){layer, HOLDER_FILE, .who = layer});
}

void layer_hold(struct pass *pass, const struct holder *holder)
{
    layer_share(pass, holder->layer);
    holder_put(pass, holder);
}

bool layer_is_top(struct pass *pass, file_id layer)
{
    struct holder first = {.layer = layer};
    return holder_seek(pass, &first) && first.kind != HOLDER_RANGE;
}

/* Ranges */

bool range_find(struct pass *pass, file_id layer, uint64_t block, struct layer_range *range)
{
    struct row_key key;
    struct row row;
    if (!pass_seek(pass, key_of_pair(&key, TABLE_RANGE, layer, block + 1), KEY_PREFIX_SIZE, &row))
        return false;
    struct reader reader = reader_of(key_tail(row.key)), value = reader_of(row.value);
    range->layer = layer;
    range->end = get_u64(&reader);
    range->first = get_u64(&value);
    range->parent = get_u64(&value);
    range->shift = get_u64(&value);
    value.failed |= !is_span(range->first, range->end) || range->parent == layer ||
                    !is_span(range->first + range->shift, range->end + range->shift);
    return pass_read_all(pass, &reader) && pass_read_all(pass, &value);
}

static struct holder holder_of(const struct layer_range *range)
{
    return (struct holder){range->parent,
                           HOLDER_RANGE,
                           range->layer,
                           range->shift,
                           range->end + range->shift,
                           range->first + range->shift};
}

static void range_put(struct pass *pass, struct layer_range range)
{
    struct row_key key;
    struct holder holder = holder_of(&range);
    if (range.first >= range.end)
        return;
    pass_put_numbers(pass, key_of_pair(&key, TABLE_RANGE, range.layer, range.end),
                     (const uint64_t[]){range.first, range.parent, range.shift}, 3);
    holder_put(pass, &holder);
}

void range_delete(struct pass *pass, const struct layer_range *range)
{
    struct row_key key;
    struct holder holder = holder_of(range);
    pass_delete(pass, key_of_pair(&key, TABLE_RANGE, range->layer, range->end));
    holder_delete(pass, &holder);
}

static void join(struct pass *pass, struct layer_range *range, uint64_t block)
{
    struct layer_range other;
    if (!range_find(pass, range->layer, block, &other) || other.first > block ||
        other.parent != range->parent || other.shift != range->shift)
        return;
    range_delete(pass, &other);
    range->first = MIN(range->first, other.first);
    range->end = MAX(range->end, other.end);
}

void range_add(struct pass *pass, struct layer_range range)
{
    if (range.first > 0)
        join(pass, &range, range.first - 1);
    join(pass, &range, range.end);
    range_put(pass, range);
}

uint64_t ranges_reach(struct pass *pass, file_id layer, uint64_t first, uint64_t end)
{
    struct layer_range range;
    for (unsigned count = 0; first < end && range_find(pass, layer, first, &range);
         first = range.end)
        if (++count > RANGES_CUT_MAX && range.first < end)
            return range.first;
    return end;
}

void ranges_cut(struct pass *pass, file_id layer, uint64_t first, uint64_t end)
{
    struct layer_range range;
    while (first < end && range_find(pass, layer, first, &range) && range.first < end) {
        range_delete(pass, &range);
        range_put(pass, (struct layer_range){layer, range.first, first, range.parent, range.shift});
        range_put(pass, (struct layer_range){layer, end, range.end, range.parent, range.shift});
        if (!layer_is_top(pass, range.parent))
            untidy_mark(pass, range.parent, MAX(first, range.first) + range.shift,
                        MIN(end, range.end) + range.shift, true);
        else if (!holder_seek(pass, &(struct holder){range.parent, .kind = HOLDER_RANGE}))
            layers_advance_generation(pass);
        first = range.end;
    }
}

uint64_t layers_generation(struct pass *pass)
{
    struct row_key key;
    return pass_get_number(pass, key_of(&key, TABLE_SHARING, SHARING_GENERATION));
}

void layers_advance_generation(struct pass *pass)
{
    struct row_key key;
    uint64_t next = layers_generation(pass) + 1;
    pass_put_numbers(pass, key_of(&key, TABLE_SHARING, SHARING_GENERATION), &next, 1);
}

bool layer_is_too_deep(struct pass *pass, file_id layer, uint64_t block)
{
    struct layer_range range;
    unsigned depth = 0;
    for (; depth < LAYER_DEPTH_MAX && range_find(pass, layer, block, &range); depth++) {
        layer = range.parent;
        block = MAX(block, range.first) + range.shift;
    }
    return depth == LAYER_DEPTH_MAX;
}

/* Notes */

bool untidy_get(struct pass *pass, file_id layer, struct untidy *note)
{
    struct row_key key;
    struct bytes value;
    *note = (struct untidy){0};
    if (!pass_get(pass, key_of(&key, TABLE_UNTIDY, layer), &value))
        return false;
    struct reader reader = reader_of(value);
    note->first = get_u64(&reader);
    note->end = get_u64(&reader);
    note->stamp = get_u64(&reader);
    note->below = get_u64(&reader) != 0;
    reader.failed |= note->first > note->end || note->end > FILE_BLOCKS_MAX;
    return pass_read_all(pass, &reader);
}

void untidy_put(struct pass *pass, file_id layer, const struct untidy *note)
{
    struct row_key key;
    pass_put_numbers(pass, key_of(&key, TABLE_UNTIDY, layer),
                     (const uint64_t[]){note->first, note->end, note->stamp, note->below}, 4);
}

void untidy_mark(struct pass *pass, file_id layer, uint64_t first, uint64_t end, bool below)
{
    struct untidy note;
    untidy_get(pass, layer, &note);
    note.first = note.first < note.end ? MIN(note.first, first) : first;
    note.end = MAX(note.end, end);
    note.stamp++;
    note.below |= below;
    untidy_put(pass, layer, &note);
}

void untidy_clear(struct pass *pass, file_id layer)
{
    struct row_key key;
    pass_delete(pass, key_of(&key, TABLE_UNTIDY, layer));
}

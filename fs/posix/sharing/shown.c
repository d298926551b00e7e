#include "fs/posix/sharing/shown.h"

#define SEARCH_COST_MAX 100000
#define RUN_BLOCKS_MAX ((uint64_t)CHUNK_BLOCKS * REGION_CHUNKS)

/* A layer through which the block can be seen. */
struct frame {
    struct holder next; /* the holder to look at next */
    uint64_t block;
    uint64_t count; /* of the blocks that get this far */
};

static struct frame *top_of(const struct buffer *stack)
{
    return (struct frame *)(stack->data + stack->size) - 1;
}

static void push(struct buffer *stack, file_id layer, uint64_t block, uint64_t count)
{
    put_raw(stack, &(struct frame){{.layer = layer}, block, count}, sizeof(struct frame));
}

/* The ranges of one child with one shift do not overlap, so one of them at most has the block. */
static void skip_group(struct holder *holder)
{
    holder->end = UINT64_MAX;
}

/* Goes up through a range. Lowers `hidden` to what is sure to be hidden on this way, if the block
 * is. */
static void climb(struct pass *pass, struct buffer *stack, struct holder range, uint64_t *hidden)
{
    struct frame frame = *top_of(stack);
    if (range.first > frame.block) {
        *hidden = MIN(*hidden, range.first - frame.block);
        return;
    }
    *hidden = MIN(*hidden, range.end - frame.block);
    uint64_t block = frame.block - range.which;
    uint64_t written =
        pass_find(pass, range.who, block, block + MIN(frame.count, range.end - frame.block), true);
    if (written > block)
        push(stack, range.who, block, written - block);
    else
        *hidden =
            pass_find(pass, range.who, block, block + MIN(*hidden, RUN_BLOCKS_MAX), false) - block;
}

bool layer_is_shown(struct pass *pass, struct shown_query *query, file_id layer, uint64_t block,
                    uint64_t *count)
{
    struct buffer *stack = &query->stack;
    uint64_t hidden = *count, cost_limit = pass->cost + SEARCH_COST_MAX;
    stack->size = 0;
    push(stack, layer, block, *count);
    while (stack->size > 0 && pass->cost < cost_limit && pass->failure == 0) {
        struct frame *frame = top_of(stack);
        struct holder *holder = &frame->next;
        if (!holder_seek(pass, holder)) {
            stack->size -= sizeof(*frame);
        } else if (holder->kind != HOLDER_RANGE) {
            *count = frame->count;
            if (query->ignores == NULL || !query->ignores(query, pass, holder))
                return true;
            skip_group(holder);
        } else if (holder->end <= frame->block) {
            holder->end = frame->block + 1;
        } else {
            struct holder range = *holder;
            skip_group(holder);
            climb(pass, stack, range, &hidden);
        }
    }
    *count = hidden;
    return stack->size > 0 || pass->failure != 0;
}

/* Giving back what nothing needs any more. All that is left to do stands in rows, so either node
 * can go on with it; what is in memory only saves work. No step changes what a file or a snapshot
 * shows. */
#include <stdlib.h>

#include "fs/posix/sharing/keep.h"
#include "fs/posix/sharing/merge.h"
#include "fs/posix/sharing/shown.h"
#include "fs/posix/sharing/workshop.h"
#include "fs/sharing_jobs.h"

#define STEP_COST 3000
#define STEP_BYTES_MAX (256 * KIB)
#define MERGE_ROUNDS_MAX 4

struct tidy_cursor {
    file_id layer;
    bool begun;
    struct untidy note;    /* as it was then */
    uint64_t swept, noted; /* the blocks that are done, in the layer and in those under it */
    struct merge_cursor merge;
    bool ended_round;
};

struct tidying {
    struct job_step step;
    struct tidying_rules (*rules)(void *context);
    void *context;
    struct tidy_cursor done, planned;
};

static bool may_go_on(const struct pass *pass)
{
    return pass->cost < STEP_COST && pass->plan->change->size < STEP_BYTES_MAX &&
           pass->failure == 0;
}

/* Each of these returns whether it is done with the layer. */

static bool remove_layer(struct pass *pass, file_id layer)
{
    struct inode inode;
    /* A file that has never shared has no holder either. */
    int result = inode_get(pass->view, layer, &inode);
    if (result != -ESTALE && (!pass_check(pass, result) || inode_layer(&inode) == layer))
        return true;
    uint64_t end = ranges_reach(pass, layer, 0, FILE_BLOCKS_MAX);
    ranges_cut(pass, layer, 0, end);
    if (end == FILE_BLOCKS_MAX)
        pass_punch(pass, layer, 0, FILE_BLOCKS_MAX);
    return end == FILE_BLOCKS_MAX;
}

/* A file that is alone again on its own layer needs no rows for that. */
static void make_plain(struct pass *pass, struct holder holder)
{
    struct holder other = holder;
    struct inode inode;
    if (holder.kind != HOLDER_FILE || holder.who != holder.layer || holder_next(pass, &other) ||
        range_find(pass, holder.layer, 0, &(struct layer_range){0}) ||
        !pass_check(pass, inode_get_linked(pass->view, holder.who, &inode)))
        return;
    holder_delete(pass, &holder);
    if (inode.layer != 0) {
        inode.layer = inode.inherited_blocks = 0;
        inode_put(pass->plan->change, &inode);
    }
}

static bool sweep(struct pass *pass, struct tidy_cursor *cursor)
{
    struct shown_query query = {0};
    uint64_t end = cursor->note.end;
    while (may_go_on(pass) &&
           (cursor->swept = pass_find(pass, cursor->layer, cursor->swept, end, true)) < end) {
        uint64_t count = end - cursor->swept;
        if (!layer_is_shown(pass, &query, cursor->layer, cursor->swept, &count))
            pass_punch(pass, cursor->layer, cursor->swept, cursor->swept + count);
        cursor->swept += count;
    }
    buffer_free(&query.stack);
    return cursor->swept >= end;
}

static bool note_parents(struct pass *pass, struct tidy_cursor *cursor)
{
    struct layer_range range;
    uint64_t end = cursor->note.below ? cursor->note.end : 0;
    for (; cursor->noted < end && may_go_on(pass); cursor->noted = range.end) {
        if (!range_find(pass, cursor->layer, cursor->noted, &range) || range.first >= end)
            return true;
        if (!layer_is_top(pass, range.parent))
            untidy_mark(pass, range.parent, MAX(cursor->noted, range.first) + range.shift,
                        MIN(end, range.end) + range.shift, true);
    }
    return cursor->noted >= end;
}

/* `waits`: the note stays, with no blocks, until the layer can be merged. */
static bool close_note(struct pass *pass, const struct tidy_cursor *cursor, bool waits)
{
    struct untidy note;
    if (!untidy_get(pass, cursor->layer, &note) || note.stamp != cursor->note.stamp)
        return true;
    if (!waits)
        untidy_clear(pass, cursor->layer);
    else if (note.first < note.end)
        untidy_put(pass, cursor->layer, &(struct untidy){.stamp = note.stamp + 1});
    return true;
}

static bool tidy_layer(struct pass *pass, struct tidy_cursor *cursor,
                       const struct tidying_rules *rules, const struct sharing_head *head)
{
    file_id layer = cursor->layer;
    struct holder holder = {.layer = layer};
    if (!holder_seek(pass, &holder))
        return pass->failure == 0 && remove_layer(pass, layer) && close_note(pass, cursor, false);
    file_id parent = alias_parent_of(pass, layer);
    if (parent != 0)
        return alias_dissolve(pass, layer, parent);
    if (holder.kind != HOLDER_RANGE) {
        make_plain(pass, holder);
        /* A merge may have made it a top, and brought blocks that hide those under it. */
        return note_parents(pass, cursor) && close_note(pass, cursor, false);
    }
    file_id child = merge_child_of(pass, layer);
    cursor->merge.takes_ranges = layer >= head->first_movable;
    bool mergeable = child != 0 && child >= head->first_movable &&
                     (cursor->merge.takes_ranges || !merge_meets_range(pass, layer, child));
    if (mergeable && rules->may_move && cursor->merge.rounds < MERGE_ROUNDS_MAX) {
        bool merged = merge_step(pass, layer, child, &cursor->merge, STEP_COST);
        /* What lies under it must not be judged by blocks that the draft does not show. */
        if (!merged || range_find(pass, layer, 0, &(struct layer_range){0}))
            pass->cost += STEP_COST;
        return merged;
    }
    return sweep(pass, cursor) && note_parents(pass, cursor) && close_note(pass, cursor, mergeable);
}

static void tidy_layers(struct pass *pass, struct tidy_cursor *cursor,
                        const struct tidying_rules *rules, const struct sharing_head *head)
{
    while (may_go_on(pass)) {
        file_id layer = cursor->layer;
        if (!pass_next_number(pass, TABLE_UNTIDY, &layer)) {
            *cursor = (struct tidy_cursor){.ended_round = true};
            return;
        }
        if (layer != cursor->layer || !cursor->begun) {
            *cursor = (struct tidy_cursor){layer, .begun = true};
            untidy_get(pass, layer, &cursor->note);
            cursor->swept = cursor->noted = cursor->note.first;
        }
        if (!tidy_layer(pass, cursor, rules, head))
            return;
        *cursor = (struct tidy_cursor){.layer = layer + 1};
    }
}

static void expire(struct pass *pass, uint64_t number)
{
    struct row_key key;
    while (may_go_on(pass)) {
        if (!keep_expire_row(pass, number)) {
            pass_delete(pass, key_of(&key, TABLE_EXPIRING, number));
            return;
        }
    }
}

static bool has_leftovers(struct pass *pass, const struct sharing_head *head,
                          const struct tidying_rules *rules)
{
    return !rules->copying && (head->scratch != 0 || workshop_has_leftovers(pass, head->workshop));
}

static int plan_tidying(struct job_step *step, struct change_plan *plan)
{
    struct tidying *tidying = container_of(step, struct tidying, step);
    struct pass pass = pass_of(plan);
    struct sharing_head head;
    struct catalog_entry scratch;
    struct tidying_rules rules = tidying->rules(tidying->context);
    uint64_t number = 0;
    tidying->planned = tidying->done;
    tidying->planned.ended_round = !sharing_head_get(&pass, &head);
    if (has_leftovers(&pass, &head, &rules)) {
        if (catalog_by_number(&pass, head.scratch, &scratch))
            catalog_remove(&pass, &scratch);
        workshop_clear(&pass, head.workshop, STEP_COST);
        return pass.failure;
    }
    plan->keeps_content = true;
    if (pass_next_number(&pass, TABLE_EXPIRING, &number))
        expire(&pass, number);
    size_t size = plan->change->size;
    /* Some, even while snapshots are deleted faster than they expire. */
    pass.cost = MIN(pass.cost, STEP_COST * 3 / 4);
    tidy_layers(&pass, &tidying->planned, &rules, &head);
    tidying->planned.ended_round &= !pass_next_number(&pass, TABLE_EXPIRING, &number);
    if (plan->change->size > size)
        layers_advance_generation(&pass);
    return pass.failure;
}

struct tidying *tidying_new(struct tidying_rules (*rules)(void *context), void *context)
{
    struct tidying *tidying = xmalloc(sizeof(*tidying));
    *tidying =
        (struct tidying){{plan_tidying, .gives_back = true}, .rules = rules, .context = context};
    return tidying;
}

void tidying_free(struct tidying *tidying)
{
    free(tidying);
}

bool tidying_frees_space(struct view *view)
{
    struct pass pass = {.view = view};
    struct untidy note;
    if (pass_next_number(&pass, TABLE_EXPIRING, &(uint64_t){0}))
        return true;
    for (file_id layer = 0; pass_next_number(&pass, TABLE_UNTIDY, &layer); layer++)
        if (pass.cost > STEP_COST || (untidy_get(&pass, layer, &note) && note.first < note.end))
            return true;
    return false;
}

bool tidying_is_due(struct view *view, const struct tidying_rules *rules)
{
    struct pass pass = {.view = view};
    struct sharing_head head;
    return sharing_head_get(&pass, &head) &&
           (has_leftovers(&pass, &head, rules) || tidying_frees_space(view) ||
            (rules->may_move && pass_next_number(&pass, TABLE_UNTIDY, &(uint64_t){0})));
}

void tidying_prepare(struct tidying *tidying, struct fs_request *request)
{
    *request = (struct fs_request){.op = FS_STEP, .caller.permitted = true, .step = &tidying->step};
}

bool tidying_advance(struct tidying *tidying)
{
    tidying->done = tidying->planned;
    return tidying->done.ended_round;
}

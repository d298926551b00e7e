#include "fs/posix/answers.h"
#include "fs/posix/data.h"
#include "fs/posix/names.h"
#include "fs/posix/notes.h"
#include "fs/posix/setattr.h"
#include "fs/posix/sharing/browse.h"
#include "fs/posix/sharing/clone.h"
#include "fs/posix/sharing/draft.h"
#include "fs/posix/sharing/keep.h"
#include "fs/posix/xattr.h"

void posix_format(struct buffer *change, uint32_t uid, uint32_t gid, int64_t now_ns)
{
    struct inode root = {
        .attr = {.id = FS_ROOT,
                 .mode = S_IFDIR | 0755,
                 .nlink = 2,
                 .uid = uid,
                 .gid = gid,
                 .size = FOLDER_SIZE},
        .parent = FS_ROOT,
        .next_cookie = COOKIE_FIRST,
        .expect = EXPECT_ABSENT,
    };
    inode_modified(&root, now_ns);
    root.attr.atime = root.attr.ctime;
    counter_format(change, COUNTER_FILE_ID, FS_ROOT + 1);
    counter_format(change, COUNTER_ANSWER, 0);
    inode_put(change, &root);
}

static int plan_mark(struct change_plan *plan)
{
    const struct fs_request *request = plan->request;
    if (request->flags != MARKER_VERIFY && request->flags != MARKER_CHECKPOINT)
        return -EINVAL;
    change_add(
        plan->change,
        &(struct item){.kind = ITEM_MARKER, .marker = request->flags, .tag = request->offset});
    return 0;
}

static int plan_step(struct change_plan *plan)
{
    plan->view = plan->draft;
    return plan->request->step->plan(plan->request->step, plan);
}

static int (*const planners[])(struct change_plan *plan) = {
    [FS_WRITE] = plan_write,         [FS_SETATTR] = plan_setattr,
    [FS_CREATE] = plan_create,       [FS_LINK] = plan_link,
    [FS_UNLINK] = plan_remove,       [FS_RMDIR] = plan_remove,
    [FS_RENAME] = plan_rename,       [FS_FALLOCATE] = plan_fallocate,
    [FS_SETXATTR] = plan_setxattr,   [FS_REMOVEXATTR] = plan_removexattr,
    [FS_SET_NOTES] = plan_set_notes, [FS_MARK] = plan_mark,
    [FS_REAP] = plan_reap,           [FS_CLONE] = plan_clone,
    [FS_STEP] = plan_step,
};

/* Writes are too many, and their results are of no use later. */
static bool stores_answer(const struct fs_request *request)
{
    return id_is_set(request->retry_id) && request->op != FS_WRITE;
}

static int recall(struct posix_context *context, struct fs_request *request)
{
    int result = stores_answer(request) ? answer_recall(context, request) : -ENOENT;
    if (request->op == FS_CLONE)
        request->done_size = clone_size(context->view, request);
    return result;
}

void posix_replay(struct posix_context *context, struct fs_request *request)
{
    if (recall(context, request) == 0)
        return;
    struct fs_request query = {.op = request->op == FS_CREATE ? FS_LOOKUP : FS_GETATTR,
                               .caller = request->caller,
                               .file = request->file,
                               .dir = request->dir,
                               .name = request->name};
    if ((request->op == FS_WRITE || request->op == FS_CREATE) && posix_query(context, &query) == 0)
        request->attr = query.attr;
}

bool posix_shares(struct view *view)
{
    return sharing_head_get(&(struct pass){.view = view}, &(struct sharing_head){0});
}

static int run_planner(struct change_plan *plan)
{
    enum fs_op op = plan->request->op;
    struct view *view = plan->view;
    struct pass pass = {.view = view};
    if (op == FS_SET_NOTES || op == FS_MARK)
        return planners[op](plan);
    if (op != FS_STEP && browse_is_meant(plan->request))
        return -EROFS;
    struct sharing_head head;
    if (!sharing_head_get(&pass, &head) && op != FS_CLONE && op != FS_STEP)
        return pass.failure != 0 ? pass.failure : planners[op](plan);

    struct draft draft;
    plan->context->may_share |= head.next_number != 0;
    size_t start = plan->change->size;
    plan->before = view;
    plan->draft = draft_open(&draft, view, plan->change);
    int result = planners[op](plan);
    if (result == 0 && !plan->keeps_content)
        result = keep_changed_rows(plan, start);
    draft_close(&draft);
    plan->draft = NULL;
    plan->view = view;
    return result;
}

int posix_plan(struct posix_context *context, struct fs_request *request, struct buffer *change)
{
    ASSERT(request->op < ARRAY_SIZE(planners) && planners[request->op] != NULL);
    int result = recall(context, request);
    request->replayed = result == 0;
    if (result != -ENOENT)
        return result;
    /* Notes are not files: a client that only reads still has locks and sessions. */
    if (request->caller.read_only && request->op != FS_SET_NOTES)
        return -EROFS;
    if (request->veto != NULL && *request->veto != 0)
        return *request->veto;

    struct change_plan plan = {
        .context = context, .view = context->view, .request = request, .change = change};
    size_t start = change->size;
    request->at_end = false;
    result = run_planner(&plan);
    if (result == 0 && stores_answer(request) && change->size > start)
        result = answer_remember(&plan);
    if (result == 0)
        result = plan.failure;
    if (result == 0 && change->size - start > CHANGE_SIZE_MAX)
        result = -E2BIG;
    if (result != 0) {
        change->size = start;
        request->attr = request->before;
        request->dir_attr = request->dir_before;
        request->new_dir_attr = request->new_dir_before;
    }
    return result;
}

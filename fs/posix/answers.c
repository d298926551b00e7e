/* Answers are numbered, and hashed by their id into a fixed set of rows. Writing a row drops the
 * answers in it that have aged out, so remembering one costs two rows and never a search. */
#include "fs/posix/answers.h"

#include "base/hash.h"
#include "fs/posix/inode.h"

#define BUCKETS ANSWERS_KEPT
/* Chance never fills a bucket: it holds one live answer on average. */
#define BUCKET_ANSWERS_MAX 32

static const size_t attr_offsets[] = {
    offsetof(struct fs_request, attr),         offsetof(struct fs_request, before),
    offsetof(struct fs_request, dir_attr),     offsetof(struct fs_request, dir_before),
    offsetof(struct fs_request, new_dir_attr), offsetof(struct fs_request, new_dir_before),
};

struct stored_answer {
    uint64_t number;
    struct id id;
    uint8_t op;
    struct bytes results;
};

static struct fs_attr *attr_at(struct fs_request *request, size_t index)
{
    return (struct fs_attr *)((char *)request + attr_offsets[index]);
}

static void put_results(struct buffer *buffer, struct fs_request *request)
{
    put_u64(buffer, request->replaced);
    for (size_t i = 0; i < ARRAY_SIZE(attr_offsets); i++) {
        const struct fs_attr *attr = attr_at(request, i);
        put_u64(buffer, attr->id);
        if (attr->id != 0) {
            put_attr(buffer, attr);
            put_u64(buffer, attr->used_bytes);
        }
    }
}

static int get_results(struct bytes results, struct fs_request *request)
{
    struct reader reader = reader_of(results);
    request->replaced = get_u64(&reader);
    for (size_t i = 0; i < ARRAY_SIZE(attr_offsets); i++) {
        struct fs_attr *attr = attr_at(request, i);
        *attr = (struct fs_attr){.id = get_u64(&reader)};
        if (attr->id != 0) {
            get_attr(&reader, attr);
            attr->used_bytes = get_u64(&reader);
        }
    }
    return reader_done(&reader) ? 0 : -EIO;
}

static void put_answer(struct buffer *buffer, const struct stored_answer *answer)
{
    put_u64(buffer, answer->number);
    put_id(buffer, answer->id);
    put_u8(buffer, answer->op);
    put_bytes(buffer, answer->results);
}

static bool get_answer(struct reader *reader, struct stored_answer *answer)
{
    if (reader->left == 0)
        return false;
    answer->number = get_u64(reader);
    answer->id = get_id(reader);
    answer->op = get_u8(reader);
    answer->results = get_bytes(reader);
    return !reader->failed;
}

static int open_bucket(struct view *view, struct id id, struct row_key *key, struct reader *reader)
{
    struct bytes value = {0};
    uint64_t bucket = hash_bytes(id.bytes, sizeof(id.bytes)) % BUCKETS;
    int result = view_get(view, key_of(key, TABLE_ANSWERS, bucket), &value);
    *reader = reader_of(result == 0 ? value : (struct bytes){0});
    return result == -ENOENT ? 0 : result;
}

int answer_recall(const struct posix_context *context, struct fs_request *request)
{
    struct row_key key;
    struct reader reader;
    struct stored_answer answer;
    int result = open_bucket(context->view, request->retry_id, &key, &reader);
    if (result != 0)
        return result;
    while (get_answer(&reader, &answer)) {
        if (id_equal(answer.id, request->retry_id) && answer.op == request->op &&
            answer.number >= context->first_answer)
            return get_results(answer.results, request);
    }
    return reader.failed ? -EIO : -ENOENT;
}

int answer_remember(struct change_plan *plan)
{
    struct row_key key;
    struct reader reader;
    struct stored_answer newest = {.id = plan->request->retry_id, .op = plan->request->op}, older;
    int result = open_bucket(plan->view, newest.id, &key, &reader);
    if (result == 0)
        result = plan_count(plan, COUNTER_ANSWER, 0, &newest.number);
    if (result != 0)
        return result;

    struct buffer results = {0}, row = {0};
    put_results(&results, plan->request);
    newest.results = buffer_bytes(&results);
    put_answer(&row, &newest);
    for (unsigned count = 1; count < BUCKET_ANSWERS_MAX && get_answer(&reader, &older); count++) {
        if (newest.number - older.number <= ANSWERS_KEPT)
            put_answer(&row, &older);
    }
    if (row.size <= ROW_VALUE_MAX)
        plan_put(plan, (struct bytes){key.data, key.size}, buffer_bytes(&row));
    else
        result = -EIO;
    buffer_free(&results);
    buffer_free(&row);
    return result;
}

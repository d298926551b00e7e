#include "fs/lock/answers.h"

#include <stdlib.h>

#include "base/hash.h"
#include "fs/lock/notes.h"

#define ANSWER_VERSION 1
#define BUCKETS (LOCK_ANSWERS_MAX / 8)
#define EXPIRE_BATCH 64

/* A note holds the index. Any other failure is stored as the first. */
static const int results[] = {-ENOLCK, 0, -EAGAIN, LOCK_BLOCKED, -EDEADLK, -EALREADY, -EACCES};

struct lock_answer {
    struct list link;
    struct lock_answer *next; /* in its bucket, newest first */
    struct id id;
    uint64_t number, time_ms;
    uint8_t result_index;
};

static struct lock_answer *answer_of(struct list *link)
{
    return container_of(link, struct lock_answer, link);
}

static struct lock_answer **bucket_of(const struct lock_answers *answers, struct id id)
{
    return &answers->buckets[hash_bytes(id.bytes, sizeof(id.bytes)) % BUCKETS];
}

static uint64_t own_time(const struct lock_answers *answers, uint64_t host_ms)
{
    return answers->origin_ms + (host_ms - MIN(host_ms, answers->loaded_ms));
}

static bool has_expired(const struct lock_answer *answer, uint64_t now_ms)
{
    return now_ms > answer->time_ms && now_ms - answer->time_ms > LOCK_ANSWER_MS;
}

void lock_answers_init(struct lock_answers *answers)
{
    *answers = (struct lock_answers){0};
    list_init(&answers->all);
}

void lock_answers_clear(struct lock_answers *answers)
{
    list_each (link, &answers->all)
        free(answer_of(link));
    free(answers->buckets);
    lock_answers_init(answers);
}

static void insert(struct lock_answers *answers, struct lock_answer fields)
{
    /* The notes are encoded, and expire, in this order. */
    ASSERT(fields.number > answers->last_number);
    if (answers->buckets == NULL)
        answers->buckets = xzalloc(BUCKETS * sizeof(void *));
    struct lock_answer *answer = xmalloc(sizeof(*answer)), **bucket = bucket_of(answers, fields.id);
    *answer = fields;
    answer->next = *bucket;
    *bucket = answer;
    list_append(&answers->all, &answer->link);
    answers->count++;
    answers->last_number = answer->number;
}

static void forget(struct lock_answers *answers, struct lock_answer *answer)
{
    struct lock_answer **place = bucket_of(answers, answer->id);
    while (*place != answer)
        place = &(*place)->next;
    *place = answer->next;
    list_remove(&answer->link);
    answers->count--;
    free(answer);
}

static struct lock_answer *find(const struct lock_answers *answers, struct id id)
{
    struct lock_answer *answer =
        answers->count > 0 && id_is_set(id) ? *bucket_of(answers, id) : NULL;
    while (answer != NULL && !id_equal(answer->id, id))
        answer = answer->next;
    return answer;
}

void lock_answers_renew(struct lock_answers *answers, const struct lock_request *request)
{
    struct lock_answer *answer = find(answers, request->retry_id);
    if (answer != NULL)
        answer->time_ms = own_time(answers, host_now_ms(request->host));
}

void lock_answers_retract(struct lock_answers *answers, const struct lock_request *request)
{
    struct lock_answer *answer = find(answers, request->retry_id);
    if (answer != NULL)
        forget(answers, answer);
}

bool lock_answers_recall(const struct lock_answers *answers, const struct lock_request *request,
                         int *result)
{
    const struct lock_answer *answer = find(answers, request->retry_id);
    if (answer == NULL || has_expired(answer, own_time(answers, request->arrived_ms)))
        return false;
    *result = results[answer->result_index];
    return true;
}

void lock_answers_add(struct lock_answers *answers, const struct lock_request *request, int result)
{
    if (!id_is_set(request->retry_id))
        return;
    struct lock_answer answer = {.id = request->retry_id,
                                 .number = answers->last_number + 1,
                                 .time_ms = own_time(answers, host_now_ms(request->host))};
    answers->arrival_ms = own_time(answers, request->arrived_ms);
    for (size_t i = 0; i < ARRAY_SIZE(results); i++) {
        if (results[i] == result)
            answer.result_index = (uint8_t)i;
    }
    insert(answers, answer);
}

static void put_answer(struct buffer *notes, const struct lock_answer *answer)
{
    struct buffer value = {0};
    put_u8(&value, ANSWER_VERSION);
    put_id(&value, answer->id);
    put_u64(&value, answer->time_ms);
    put_u8(&value, answer->result_index);
    lock_note_put(notes, LOCK_ANSWER_PREFIX, answer->number, buffer_bytes(&value));
    buffer_free(&value);
}

void lock_answers_encode(struct lock_answers *answers, struct buffer *notes)
{
    size_t added = 0;
    for (struct list *link = answers->all.prev;
         link != &answers->all && answer_of(link)->number > answers->encoded_number;
         link = link->prev, added++)
        put_answer(notes, answer_of(link));
    if (added == 0)
        return;
    answers->encoded_number = answers->last_number;

    size_t left = added + EXPIRE_BATCH;
    list_each (link, &answers->all) {
        struct lock_answer *oldest = answer_of(link);
        if (left-- == 0 ||
            (answers->count <= LOCK_ANSWERS_MAX && !has_expired(oldest, answers->arrival_ms)))
            break;
        lock_note_put(notes, LOCK_ANSWER_PREFIX, oldest->number, (struct bytes){0});
        forget(answers, oldest);
    }
}

bool lock_answers_load(struct lock_answers *answers, struct bytes key, struct bytes value)
{
    struct reader reader = reader_of(value);
    struct lock_answer answer = {0};
    if (!lock_note_number(key, &answer.number) || get_u8(&reader) != ANSWER_VERSION)
        return false;
    answer.id = get_id(&reader);
    answer.time_ms = get_u64(&reader);
    answer.result_index = get_u8(&reader);
    if (!reader_done(&reader) || answer.result_index >= ARRAY_SIZE(results))
        return false;
    if (answer.number > answers->last_number)
        insert(answers, answer);
    answers->origin_ms = MAX(answers->origin_ms, answer.time_ms);
    answers->encoded_number = answers->last_number;
    return true;
}

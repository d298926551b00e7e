/* The resolver, on a getaddrinfo that answers when the test lets it. */
#include <arpa/inet.h>
#include <netdb.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "base/resolver.h"
#include "tests/unit/loop_helpers.h"

static const struct endpoint peer = {"peer.test", 7400};
static struct loop *loop;
static sem_t may_answer;
static const char *_Atomic answer; /* NULL for a failure */
static atomic_uint queries;
static struct resolution found;
static unsigned completed;

struct one_address {
    struct addrinfo info;
    struct sockaddr_in address;
};

int getaddrinfo(const char *name, const char *service, const struct addrinfo *req,
                struct addrinfo **pai)
{
    (void)service;
    if ((req->ai_flags & AI_NUMERICHOST) == 0) {
        queries++;
        sem_wait(&may_answer);
        name = answer;
    }
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (name == NULL || inet_pton(AF_INET, name, &address.sin_addr) != 1)
        return EAI_AGAIN;
    struct one_address *one = xmalloc(sizeof(*one));
    *one = (struct one_address){{.ai_addr = (void *)&one->address, .ai_addrlen = sizeof(address)},
                                address};
    *pai = &one->info;
    return 0;
}

void freeaddrinfo(struct addrinfo *ai)
{
    free(ai);
}

static void on_found(void *context, const struct resolution *resolution)
{
    (void)context;
    found = *resolution;
    completed++;
}

static void start(void)
{
    sem_init(&may_answer, 0, 0);
    loop = test_loop();
}

static const char *outcome(void)
{
    static char text[NET_TEXT_SIZE];
    run_until(loop, completed > 0);
    completed = 0;
    return found.count > 0 ? address_format(found.addresses, text) : found.error.text;
}

static const char *look_up(uint64_t timeout_ms)
{
    lookup_start(loop, &peer, timeout_ms, on_found, NULL);
    return outcome();
}

static void let_answer(const char *address)
{
    answer = address;
    sem_post(&may_answer);
    resolver_await(&peer);
}

START_TEST(a_late_answer_serves_the_next_caller)
{
    start();
    for (unsigned i = 0; i < 300; i++)
        lookup_cancel(lookup_start(loop, &peer, 1, on_found, NULL));
    const char *problem = look_up(1);
    assert_contains(problem, "the name server does not answer");
    let_answer("192.0.2.1");
    ck_assert_uint_eq(queries, 1);
    ck_assert_str_eq(look_up(UINT32_MAX), "192.0.2.1:7400");
    let_answer(NULL);
    ck_assert_str_eq(look_up(UINT32_MAX), "192.0.2.1:7400");
    let_answer("192.0.2.2");
    ck_assert_str_eq(look_up(UINT32_MAX), "192.0.2.2:7400");
    loop_free(loop);
}
END_TEST

START_TEST(a_prompt_answer_comes_before_the_known_address)
{
    start();
    resolver_import("bad name 192.0.2.9\nPEER.test nonsense 192.0.2.1\n");
    lookup_start(loop, &peer, UINT32_MAX, on_found, NULL);
    let_answer("192.0.2.2");
    ck_assert_str_eq(outcome(), "192.0.2.2:7400");

    struct buffer lines = {0};
    resolver_export(&lines);
    put_u8(&lines, 0);
    assert_contains((char *)lines.data, "PEER.test 192.0.2.2\n");
    buffer_free(&lines);
    loop_free(loop);
}
END_TEST

START_TEST(a_name_that_never_resolved_gives_the_cause)
{
    start();
    sem_post(&may_answer);
    const char *problem = look_up(UINT32_MAX);
    assert_contains(problem, gai_strerror(EAI_AGAIN));
    ck_assert_int_eq(found.count, -EHOSTUNREACH);
    loop_free(loop);
}
END_TEST

UNIT_MAIN("resolver", a_late_answer_serves_the_next_caller,
          a_prompt_answer_comes_before_the_known_address,
          a_name_that_never_resolved_gives_the_cause)

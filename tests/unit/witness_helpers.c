#include "tests/unit/witness_helpers.h"

#define RACERS 3
#define RACES 10

static void on_reply(void *context, const struct witness_reply *reply)
{
    struct asker *asker = context;
    ck_assert_uint_eq(reply->serial, asker->serial);
    ck_assert_ptr_null(witness_client_problem(asker->client));
    asker->reply = *reply;
    asker->waiting = false;
}

static void on_failure(void *context, int code, const struct error *error)
{
    struct asker *asker = context;
    ck_assert_str_eq(witness_client_problem(asker->client), error->text);
    if (asker->waiting)
        asker->code = code;
    asker->waiting = false;
}

void asker_open(struct asker *asker, struct loop *loop, struct keyring *keyring,
                const char *address)
{
    *asker = (struct asker){.loop = loop};
    struct witness_client_config config = {loop, keyring, address, asker, on_reply, on_failure};
    struct error error;
    int result = witness_client_new(&config, &asker->client, &error);
    ck_assert_msg(result == 0, "%s", error.text);
}

void asker_send(struct asker *asker, uint8_t directory, const struct ticket *expected,
                uint64_t epoch)
{
    struct witness_request request = {
        .serial = ++asker->serial,
        .directory = {{directory}},
        .swap = expected != NULL,
        .expected = expected != NULL ? *expected : (struct ticket){.generation = 0},
        .members = {{1, epoch}, {{'a'}}, {{'b'}}},
    };
    asker->waiting = true;
    asker->code = 0;
    witness_client_ask(asker->client, &request);
    ck_assert(asker->waiting);
}

int asker_try(struct asker *asker)
{
    asker_send(asker, 1, NULL, 0);
    run_until(asker->loop, !asker->waiting);
    return asker->code;
}

static void await_reply(struct asker *asker, uint8_t directory, const struct ticket *expected,
                        uint64_t epoch)
{
    for (unsigned tries = 0;; tries++) {
        run_until(asker->loop, !asker->waiting);
        if (asker->code == 0)
            return;
        ck_assert_msg(tries < 400, "%s", witness_client_problem(asker->client));
        run_for(asker->loop, 50);
        asker_send(asker, directory, expected, epoch);
    }
}

struct ticket asker_insist(struct asker *asker, uint8_t directory, const struct ticket *expected,
                           uint64_t epoch)
{
    asker_send(asker, directory, expected, epoch);
    await_reply(asker, directory, expected, epoch);
    return asker->reply.ticket;
}

/* All get the same answer: the generation has risen by one, and one of them has won. */
static struct ticket race(struct asker *racers, const struct ticket *from, void (*disturb)(void))
{
    for (unsigned i = 0; i < RACERS; i++)
        asker_send(&racers[i], 1, from, 100 + i);
    if (disturb != NULL) {
        run_for(racers->loop, 0);
        disturb();
    }
    for (unsigned i = 0; i < RACERS; i++) {
        await_reply(&racers[i], 1, from, 100 + i);
        ck_assert(ticket_equal(racers[i].reply.ticket, racers->reply.ticket));
        ck_assert_uint_eq(racers[i].reply.members.rank.epoch, racers->reply.members.rank.epoch);
    }
    ck_assert_uint_eq(racers->reply.ticket.generation, from != NULL ? from->generation + 1 : 0);
    return racers->reply.ticket;
}

void check_witness(struct loop *loop, struct keyring *keyring, const char *address,
                   void (*disturb)(void))
{
    struct asker racers[RACERS], *asker = racers;
    for (unsigned i = 0; i < RACERS; i++)
        asker_open(&racers[i], loop, keyring, address);
    const struct ticket unwritten = race(racers, NULL, NULL), foreign = {{{9}}, 0};
    ck_assert(id_is_set(unwritten.witness) && !id_is_set(asker->reply.members.primary));
    ck_assert(ticket_equal(asker_insist(asker, 1, &foreign, 5), unwritten));

    struct ticket ticket = asker_insist(asker, 1, &unwritten, 7);
    ck_assert(id_equal(ticket.witness, unwritten.witness) && ticket.generation == 1);
    ck_assert(ticket_equal(asker_insist(asker, 1, &unwritten, 8), ticket));
    const struct members *members = &asker->reply.members;
    ck_assert(members->rank.forced == 1 && members->rank.epoch == 7 &&
              members->primary.bytes[0] == 'a' && members->secondary.bytes[0] == 'b');
    ck_assert(ticket_equal(asker_insist(asker, 2, NULL, 0), unwritten));

    for (unsigned i = 0; i < RACES; i++)
        ticket = race(racers, &ticket, i == RACES / 2 ? disturb : NULL);
    ck_assert(id_equal(ticket.witness, unwritten.witness));
    asker_send(asker, 1, NULL, 0); /* freeing must cope with a request under way */
    for (unsigned i = 0; i < RACERS; i++)
        witness_client_free(racers[i].client);
}

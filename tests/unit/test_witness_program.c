/* The real replica-witness, through the real client. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>

#include "tests/unit/witness_helpers.h"

#define ADDRESS "127.0.0.1:7401"

static struct loop *loop;
static struct keyring *keyring;
static struct asker asker;
static pid_t witness;

static pid_t launch(const char *log, const char *state, const char *address)
{
    char program[PATH_MAX];
    const char *folder = getenv("REPLICAFS_BIN");
    snprintf(program, sizeof(program), "%s/replica-witness", folder != NULL ? folder : "build/bin");
    return spawn(log, (const char *[]){program, "--state", unit_path(state), "--listen", address,
                                       "--key", unit_path("witness.key"), NULL});
}

static void start_witness(const char *state)
{
    witness = launch("log", state, ADDRESS);
    run_until(loop, strstr(file_text("log"), "listening on " ADDRESS) != NULL);
}

static void start(void)
{
    enter_private_network();
    loop = test_loop();
    keyring = test_keyring("cluster.key", SERVICE_NODE);
    ck_assert_int_eq(key_derive_witness(unit_path("cluster.key"), unit_path("witness.key"), NULL),
                     0);
    asker_open(&asker, loop, keyring, ADDRESS);
    start_witness("state");
}

static void finish(void)
{
    ck_assert_msg(reap(witness, SIGTERM) == 0, "%s", file_text("log"));
    witness_client_free(asker.client);
    loop_free(loop);
    keyring_free(keyring);
}

static void kill_and_restart(void)
{
    reap(witness, SIGKILL);
    start_witness("state");
}

START_TEST(it_is_a_register_also_when_killed)
{
    start();
    check_witness(loop, keyring, ADDRESS, kill_and_restart);
    struct ticket old = asker_insist(&asker, 1, NULL, 0);
    reap(witness, SIGKILL);
    start_witness("empty");
    struct ticket now = asker_insist(&asker, 1, &old, 1);
    ck_assert(now.generation == 0 && !id_equal(now.witness, old.witness));
    finish();
}
END_TEST

START_TEST(the_client_names_the_trouble_and_gets_over_it)
{
    start();
    ck_assert_int_eq(asker_try(&asker), 0);
    kill(witness, SIGSTOP);
    ck_assert_int_eq(waitpid(witness, NULL, WUNTRACED), witness);
    ck_assert_int_eq(asker_try(&asker), -ETIMEDOUT);
    assert_contains(witness_client_problem(asker.client), "has not answered");
    reap(witness, SIGKILL);
    ck_assert_int_eq(asker_try(&asker), -ECONNREFUSED);
    start_witness("state");
    ck_assert_int_eq(asker_try(&asker), 0);
    finish();
}
END_TEST

START_TEST(sighup_brings_in_a_new_key)
{
    start();
    struct keyring *next = test_keyring("next.key", SERVICE_NODE);
    struct asker newcomer;
    asker_open(&newcomer, loop, next, ADDRESS);
    ck_assert_int_eq(asker_try(&asker), 0);
    ck_assert_int_eq(asker_try(&newcomer), -EKEYREJECTED);
    ck_assert_int_eq(rename(unit_path("next.key"), unit_path("witness.key")), 0);
    kill(witness, SIGHUP);
    run_until(loop, strstr(file_text("log"), "again") != NULL);
    ck_assert(asker_try(&newcomer) == 0 && asker_try(&asker) == 0);
    witness_client_free(newcomer.client);
    finish();
    keyring_free(next);
}
END_TEST

START_TEST(a_bad_start_says_why)
{
    start();
    ck_assert_int_eq(reap(launch("second", "state", "127.0.0.1:7402"), 0), 1);
    assert_contains(file_text("second"), "in use by another process");
    ck_assert_int_eq(reap(launch("second", "other", ADDRESS), 0), 1);
    assert_contains(file_text("second"), "port is already in use");
    ck_assert_int_eq(reap(launch("second", "other", "nonsense"), 0), 2);
    assert_contains(file_text("second"), "has no port");
    unit_write_file(unit_path("other/identity"), "rubbish", 7);
    ck_assert_int_eq(reap(launch("second", "other", "127.0.0.1:7402"), 0), 1);
    assert_contains(file_text("second"), "identity is damaged");
    unit_write_file(unit_path("other/format"), "replica-witness 2", 17);
    ck_assert_int_eq(reap(launch("second", "other", "127.0.0.1:7402"), 0), 1);
    assert_contains(file_text("second"), "newer format");
    finish();
}
END_TEST

UNIT_MAIN("witness_program", it_is_a_register_also_when_killed,
          the_client_names_the_trouble_and_gets_over_it, sighup_brings_in_a_new_key,
          a_bad_start_says_why)

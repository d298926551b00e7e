/* What a fuzz target defines, and what it may use. explore.c runs a target under libFuzzer, and
 * replay.c runs it on given inputs. A target reports a finding by aborting.
 *
 * An input is a script: steps with a separator between, so that a mutation which inserts or deletes
 * bytes spoils one step only. A step is one byte that says what to do, and then its body. */
#pragma once

#include "base/codec.h"

#define SCRIPT_STEPS_MAX 400
#define SCRATCH "/run" /* empty and in memory, after isolate */

/* Defined by each target. */

/* Runs once, before any thread starts. */
void fuzz_prepare(void);
/* Leaves nothing behind that changes the next run. */
void fuzz_run(struct bytes input);
/* Calls seed_add with valid scripts, made by the product's encoders. */
void fuzz_make_seeds(void);

/* Defined by explore.c and replay.c. It empties the script. */
void seed_add(struct buffer *script);

/* input.c */

/* The body is a copy of its exact size, so that the sanitizer sees a read past its end. */
void script_run(struct bytes script, void (*step)(uint8_t action, struct reader *body));
void script_add(struct buffer *script, uint8_t action, struct bytes body);
/* The same, and it frees the body. */
void script_take(struct buffer *script, uint8_t action, struct buffer *body);
#define SCRIPT_ADD(script, action, ...) \
    script_add(script, action,          \
               (struct bytes){(const uint8_t[]){__VA_ARGS__}, sizeof((uint8_t[]){__VA_ARGS__})})

static inline struct bytes get_rest(struct reader *body)
{
    return get_span(body, body->left);
}

/* Drops the product's log lines, unless FUZZ_VERBOSE is set. */
void silence_log(void);

/* isolation.c */

/* Gives the process a network of its own with only loopback, and its own SCRATCH. */
void isolate(void);
/* Runs one round of the loop, without sleeping. */
struct loop;
void loop_turn(struct loop *loop);

/* The only way between the guest's network card and the world. It holds back what the guest sends
 * until that is safe to be seen. It runs on the loop's thread; call it from any other. */
#pragma once

#include "cmd/replica-ft/ft.h"

/* Past this, packets are dropped. */
#define GATE_HELD_BYTES_MAX (16 * MIB)

enum gate_mode {
    GATE_DROP, /* both ways */
    GATE_HOLD, /* what the guest sends waits for gate_release */
    GATE_PASS, /* also what was held */
};

/* Makes a tap device on the bridge, which lasts as long as the descriptor that it returns. */
int tap_open(const char *bridge, struct error *error);

/* Takes over the descriptor. */
struct gate *gate_new(struct ft *ft, int world_fd);
void gate_free(struct gate *gate);

/* Takes over a datagram socket to the card, or none if negative. The gate then drops, and has no
 * permit. */
void gate_connect(struct gate *gate, int card_fd);
void gate_set_mode(struct gate *gate, enum gate_mode mode);
/* In no mode does a packet leave after this time. */
void gate_permit(struct gate *gate, uint64_t until_ms);

/* Whether packets are held that no cut covers. The first such packet wakes the main thread. */
bool gate_is_waiting(struct gate *gate);
/* Notes all that the guest has sent so far. */
void gate_cut(struct gate *gate);
/* Lets out what came before the last cut. */
void gate_release(struct gate *gate);

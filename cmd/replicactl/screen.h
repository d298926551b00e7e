/* The whole terminal, for a command that redraws it. However the program ends or is suspended,
 * short of SIGKILL, the terminal is first put back as it was. */
#pragma once

#include "base/util.h"

enum screen_key {
    KEY_NONE, /* the time is up, or the screen must be drawn again */
    KEY_QUIT,
    KEY_UP,
    KEY_DOWN,
    KEY_PAGE_UP,
    KEY_PAGE_DOWN,
};

struct screen_size {
    unsigned rows, columns;
};

/* Whether the standard output is a terminal that can be redrawn. */
bool screen_available(void);
void screen_open(void);
struct screen_size screen_size(void);
enum screen_key screen_wait(int timeout_ms);

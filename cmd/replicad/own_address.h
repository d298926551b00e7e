/* The address at which a node can be found, to show to people. Any thread; it blocks briefly. */
#pragma once

#include "repl/settings.h"

/* `listen` as it is, unless that is a wildcard. Then it is one of the machine's own addresses: the
 * one in the subnet of `peer`, which may be empty, or else the first. */
void own_address(const char *listen, const char *peer, char text[ADDRESS_TEXT_SIZE]);

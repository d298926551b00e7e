/* HOST:PORT of a replica-witness, or the URL of an etcd. Apart from the client, so that a program
 * which only checks settings does not load libcurl. Any thread. */
#pragma once

#include "base/error.h"
#include "base/util.h"

#define WITNESS_PORT 7401

bool witness_address_is_url(const char *address);
/* Checks the syntax only. */
int witness_address_check(const char *address, struct error *error);

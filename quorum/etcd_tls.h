/* What the etcd client needs to know of certificates beyond what libcurl tells it. Any thread. */
#pragma once

#include <curl/curl.h>

#include "quorum/etcd_address.h"

/* A number that changes when the file of the option ca, cert or key does. */
uint64_t etcd_tls_stamp(const struct etcd_address *address);

/* etcd's gateway calls its own member as a client, with the server's certificate. Whether `message`
 * says that this call failed, and the certificate, which `transfer` has just been shown under
 * CURLOPT_CERTINFO, is not one for clients. */
bool etcd_tls_gateway_is_barred(CURL *transfer, const char *message);

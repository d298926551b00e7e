/* One request to the kernel by netlink, and its replies. Any thread; it blocks briefly. */
#pragma once

#include <libmnl/libmnl.h>

#define NETLINK_REQUEST_SIZE 256

struct netlink_request {
    _Alignas(struct nlmsghdr) char bytes[NETLINK_REQUEST_SIZE];
};

struct nlmsghdr *netlink_start(struct netlink_request *request, uint16_t type, uint16_t flags);
/* The request must be a dump or ask for an acknowledgement. */
int netlink_talk(int bus, const struct nlmsghdr *request, mnl_cb_t visit, void *context);

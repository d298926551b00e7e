#include "quorum/netlink.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"

struct nlmsghdr *netlink_start(struct netlink_request *request, uint16_t type, uint16_t flags)
{
    memset(request, 0, sizeof(*request));
    struct nlmsghdr *header = mnl_nlmsg_put_header(request->bytes);
    header->nlmsg_type = type;
    header->nlmsg_flags = NLM_F_REQUEST | flags;
    header->nlmsg_seq = 1;
    return header;
}

int netlink_talk(int bus, const struct nlmsghdr *request, mnl_cb_t visit, void *context)
{
    struct mnl_socket *netlink = mnl_socket_open2(bus, SOCK_CLOEXEC);
    if (netlink == NULL)
        return -errno;
    _Alignas(struct nlmsghdr) char reply[32 * KIB];
    int status =
        mnl_socket_sendto(netlink, request, request->nlmsg_len) < 0 ? MNL_CB_ERROR : MNL_CB_OK;
    while (status == MNL_CB_OK) {
        ssize_t size = TEMP_FAILURE_RETRY(mnl_socket_recvfrom(netlink, reply, sizeof(reply)));
        status = size < 0 ? MNL_CB_ERROR
                          : mnl_cb_run(reply, size, request->nlmsg_seq, 0, visit, context);
    }
    int result = status == MNL_CB_ERROR ? -errno : 0;
    mnl_socket_close(netlink);
    return result;
}

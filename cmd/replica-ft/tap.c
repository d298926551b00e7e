#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cmd/replica-ft/gate.h"

/* A bridge takes the lowest address and MTU of its ports, and this port must change neither. */
static int join(int control, const char *name, const char *bridge)
{
    struct ifreq tap = {.ifr_hwaddr.sa_family = ARPHRD_ETHER}, master = {0};
    text_copy(tap.ifr_name, IFNAMSIZ, name);
    text_copy(master.ifr_name, IFNAMSIZ, bridge);
    randombytes_buf(tap.ifr_hwaddr.sa_data, ETH_ALEN);
    tap.ifr_hwaddr.sa_data[0] = (char)0xfe;
    if (ioctl(control, SIOCSIFHWADDR, &tap) != 0 || ioctl(control, SIOCGIFMTU, &master) != 0)
        return -errno;
    tap.ifr_mtu = master.ifr_mtu;
    master.ifr_ifindex = (int)if_nametoindex(name);
    if (ioctl(control, SIOCSIFMTU, &tap) != 0 || ioctl(control, SIOCBRADDIF, &master) != 0 ||
        ioctl(control, SIOCGIFFLAGS, &tap) != 0)
        return -errno;
    tap.ifr_flags |= IFF_UP;
    return ioctl(control, SIOCSIFFLAGS, &tap) == 0 ? 0 : -errno;
}

int tap_open(const char *bridge, struct error *error)
{
    if (strlen(bridge) >= IFNAMSIZ || if_nametoindex(bridge) == 0)
        return error_set(error, -ENODEV, "there is no bridge '%s'", bridge);
    struct ifreq request = {.ifr_name = "ft%d", .ifr_flags = IFF_TAP | IFF_NO_PI};
    int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return error_system(error, -errno, "cannot open /dev/net/tun");
    int control = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    int result = control >= 0 && ioctl(fd, TUNSETIFF, &request) == 0
                     ? join(control, request.ifr_name, bridge)
                     : -errno;
    if (control >= 0)
        close(control);
    if (result == 0)
        return fd;
    close(fd);
    if (result == -EOPNOTSUPP)
        return error_set(error, result, "'%s' is not a bridge", bridge);
    return error_system(error, result, "cannot add a tap device to %s", bridge);
}

#include "quorum/cluster_ip.h"

#include <linux/capability.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "quorum/neighbour.h"
#include "quorum/self_connections.h"

#define RENEW_INTERVAL_MS 500
/* Broadcasts get lost, and a client may ignore one that comes right after an ARP reply. */
#define ANNOUNCEMENT_REPEATS 6

/* Where an address goes, and what is there now. */
struct ip_placement {
    struct interface_address address;
    bool with_route;
    struct interface_address leftover; /* its index is zero if there is none */
};

struct cluster_ip {
    struct loop *loop;
    struct cluster_ip_spec spec;
    struct list link; /* in `raised` */
    struct timer timer;
    struct error problem;
    _Atomic bool defence_due;

    /* Netlink can wait for a kernel lock, so renewals run off the loop. */
    struct job renewal;
    bool renewing;
    struct error outcome;
    pthread_mutex_t mutex; /* of the rest: no renewal may follow the removal */
    struct interface_address address;
    uint32_t carrier_changes;
    unsigned announcements_due;
    bool has_carrier, dropped;
};

static pthread_mutex_t raised_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct list raised = {&raised, &raised};

static bool same_ip(const struct cidr *left, const struct cidr *right)
{
    return bytes_compare(address_bytes(&left->address), address_bytes(&right->address)) == 0;
}

static bool is_host_address(const struct cidr *cidr)
{
    const union address *address = &cidr->address;
    if (address_is_wildcard(address))
        return false;
    if (address->any.sa_family == AF_INET6)
        return !IN6_IS_ADDR_MULTICAST(&address->v6.sin6_addr);
    uint32_t ip = ntohl(address->v4.sin_addr.s_addr);
    uint32_t host_mask = cidr->prefix < 31 ? UINT32_MAX >> cidr->prefix : 0;
    return !IN_MULTICAST(ip) && ip != INADDR_BROADCAST &&
           (host_mask == 0 || ((ip & host_mask) != 0 && (ip & host_mask) != host_mask));
}

int cluster_ip_parse(const char *text, struct cluster_ip_spec *spec, struct error *error)
{
    char cidr[NET_TEXT_SIZE];
    size_t length = strcspn(text, "@");
    const char *interface = text + length + (text[length] == '@');
    text_copy(cidr, MIN(sizeof(cidr), length + 1), text);
    int result = cidr_parse(cidr, &spec->cidr, error);
    if (result < 0)
        return result;
    if (strchr(cidr, '/') == NULL || spec->cidr.prefix == 0)
        return error_set(error, -EINVAL, "'%s' needs the prefix of its subnet, as in 192.0.2.10/24",
                         text);
    if (!is_host_address(&spec->cidr))
        return error_set(error, -EINVAL, "'%s' names a network or a group, not one host", text);
    if (text[length] == '@' && (interface[0] == '\0' || strlen(interface) >= IF_NAMESIZE ||
                                strpbrk(interface, "/ \t\n") != NULL))
        return error_set(error, -EINVAL, "'%s' is not the name of an interface", interface);
    text_copy(spec->interface, sizeof(spec->interface), interface);
    return 0;
}

/* Ours are told from the machine's own, leased ones included, by their short lifetime. */
static int survey(const struct cluster_ip_spec *spec, struct ip_placement *placement,
                  struct error *error)
{
    *placement = (struct ip_placement){
        .address = {.cidr = spec->cidr, .lifetime_s = CLUSTER_IP_LIFETIME_S}, .with_route = true};
    struct buffer list = {0};
    int result = interface_addresses(spec->cidr.address.any.sa_family, &list);
    if (result < 0)
        error_system(error, result, "cannot list this machine's addresses");
    unsigned named = spec->interface[0] != '\0' ? if_nametoindex(spec->interface) : 0, longest = 0;
    for (size_t i = 0; result == 0 && i < list.size / sizeof(struct interface_address); i++) {
        const struct interface_address *other = (struct interface_address *)list.data + i;
        bool lasting = other->lifetime_s > CLUSTER_IP_LIFETIME_S;
        if (same_ip(&other->cidr, &spec->cidr)) {
            placement->leftover = *other;
            if (lasting)
                result = error_set(error, -EADDRINUSE,
                                   "it is one of this machine's own addresses; pick a free one");
        } else if (lasting && cidr_contains(&other->cidr, &spec->cidr.address) &&
                   other->cidr.prefix >= longest && (named == 0 || named == other->index)) {
            longest = other->cidr.prefix;
            placement->address.index = other->index;
            /* A second route would make this address the source of our own connections. */
            placement->with_route = false;
        }
    }
    buffer_free(&list);
    if (spec->interface[0] != '\0')
        placement->address.index = named;
    return result;
}

static int place(const struct cluster_ip_spec *spec, struct ip_placement *placement,
                 struct error *error)
{
    int result = survey(spec, placement, error);
    if (result < 0 || placement->address.index != 0)
        return result;
    if (spec->interface[0] != '\0')
        return error_set(error, -ENODEV, "this machine has no interface %s", spec->interface);
    placement->address.index = placement->leftover.index;
    if (placement->address.index == 0 &&
        interface_towards(&spec->cidr.address, &placement->address.index) < 0)
        return error_set(error, -ENETUNREACH,
                         "no interface of this machine is in its subnet; check the address, or "
                         "name one as in ADDRESS/PREFIX@eth0");
    return 0;
}

static int check_privileges(struct error *error)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct data[_LINUX_CAPABILITY_U32S_3] = {{0}};
    const uint32_t needed = CAP_TO_MASK(CAP_NET_ADMIN) | CAP_TO_MASK(CAP_NET_RAW);
    if (syscall(SYS_capget, &header, data) == 0 && (data[0].effective & needed) != needed)
        return error_set(error, -EPERM, "that needs root, or CAP_NET_ADMIN and CAP_NET_RAW");
    return 0;
}

static int explain(const struct cluster_ip_spec *spec, int result, struct error *error)
{
    char text[NET_TEXT_SIZE];
    if (result == 0)
        return 0;
    return error_wrap(error, result, "cannot use the cluster IP %s",
                      cidr_format(&spec->cidr, text));
}

int cluster_ip_check(const struct cluster_ip_spec *spec, struct error *error)
{
    struct ip_placement placement;
    int result = place(spec, &placement, error);
    return explain(spec, result < 0 ? result : check_privileges(error), error);
}

int cluster_ip_check_link(const struct cluster_ip_spec *spec, struct error *error)
{
    struct ip_placement placement;
    struct interface_link link;
    int result = place(spec, &placement, error);
    if (result == 0)
        result = check_privileges(error);
    if (result < 0)
        return explain(spec, result, error);
    result = interface_link(placement.address.index, &link);
    if (result < 0)
        return error_system(error, result, "cannot look at the cluster IP's link");
    if (!link.up || !link.carrier)
        return error_set(error, -ENETDOWN, "%s, the cluster IP's link, %s", link.name,
                         link.up ? "has no carrier" : "is down");
    return 0;
}

/* Call it with `raised_mutex`. */
static bool is_raised(const struct cluster_ip_spec *spec)
{
    list_each (link, &raised)
        if (same_ip(&container_of(link, struct cluster_ip, link)->spec.cidr, &spec->cidr))
            return true;
    return false;
}

bool cluster_ip_same_address(const char *left, const char *right)
{
    struct cluster_ip_spec specs[2];
    return cluster_ip_parse(left, &specs[0], NULL) == 0 &&
           cluster_ip_parse(right, &specs[1], NULL) == 0 && same_ip(&specs[0].cidr, &specs[1].cidr);
}

int cluster_ip_probe(const struct cluster_ip_spec *spec, struct error *error)
{
    struct ip_placement placement;
    uint8_t mac[MAC_SIZE];
    char host[NET_TEXT_SIZE];
    if (place(spec, &placement, NULL) != 0 || !neighbour_find(&placement.address, mac))
        return 0;
    return error_set(error, -EADDRINUSE,
                     "another machine (%02x:%02x:%02x:%02x:%02x:%02x) has the cluster IP %s",
                     mac[0], mac[1], mac[2], mac[3], mac[4], mac[5],
                     address_format_host(&spec->cidr.address, host));
}

int cluster_ip_check_unused(const struct cluster_ip_spec *spec, struct error *error)
{
    struct ip_placement placement;
    pthread_mutex_lock(&raised_mutex);
    bool in_use = is_raised(spec);
    pthread_mutex_unlock(&raised_mutex);
    if (in_use)
        return explain(spec, error_set(error, -EADDRINUSE, "another directory has it"), error);
    if (survey(spec, &placement, error) == -EADDRINUSE)
        return explain(spec, -EADDRINUSE, error);
    return cluster_ip_probe(spec, error);
}

int cluster_ip_clear(const struct cluster_ip_spec *spec, struct error *error)
{
    struct ip_placement placement;
    pthread_mutex_lock(&raised_mutex);
    int result = is_raised(spec) ? -EADDRINUSE : survey(spec, &placement, error);
    if (result == 0 && placement.leftover.index != 0) {
        result = interface_remove(&placement.leftover);
        if (result < 0)
            error_system(error, result, "cannot remove it");
    }
    int stranded = result == 0 ? self_connections_abort(&spec->cidr.address) : 0;
    pthread_mutex_unlock(&raised_mutex);
    if (stranded != 0)
        log_warn("cannot end this node's own connections to the cluster IP, so they will stall: %s",
                 strerrordesc_np(-stranded));
    return explain(spec, result == -EADDRINUSE ? 0 : result, error);
}

/* Looks for the interface each time, since it may have been made anew. */
static int put_up(struct cluster_ip *ip, struct error *error)
{
    struct ip_placement placement;
    int result = place(&ip->spec, &placement, error);
    if (result < 0)
        return result;
    const struct interface_address *leftover = &placement.leftover;
    if (leftover->index != 0 && (leftover->index != placement.address.index ||
                                 leftover->cidr.prefix != ip->spec.cidr.prefix))
        interface_remove(leftover);
    result = interface_add(&placement.address, placement.with_route);
    if (result < 0)
        return error_system(error, result, "cannot add it");
    /* While the address or its link was away, clients may have learnt of another owner. */
    struct interface_link link;
    interface_link(placement.address.index, &link);
    if (leftover->index != placement.address.index || link.carrier_changes != ip->carrier_changes)
        ip->announcements_due = ANNOUNCEMENT_REPEATS;
    ip->carrier_changes = link.carrier_changes;
    ip->has_carrier = link.carrier;
    ip->address = placement.address;
    return 0;
}

static void renew_work(struct job *job)
{
    struct cluster_ip *ip = container_of(job, struct cluster_ip, renewal);
    ip->outcome.text[0] = '\0';
    pthread_mutex_lock(&ip->mutex);
    if (atomic_exchange(&ip->defence_due, false))
        ip->announcements_due = MAX(ip->announcements_due, 1U);
    int result = ip->dropped ? 0 : put_up(ip, &ip->outcome);
    if (!ip->dropped && result == 0 && ip->has_carrier && ip->announcements_due > 0) {
        result = interface_announce(&ip->address);
        if (result < 0)
            error_system(&ip->outcome, result, "cannot announce it");
        else
            ip->announcements_due--;
    }
    pthread_mutex_unlock(&ip->mutex);
    explain(&ip->spec, result, &ip->outcome);
}

static void destroy(struct cluster_ip *ip)
{
    pthread_mutex_destroy(&ip->mutex);
    free(ip);
}

static void renew_done(struct job *job)
{
    struct cluster_ip *ip = container_of(job, struct cluster_ip, renewal);
    ip->renewing = false;
    if (ip->dropped) {
        destroy(ip);
        return;
    }
    if (ip->outcome.text[0] != '\0' && strcmp(ip->outcome.text, ip->problem.text) != 0)
        log_warn("%s", ip->outcome.text);
    ip->problem = ip->outcome;
    loop_timer_start(ip->loop, &ip->timer, RENEW_INTERVAL_MS);
}

static void on_timer(struct timer *timer)
{
    struct cluster_ip *ip = container_of(timer, struct cluster_ip, timer);
    ip->renewing = true;
    loop_host(ip->loop)->run(loop_host(ip->loop), &ip->renewal);
}

int cluster_ip_raise(struct loop *loop, const struct cluster_ip_spec *spec, struct cluster_ip **ip,
                     struct error *error)
{
    struct cluster_ip *self = xmalloc(sizeof(*self));
    *self = (struct cluster_ip){
        .loop = loop,
        .spec = *spec,
        .timer.fire = on_timer,
        .renewal = {.work = renew_work, .done = renew_done},
    };
    pthread_mutex_init(&self->mutex, NULL);
    pthread_mutex_lock(&raised_mutex);
    int result = is_raised(spec) ? error_set(error, -EADDRINUSE, "another directory has it")
                                 : check_privileges(error);
    if (result == 0)
        result = put_up(self, error);
    if (result == 0)
        list_append(&raised, &self->link);
    pthread_mutex_unlock(&raised_mutex);
    if (result < 0) {
        destroy(self);
        return explain(spec, result, error);
    }
    /* A failure shows when it is repeated. */
    self->announcements_due = ANNOUNCEMENT_REPEATS;
    pthread_mutex_lock(&self->mutex);
    interface_announce(&self->address);
    pthread_mutex_unlock(&self->mutex);
    loop_timer_start(loop, &self->timer, RENEW_INTERVAL_MS);
    *ip = self;
    return 0;
}

void cluster_ip_defend(struct cluster_ip *ip)
{
    ip->defence_due = true;
}

const char *cluster_ip_problem(const struct cluster_ip *ip)
{
    return ip->problem.text[0] != '\0' ? ip->problem.text : NULL;
}

void cluster_ip_drop(struct cluster_ip *ip)
{
    if (ip == NULL)
        return;
    loop_timer_stop(ip->loop, &ip->timer);
    pthread_mutex_lock(&ip->mutex);
    ip->dropped = true;
    pthread_mutex_unlock(&ip->mutex);
    pthread_mutex_lock(&raised_mutex);
    list_remove(&ip->link);
    pthread_mutex_unlock(&raised_mutex);

    struct error error;
    if (cluster_ip_clear(&ip->spec, &error) < 0)
        log_warn("%s; it will lapse by itself", error.text);
    if (!ip->renewing)
        destroy(ip);
}

#include "base/resolver.h"

#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "base/log.h"
#include "base/workers.h"

#define QUERIES_MAX 128
/* How long a query may take before the known addresses are used. A listener waits longer, since it
 * keeps its address for good, while a connection that fails is dialled again. */
#define DIAL_GRACE_MS 100
#define LISTEN_GRACE_MS 1000
#define PREFETCH_KNOWN_MS 60000
#define PREFETCH_UNKNOWN_MS 2000

struct host_name {
    struct list link;
    char text[NET_HOST_SIZE];
    union address addresses[NET_ADDRESSES_MAX]; /* of the last query that worked; port zero */
    int count;
    const char *failure; /* of the last query; constant text, or NULL */
    bool querying;
    bool slow;         /* the last query took longer than DIAL_GRACE_MS */
    uint64_t asked_ms; /* when the last query began; zero for never */
    struct list lookups;
    unsigned blocked; /* threads in endpoint_resolve */
};

struct lookup {
    struct loop *loop;
    struct endpoint endpoint;
    void (*done)(void *context, const struct resolution *resolution);
    void *context;
    struct host_name *name; /* NULL if the host is numeric */
    struct list link;
    struct timer timer;
    struct task answered;
};

static struct {
    pthread_mutex_t mutex; /* for all here, and for every host_name */
    pthread_cond_t answered;
    struct list names; /* the one used last is last */
    unsigned name_count, query_count;
    void (*changed)(void);
    bool change_due, reporting;
} resolver = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER,
              .names = {&resolver.names, &resolver.names}};

static uint64_t monotonic_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000 + 1;
}

/* Returns how many addresses it found, or zero with `failure` set. */
static int ask_system(const char *host, int flags, union address addresses[NET_ADDRESSES_MAX],
                      const char **failure)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = flags}, *list;
    int status = getaddrinfo(host, NULL, &hints, &list);
    *failure = status != 0 ? gai_strerror(status) : NULL;
    if (status != 0)
        return 0;
    int count = 0;
    for (struct addrinfo *at = list; at != NULL && count < NET_ADDRESSES_MAX; at = at->ai_next) {
        union address *address = &addresses[count++];
        memset(address, 0, sizeof(*address));
        memcpy(address, at->ai_addr, MIN(at->ai_addrlen, sizeof(*address)));
        address_unmap(address);
    }
    freeaddrinfo(list);
    return count;
}

static int parse_numeric(const char *host, uint16_t port,
                         union address addresses[NET_ADDRESSES_MAX])
{
    const char *failure;
    int count = ask_system(host, AI_NUMERICHOST, addresses, &failure);
    for (int i = 0; i < count; i++)
        address_set_port(&addresses[i], port);
    return count;
}

static bool is_numeric(const struct endpoint *endpoint)
{
    union address addresses[NET_ADDRESSES_MAX];
    return parse_numeric(endpoint->host, 0, addresses) > 0;
}

/* The table. These are called with the mutex. */

/* The oldest go first. Those in use stay. */
static void shrink_to(unsigned name_count)
{
    list_each (link, &resolver.names) {
        struct host_name *name = container_of(link, struct host_name, link);
        if (resolver.name_count <= name_count)
            return;
        if (!name->querying && name->blocked == 0 && list_empty(&name->lookups)) {
            list_remove(link);
            resolver.name_count--;
            free(name);
        }
    }
}

static struct host_name *find_or_add(const char *host)
{
    for (struct list *link = resolver.names.prev; link != &resolver.names; link = link->prev) {
        struct host_name *name = container_of(link, struct host_name, link);
        if (strcasecmp(name->text, host) == 0) {
            list_remove(link);
            list_append(&resolver.names, link);
            return name;
        }
    }
    shrink_to(RESOLVER_NAMES_MAX - 1);
    struct host_name *name = xzalloc(sizeof(*name));
    text_copy(name->text, sizeof(name->text), host);
    list_init(&name->lookups);
    list_append(&resolver.names, &name->link);
    resolver.name_count++;
    return name;
}

/* In any order, since name servers rotate them. */
static bool has_addresses(const struct host_name *name, const union address *addresses, int count)
{
    int matched = 0;
    for (int i = 0; i < count; i++) {
        bool found = false;
        for (int j = 0; j < name->count; j++)
            found |= bytes_compare(address_bytes(&addresses[i]),
                                   address_bytes(&name->addresses[j])) == 0;
        matched += found;
    }
    return count == name->count && matched == count;
}

static int copy_known(const struct host_name *name, uint16_t port,
                      union address addresses[NET_ADDRESSES_MAX], struct error *error)
{
    if (name->count == 0 && name->querying)
        return error_set(error, -ETIMEDOUT, "cannot resolve '%s': the name server does not answer",
                         name->text);
    if (name->count == 0)
        return error_set(error, -EHOSTUNREACH, "cannot resolve '%s': %s", name->text,
                         name->failure);
    for (int i = 0; i < name->count; i++) {
        addresses[i] = name->addresses[i];
        address_set_port(&addresses[i], port);
    }
    return name->count;
}

/* Queries */

/* Called with the mutex. `news` gets a line for the log, if there is something to say. */
static void take_answer(struct host_name *name, const union address *addresses, int count,
                        const char *failure, struct error *news)
{
    char text[NET_TEXT_SIZE];
    bool changed = count > 0 && !has_addresses(name, addresses, count);
    if (changed && name->count > 0)
        error_set(news, 0, "'%s' now resolves to %s%s", name->text,
                  address_format_host(addresses, text), count > 1 ? " and others" : "");
    else if (count == 0 && name->count > 0 && name->failure == NULL)
        error_set(news, 0, "cannot resolve '%s': %s; using its last known address, %s", name->text,
                  failure, address_format_host(name->addresses, text));
    if (count > 0) {
        memcpy(name->addresses, addresses, (size_t)count * sizeof(*addresses));
        name->count = count;
    }
    name->failure = failure;
    name->querying = false;
    name->slow = monotonic_ms() - name->asked_ms > DIAL_GRACE_MS;
    resolver.query_count--;
    resolver.change_due |= changed;

    list_each (link, &name->lookups) {
        struct lookup *lookup = container_of(link, struct lookup, link);
        loop_post(lookup->loop, &lookup->answered);
    }
    pthread_cond_broadcast(&resolver.answered);
}

/* One thread reports for all, so an observer that hangs holds one thread only. */
static void report_changes(void)
{
    pthread_mutex_lock(&resolver.mutex);
    while (resolver.change_due && !resolver.reporting && resolver.changed != NULL) {
        resolver.change_due = false;
        resolver.reporting = true;
        pthread_mutex_unlock(&resolver.mutex);
        resolver.changed();
        pthread_mutex_lock(&resolver.mutex);
        resolver.reporting = false;
    }
    pthread_mutex_unlock(&resolver.mutex);
}

static void *query(void *argument)
{
    struct host_name *name = argument;
    union address addresses[NET_ADDRESSES_MAX];
    const char *failure;
    struct error news = {0};
    int count = ask_system(name->text, 0, addresses, &failure);
    pthread_mutex_lock(&resolver.mutex);
    take_answer(name, addresses, count, failure, &news);
    pthread_mutex_unlock(&resolver.mutex);
    if (news.text[0] != '\0')
        log_warn("%s", news.text);
    report_changes();
    return NULL;
}

/* Called with the mutex. */
static void start_query(struct host_name *name)
{
    if (name->querying)
        return;
    pthread_t thread;
    name->asked_ms = monotonic_ms();
    if (resolver.query_count == QUERIES_MAX || thread_start(&thread, query, name) != 0) {
        name->failure = "too many lookups are under way";
        return;
    }
    pthread_detach(thread);
    name->querying = true;
    resolver.query_count++;
}

/* Called with the mutex, for a name with known addresses. */
static uint64_t grace_left_ms(const struct host_name *name, uint64_t grace_ms)
{
    uint64_t waited_ms = monotonic_ms() - name->asked_ms;
    return name->querying ? grace_ms - MIN(waited_ms, grace_ms) : 0;
}

/* Callers */

int endpoint_resolve(const struct endpoint *endpoint, bool numeric_only,
                     union address addresses[NET_ADDRESSES_MAX], struct error *error)
{
    int count = parse_numeric(endpoint->host, endpoint->port, addresses);
    if (count > 0)
        return count;
    if (numeric_only)
        return error_set(error, -EAGAIN, "'%s' is not a numeric address", endpoint->host);

    pthread_mutex_lock(&resolver.mutex);
    struct host_name *name = find_or_add(endpoint->host);
    start_query(name);
    name->blocked++;
    uint64_t until_ms = name->asked_ms + LISTEN_GRACE_MS;
    struct timespec until = {(time_t)(until_ms / 1000), (long)(until_ms % 1000 * 1000000)};
    while (name->querying && name->count == 0)
        pthread_cond_wait(&resolver.answered, &resolver.mutex);
    while (name->querying && monotonic_ms() < until_ms)
        pthread_cond_clockwait(&resolver.answered, &resolver.mutex, CLOCK_MONOTONIC, &until);
    name->blocked--;
    count = copy_known(name, endpoint->port, addresses, error);
    pthread_mutex_unlock(&resolver.mutex);
    return count;
}

bool resolver_await(const struct endpoint *endpoint)
{
    if (is_numeric(endpoint))
        return false;
    pthread_mutex_lock(&resolver.mutex);
    struct host_name *name = find_or_add(endpoint->host);
    name->blocked++;
    while (name->querying)
        pthread_cond_wait(&resolver.answered, &resolver.mutex);
    name->blocked--;
    bool answered = name->failure == NULL;
    pthread_mutex_unlock(&resolver.mutex);
    return answered;
}

void lookup_cancel(struct lookup *lookup)
{
    if (lookup == NULL)
        return;
    pthread_mutex_lock(&resolver.mutex);
    list_remove(&lookup->link);
    pthread_mutex_unlock(&resolver.mutex);
    loop_undefer(lookup->loop, &lookup->answered);
    loop_timer_stop(lookup->loop, &lookup->timer);
    free(lookup);
}

static void finish(struct lookup *lookup)
{
    struct resolution found = {0};
    const struct endpoint *endpoint = &lookup->endpoint;
    if (lookup->name == NULL) {
        found.count = endpoint_resolve(endpoint, true, found.addresses, &found.error);
    } else {
        pthread_mutex_lock(&resolver.mutex);
        found.count = copy_known(lookup->name, endpoint->port, found.addresses, &found.error);
        pthread_mutex_unlock(&resolver.mutex);
    }
    void (*done)(void *, const struct resolution *) = lookup->done;
    void *context = lookup->context;
    lookup_cancel(lookup);
    done(context, &found);
}

static void on_timer(struct timer *timer)
{
    finish(container_of(timer, struct lookup, timer));
}

static void on_answered(struct task *task)
{
    finish(container_of(task, struct lookup, answered));
}

struct lookup *lookup_start(struct loop *loop, const struct endpoint *endpoint, uint64_t timeout_ms,
                            void (*done)(void *context, const struct resolution *resolution),
                            void *context)
{
    struct lookup *lookup = xmalloc(sizeof(*lookup));
    *lookup = (struct lookup){
        loop, *endpoint, done, context, .timer.fire = on_timer, .answered.run = on_answered};
    list_init(&lookup->link);
    uint64_t wait_ms = 0;
    if (!is_numeric(endpoint)) {
        pthread_mutex_lock(&resolver.mutex);
        struct host_name *name = lookup->name = find_or_add(endpoint->host);
        list_append(&name->lookups, &lookup->link);
        start_query(name);
        if (name->count == 0)
            wait_ms = name->querying ? timeout_ms : 0;
        else if (!name->slow)
            wait_ms = MIN(grace_left_ms(name, DIAL_GRACE_MS), timeout_ms / 2);
        pthread_mutex_unlock(&resolver.mutex);
    }
    if (wait_ms > 0)
        loop_timer_start(loop, &lookup->timer, wait_ms);
    else
        loop_post(loop, &lookup->answered);
    return lookup;
}

void resolver_prefetch(const struct endpoint *endpoint)
{
    if (is_numeric(endpoint))
        return;
    pthread_mutex_lock(&resolver.mutex);
    struct host_name *name = find_or_add(endpoint->host);
    uint64_t interval_ms = name->count > 0 ? PREFETCH_KNOWN_MS : PREFETCH_UNKNOWN_MS;
    if (name->asked_ms == 0 || monotonic_ms() >= name->asked_ms + interval_ms)
        start_query(name);
    pthread_mutex_unlock(&resolver.mutex);
}

void resolver_prefetch_text(const char *text)
{
    struct endpoint endpoint;
    if (endpoint_parse(text, 1, &endpoint, NULL) == 0)
        resolver_prefetch(&endpoint);
}

/* Across a restart */

void resolver_export(struct buffer *lines)
{
    pthread_mutex_lock(&resolver.mutex);
    list_each (link, &resolver.names) {
        const struct host_name *name = container_of(link, struct host_name, link);
        if (name->count == 0)
            continue;
        put_raw(lines, name->text, strlen(name->text));
        for (int i = 0; i < name->count; i++) {
            char text[NET_TEXT_SIZE];
            address_format_host(&name->addresses[i], text);
            put_u8(lines, ' ');
            put_raw(lines, text, strlen(text));
        }
        put_u8(lines, '\n');
    }
    pthread_mutex_unlock(&resolver.mutex);
}

static void import_line(char *line)
{
    struct endpoint endpoint;
    if (endpoint_parse(strsep(&line, " "), 1, &endpoint, NULL) != 0 || is_numeric(&endpoint) ||
        strchr(endpoint.host, ':') != NULL)
        return;
    union address addresses[NET_ADDRESSES_MAX], parsed[NET_ADDRESSES_MAX];
    int count = 0;
    while (line != NULL && count < NET_ADDRESSES_MAX)
        if (parse_numeric(strsep(&line, " "), 0, parsed) > 0)
            addresses[count++] = parsed[0];
    pthread_mutex_lock(&resolver.mutex);
    struct host_name *name = find_or_add(endpoint.host);
    if (name->count == 0) {
        memcpy(name->addresses, addresses, (size_t)count * sizeof(*addresses));
        name->count = count;
    }
    pthread_mutex_unlock(&resolver.mutex);
}

void resolver_import(const char *lines)
{
    char *copy = xstrdup(lines);
    for (char *rest = copy; rest != NULL;)
        import_line(strsep(&rest, "\n"));
    free(copy);
}

void resolver_forget(void)
{
    pthread_mutex_lock(&resolver.mutex);
    shrink_to(0);
    pthread_mutex_unlock(&resolver.mutex);
}

void resolver_observe(void (*changed)(void))
{
    resolver.changed = changed;
}

#include "repl/load/traffic.h"

#include <arpa/inet.h>
#include <stdlib.h>

#include "base/units.h"
#include "fs/posix.h"
#include "fs/sharing.h"
#include "repl/load/limit.h"

/* Names can also change by records that are no request's. */
#define KNOWN_FOR_US 1000000
/* How much of a limit that was not used can be made up for. It covers late timers. */
#define BURST_NS (NS_PER_SECOND / 20)
/* What a request weighs in the report, apart from its data. */
#define OPERATION_BYTES (4 * KIB)
/* A VM is greedy for so long after it has asked for more than so much of the pipeline. */
#define GREEDY_BYTES (SHARE_MIN_BYTES / 2)
#define GREEDY_US 1000000
/* A crowded pipeline lets one of its changes in this often, so that it never stands still. */
#define TRICKLE_US 20000

struct vm {
    struct account account;
    uint64_t serial; /* zero until the rest is set up */
    struct limit limit;
    uint64_t ops_due_ns, bytes_due_ns;  /* when its operations so far are paid for */
    struct list over_limit, over_share; /* held requests, oldest first; they pass both in turn */
    struct list waiting;                /* a link, while it may have any */
    uint64_t pipeline_bytes;
    uint64_t greedy_until_us, released_us;
};

static struct vm *vm_of(struct account *account)
{
    return container_of(account, struct vm, account);
}

static struct fs_request *first_of(const struct list *queue)
{
    return container_of(queue->next, struct fs_request, link);
}

static uint64_t now_us_of(const struct traffic *traffic)
{
    return traffic->host->now_us(traffic->host);
}

static bool is_operation(const struct fs_request *request)
{
    return request->op == FS_READ || fs_op_changes(request->op);
}

static uint64_t data_bytes(const struct fs_request *request)
{
    return request->op == FS_READ    ? request->out_size
           : request->op == FS_WRITE ? request->data.size
                                     : 0;
}

/* Whose request it is */

static void forget_files(struct traffic *traffic)
{
    for (struct known_file *known = traffic->known; known < traffic->known + KNOWN_FILES; known++) {
        if (known->vm != NULL)
            account_release(&traffic->vms, known->vm);
        *known = (struct known_file){0};
    }
}

static void read_limit(struct vm *vm, struct view *view)
{
    struct limit limit = limit_get(view, (const char *)vm->account.key);
    if (limit.iops != vm->limit.iops || limit.rate_bytes != vm->limit.rate_bytes)
        vm->ops_due_ns = vm->bytes_due_ns = 0;
    vm->limit = limit;
}

static struct account *look_up_vm(struct traffic *traffic, struct view *view, file_id file)
{
    char name[FS_NAME_MAX + 1] = SNAPSHOT_FOLDER_NAME;
    if (!file_is_in_snapshot(file) && posix_top_name(view, file, name) != 0)
        return NULL;
    struct account *account =
        accounts_get(&traffic->vms, (struct bytes){(const uint8_t *)name, strlen(name)});
    if (account == NULL)
        return NULL;
    struct vm *vm = vm_of(account);
    if (vm->serial == 0) {
        vm->serial = ++traffic->last_serial;
        list_init(&vm->over_limit);
        list_init(&vm->over_share);
        list_init(&vm->waiting);
        read_limit(vm, view);
    }
    account_hold(account);
    return account;
}

static struct account *find_vm(struct traffic *traffic, struct view *view,
                               const struct fs_request *request)
{
    if (request->submitted_us >= traffic->known_until_us) {
        forget_files(traffic);
        traffic->known_until_us = request->submitted_us + KNOWN_FOR_US;
    }
    file_id file = request->dir != 0 ? request->dir : request->file;
    struct known_file *known = &traffic->known[file % KNOWN_FILES];
    if (known->file != file) {
        if (known->vm != NULL)
            account_release(&traffic->vms, known->vm);
        *known = (struct known_file){file, look_up_vm(traffic, view, file)};
    }
    return known->vm;
}

void traffic_read_limits(struct traffic *traffic, struct view *view)
{
    for (struct account *account = NULL; (account = accounts_next(&traffic->vms, account)) != NULL;)
        read_limit(vm_of(account), view);
}

/* Holding back */

static uint64_t price_ns(uint64_t amount, uint64_t per_second)
{
    return per_second != 0 ? amount * NS_PER_SECOND / per_second : 0;
}

static void pay(uint64_t *due_ns, uint64_t price, uint64_t now_ns)
{
    *due_ns = MAX(*due_ns, now_ns - MIN(now_ns, BURST_NS)) + price;
}

static uint64_t limit_due_us(const struct vm *vm)
{
    return MAX(vm->ops_due_ns, vm->bytes_due_ns) / 1000;
}

/* An operation is paid for afterwards, so that one of any size passes any limit. */
static bool pass_limit(struct vm *vm, const struct fs_request *request, uint64_t now_us)
{
    if (now_us < limit_due_us(vm))
        return false;
    pay(&vm->ops_due_ns, price_ns(1, vm->limit.iops), now_us * 1000);
    pay(&vm->bytes_due_ns, price_ns(data_bytes(request), vm->limit.rate_bytes), now_us * 1000);
    return true;
}

static bool is_trickling(const struct traffic *traffic, const struct vm *vm, uint64_t now_us)
{
    return traffic->crowded && share_has_company(&traffic->share, now_us) &&
           now_us < vm->greedy_until_us && now_us < vm->released_us + TRICKLE_US;
}

static bool pass_share(struct traffic *traffic, struct vm *vm, struct fs_request *request,
                       uint64_t now_us)
{
    uint64_t bytes = data_bytes(request) + SHARE_CHANGE_BYTES;
    bool fits = vm->pipeline_bytes + bytes <= share_bytes(&traffic->share, now_us);
    if (vm->pipeline_bytes + bytes > GREEDY_BYTES)
        vm->greedy_until_us = now_us + GREEDY_US;
    if ((!fits && vm->pipeline_bytes > 0) || is_trickling(traffic, vm, now_us))
        return false;
    vm->pipeline_bytes += bytes;
    vm->released_us = now_us;
    request->passage.pipeline_bytes = bytes;
    return true;
}

static bool hold(struct traffic *traffic, struct vm *vm, struct list *queue,
                 struct fs_request *request)
{
    list_append(queue, &request->link);
    if (list_empty(&vm->waiting)) {
        account_hold(&vm->account);
        list_append(&traffic->waiting, &vm->waiting);
    }
    return true;
}

bool traffic_enter(struct traffic *traffic, struct view *view, struct fs_request *request)
{
    struct passage *passage = &request->passage;
    uint64_t now_us = request->submitted_us;
    /* These are the daemon's own. */
    if ((request->file == 0 && request->dir == 0) || request->step != NULL)
        return false;
    if (request->op == FS_SETATTR && (request->flags & FS_UNHELD))
        return false;
    *passage = (struct passage){.vm = find_vm(traffic, view, request),
                                .client = accounts_get(&traffic->clients, request->client),
                                .released_us = now_us};
    if (passage->client != NULL)
        account_hold(passage->client);
    if (passage->vm == NULL)
        return false;
    account_hold(passage->vm);
    if (!is_operation(request))
        return false;

    struct vm *vm = vm_of(passage->vm);
    bool changes = fs_op_changes(request->op);
    if (changes)
        share_note_change(&traffic->share, vm->serial, now_us);
    if (!list_empty(&vm->over_limit) || !pass_limit(vm, request, now_us))
        return hold(traffic, vm, &vm->over_limit, request);
    if (changes && (!list_empty(&vm->over_share) || !pass_share(traffic, vm, request, now_us)))
        return hold(traffic, vm, &vm->over_share, request);
    return false;
}

static void move_first(struct list *from, struct list *to, uint64_t now_us)
{
    first_of(from)->passage.released_us = now_us;
    list_append(to, list_shift(from));
}

static void stop_waiting(struct traffic *traffic, struct vm *vm)
{
    list_remove(&vm->waiting);
    account_release(&traffic->vms, &vm->account);
}

void traffic_release(struct traffic *traffic, bool crowded, struct list *queries,
                     struct list *changes)
{
    uint64_t now_us = traffic_holds(traffic) ? now_us_of(traffic) : 0;
    traffic->crowded = crowded;
    traffic->due_us = UINT64_MAX;
    list_each (link, &traffic->waiting) {
        struct vm *vm = container_of(link, struct vm, waiting);
        while (!list_empty(&vm->over_limit) && pass_limit(vm, first_of(&vm->over_limit), now_us))
            move_first(&vm->over_limit,
                       fs_op_changes(first_of(&vm->over_limit)->op) ? &vm->over_share : queries,
                       now_us);
        while (!list_empty(&vm->over_share) &&
               pass_share(traffic, vm, first_of(&vm->over_share), now_us))
            move_first(&vm->over_share, changes, now_us);

        if (!list_empty(&vm->over_limit))
            traffic->due_us = MIN(traffic->due_us, limit_due_us(vm));
        if (!list_empty(&vm->over_share) && is_trickling(traffic, vm, now_us))
            traffic->due_us = MIN(traffic->due_us, vm->released_us + TRICKLE_US);
        if (list_empty(&vm->over_limit) && list_empty(&vm->over_share))
            stop_waiting(traffic, vm);
    }
}

void traffic_release_all(struct traffic *traffic, struct list *requests)
{
    list_each (link, &traffic->waiting) {
        struct vm *vm = container_of(link, struct vm, waiting);
        list_splice(requests, &vm->over_share);
        list_splice(requests, &vm->over_limit);
        stop_waiting(traffic, vm);
    }
}

uint64_t traffic_oldest_us(const struct traffic *traffic)
{
    uint64_t oldest_us = UINT64_MAX;
    list_each (link, &traffic->waiting) {
        const struct vm *vm = container_of(link, struct vm, waiting);
        const struct list *queue = list_empty(&vm->over_share) ? &vm->over_limit : &vm->over_share;
        if (!list_empty(queue))
            oldest_us = MIN(oldest_us, first_of(queue)->submitted_us);
    }
    return oldest_us;
}

uint32_t traffic_delay_ms(const struct traffic *traffic)
{
    if (!traffic_holds(traffic))
        return UINT32_MAX;
    uint64_t left_us = traffic->due_us - MIN(traffic->due_us, now_us_of(traffic));
    return (uint32_t)MIN(left_us / 1000 + 1, UINT32_MAX);
}

/* Counting */

static struct usage_sums usage_of(const struct fs_request *request, uint64_t now_us)
{
    if (!is_operation(request))
        return (struct usage_sums){.queries = 1};
    bool reads = request->op == FS_READ, moved = request->result == 0 && !request->replayed;
    return (struct usage_sums){.reads = reads,
                               .changes = !reads,
                               .read_bytes = moved && reads ? request->done_size : 0,
                               .written_bytes = moved && !reads ? data_bytes(request) : 0,
                               .total_us = now_us - request->submitted_us,
                               .held_us = request->passage.released_us - request->submitted_us,
                               .longest_us = now_us - request->submitted_us};
}

static void settle(struct traffic *traffic, struct vm *vm, const struct fs_request *request,
                   const struct usage_sums *usage, uint64_t now_us)
{
    const struct passage *passage = &request->passage;
    ASSERT(vm->pipeline_bytes >= passage->pipeline_bytes);
    vm->pipeline_bytes -= passage->pipeline_bytes;
    if (usage->written_bytes > 0)
        share_note_write(&traffic->share, passage->pipeline_bytes, now_us - passage->released_us,
                         !list_empty(&vm->over_share), now_us);
    /* A read that met the end of the file has paid too much. */
    if (request->op == FS_READ && request->result == 0)
        vm->bytes_due_ns -= MIN(vm->bytes_due_ns, price_ns(request->out_size - request->done_size,
                                                           vm->limit.rate_bytes));
}

static void ended(struct fs_observer *observer, struct fs_request *request)
{
    struct traffic *traffic = container_of(observer, struct traffic, observer);
    struct passage *passage = &request->passage;
    if (passage->vm == NULL && passage->client == NULL)
        return;
    uint64_t now_us = now_us_of(traffic);
    struct usage_sums usage = usage_of(request, now_us);
    if (passage->vm != NULL) {
        settle(traffic, vm_of(passage->vm), request, &usage, now_us);
        account_add(passage->vm, now_us, &usage);
        account_release(&traffic->vms, passage->vm);
    }
    if (passage->client != NULL) {
        account_add(passage->client, now_us, &usage);
        account_release(&traffic->clients, passage->client);
    }
    *passage = (struct passage){0};
    if (request->op == FS_RENAME || request->op == FS_LINK)
        traffic->known_until_us = 0;
}

static uint64_t weight_of(const struct load_row *row)
{
    const struct usage_sums *sums = &row->sums;
    return sums->read_bytes + sums->written_bytes +
           (sums->reads + sums->changes + sums->queries) * OPERATION_BYTES;
}

static int compare_rows(const void *left_row, const void *right_row)
{
    const struct load_row *left = left_row, *right = right_row;
    uint64_t left_weight = weight_of(left), right_weight = weight_of(right);
    if (left_weight != right_weight)
        return left_weight > right_weight ? -1 : 1;
    return strcmp(left->name, right->name);
}

static size_t fill_rows(const struct traffic *traffic, const struct accounts *accounts,
                        struct load_row *rows, uint64_t now_us)
{
    size_t count = 0;
    for (struct account *account = NULL; (account = accounts_next(accounts, account)) != NULL;) {
        struct load_row *row = &rows[count];
        *row = (struct load_row){"local", .sums = account_sums(account, now_us)};
        if (accounts == &traffic->vms) {
            text_copy(row->name, sizeof(row->name), (const char *)account->key);
            row->limit = vm_of(account)->limit;
        } else if (account->key_size > 0) {
            inet_ntop(account->key_size == 4 ? AF_INET : AF_INET6, account->key, row->name,
                      sizeof(row->name));
        }
        count += weight_of(row) > 0;
    }
    qsort(rows, count, sizeof(*rows), compare_rows);
    return count;
}

struct load_report traffic_report(const struct traffic *traffic, struct buffer *memory)
{
    uint64_t now_us = now_us_of(traffic);
    size_t room = traffic->vms.count + traffic->clients.count + 1;
    struct load_row *rows = (struct load_row *)buffer_extend(memory, room * sizeof(*rows));
    uint64_t since_us = MAX(account_sums_since_us(now_us), traffic->started_us);
    struct load_report report = {.span_us = MAX(now_us - since_us, 1), .vms = rows};
    report.vm_count = fill_rows(traffic, &traffic->vms, rows, now_us);
    report.clients = rows + report.vm_count;
    report.client_count = fill_rows(traffic, &traffic->clients, rows + report.vm_count, now_us);
    return report;
}

void traffic_reset(struct traffic *traffic)
{
    accounts_clear(&traffic->vms);
    accounts_clear(&traffic->clients);
    memset(traffic->known, 0, sizeof(traffic->known));
    list_init(&traffic->waiting);
    traffic->share = (struct share){0};
}

void traffic_start(struct traffic *traffic)
{
    ASSERT(!traffic_holds(traffic));
    traffic_reset(traffic);
    traffic->started_us = now_us_of(traffic);
}

void traffic_init(struct traffic *traffic, struct host *host, struct list *observers)
{
    *traffic = (struct traffic){.host = host, .observer.ended = ended};
    accounts_init(&traffic->vms, sizeof(struct vm));
    accounts_init(&traffic->clients, sizeof(struct account));
    list_init(&traffic->waiting);
    list_append(observers, &traffic->observer.link);
}

#include "repl/load/load.h"

#include "resync/integrity/report.h"

static json_t *whole_or_null(uint64_t value)
{
    return value != 0 ? json_integer((json_int_t)value) : json_null();
}

json_t *limit_json(json_t *object, struct limit limit)
{
    json_object_set_new(object, "iops", whole_or_null(limit.iops));
    json_object_set_new(object, "rate_bytes", whole_or_null(limit.rate_bytes));
    return object;
}

/* Rounded up, so that what was used at all is not shown as idle. */
static json_t *per_second(uint64_t sum, uint64_t span_us)
{
    return json_integer((json_int_t)(((unsigned __int128)sum * 1000000 + span_us - 1) / span_us));
}

static json_t *row_json(const char *key, const struct load_row *row, uint64_t span_us)
{
    const struct usage_sums *sums = &row->sums;
    uint64_t operations = sums->reads + sums->changes;
    const struct {
        const char *key;
        json_t *value;
    } members[] = {
        {key, report_words(row->name)},
        {"ops_per_second", per_second(operations, span_us)},
        {"reads_per_second", per_second(sums->reads, span_us)},
        {"changes_per_second", per_second(sums->changes, span_us)},
        {"queries_per_second", per_second(sums->queries, span_us)},
        {"bytes_per_second", per_second(sums->read_bytes + sums->written_bytes, span_us)},
        {"read_bytes_per_second", per_second(sums->read_bytes, span_us)},
        {"written_bytes_per_second", per_second(sums->written_bytes, span_us)},
        {"latency_us", operations > 0 ? json_integer(sums->total_us / operations) : json_null()},
        {"held_us", operations > 0 ? json_integer(sums->held_us / operations) : json_null()},
        {"longest_us", operations > 0 ? json_integer(sums->longest_us) : json_null()},
    };
    json_t *object = json_object();
    for (size_t i = 0; i < ARRAY_SIZE(members); i++)
        json_object_set_new(object, members[i].key, members[i].value);
    return object;
}

json_t *load_json(const struct load_report *report)
{
    json_t *vms = json_array(), *clients = json_array();
    for (const struct load_row *row = report->vms; row < report->vms + report->vm_count; row++) {
        json_t *vm = row_json("path", row, report->span_us);
        bool limited = row->limit.iops != 0 || row->limit.rate_bytes != 0;
        json_object_set_new(vm, "limit",
                            limited ? limit_json(json_object(), row->limit) : json_null());
        json_array_append_new(vms, vm);
    }
    for (size_t i = 0; i < report->client_count; i++)
        json_array_append_new(clients, row_json("address", &report->clients[i], report->span_us));
    return json_pack("{sI so so}", "span_ms", (json_int_t)(report->span_us / 1000), "vms", vms,
                     "clients", clients);
}

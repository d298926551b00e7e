#include "fs/posix/sharing/catalog.h"

#define SHARING_FORMAT 1
#define SLOTS_SKIPPED 8191

bool sharing_head_get(struct pass *pass, struct sharing_head *head)
{
    struct row_key key;
    struct bytes value;
    *head = (struct sharing_head){0};
    if (!pass_get(pass, key_of(&key, TABLE_SHARING, SHARING_HEAD), &value))
        return false;
    struct reader reader = reader_of(value);
    if (get_u64(&reader) > SHARING_FORMAT)
        return pass_check(pass, -EPROTONOSUPPORT);
    head->next_number = get_u64(&reader);
    head->count = get_u64(&reader);
    head->scratch = get_u64(&reader);
    head->changed_ns = (int64_t)get_u64(&reader);
    head->workshop = get_u64(&reader);
    head->first_movable = get_u64(&reader);
    return pass_read_all(pass, &reader);
}

void sharing_head_put(struct pass *pass, const struct sharing_head *head)
{
    struct row_key key;
    const uint64_t numbers[] = {SHARING_FORMAT,     head->next_number,          head->count,
                                head->scratch,      (uint64_t)head->changed_ns, head->workshop,
                                head->first_movable};
    pass_put_numbers(pass, key_of(&key, TABLE_SHARING, SHARING_HEAD), numbers, ARRAY_SIZE(numbers));
}

void sharing_head_begin(struct pass *pass, struct sharing_head *head)
{
    if (sharing_head_get(pass, head))
        return;
    head->next_number = 1;
    pass_check(pass, counter_get(pass->view, COUNTER_FILE_ID, &head->first_movable));
    sharing_head_put(pass, head);
}

static bool decode(struct pass *pass, struct row row, struct catalog_entry *entry)
{
    struct reader reader = reader_of(row.value);
    reader.failed = row.key.size != KEY_PREFIX_SIZE;
    entry->number = reader.failed ? 0 : ~key_file(row.key);
    entry->next_id = get_u64(&reader);
    get_snapshot_summary(&reader, &entry->summary);
    struct trail *trail = &entry->trail;
    for (trail->count = 0; !reader.failed && reader.left > 0 && trail->count < TRAIL_MAX;
         trail->count++) {
        trail->steps[trail->count].file = get_u64(&reader);
        trail->steps[trail->count].cookie = get_u64(&reader);
    }
    reader.failed |= trail->count == 0 || entry->number == 0;
    return pass_read_all(pass, &reader);
}

bool catalog_before(struct pass *pass, uint64_t number, struct catalog_entry *entry)
{
    struct row_key key;
    struct row row;
    return number > 1 && pass_seek(pass, key_of(&key, TABLE_SNAPSHOT, ~(number - 1)), 1, &row) &&
           decode(pass, row, entry);
}

bool catalog_by_number(struct pass *pass, uint64_t number, struct catalog_entry *entry)
{
    struct row_key key;
    struct row row = {.key = key_of(&key, TABLE_SNAPSHOT, ~number)};
    return number != 0 && pass_get(pass, row.key, &row.value) && decode(pass, row, entry);
}

bool catalog_by_name(struct pass *pass, const char *name, struct catalog_entry *entry)
{
    struct row_key key;
    uint64_t number = pass_get_number(pass, key_of_name(&key, TABLE_SNAPSHOT_NAME, 0, name));
    return catalog_by_number(pass, number, entry);
}

bool catalog_by_slot(struct pass *pass, uint64_t slot, struct catalog_entry *entry)
{
    struct row_key key;
    return catalog_by_number(pass, pass_get_number(pass, key_of(&key, TABLE_SNAPSHOT_SLOT, slot)),
                             entry);
}

/* The folder of snapshots comes and goes, and NFS clients trust a missing name until the root
 * changes. */
static void count(struct pass *pass, struct sharing_head *head, int change)
{
    int64_t now_ns = pass->plan->context->now_ns;
    struct inode root;
    bool was_shown = head->count > 0;
    head->count += change;
    head->changed_ns = MAX(now_ns, head->changed_ns + 1);
    if (was_shown != (head->count > 0) && pass_check(pass, inode_get(pass->view, FS_ROOT, &root))) {
        inode_changed(&root, now_ns);
        inode_put(pass->plan->change, &root);
    }
}

void catalog_add(struct pass *pass, struct catalog_entry *entry)
{
    struct sharing_head head;
    struct row_key key;
    const char *name = entry->summary.name;
    sharing_head_begin(pass, &head);
    struct catalog_entry old;
    if (name[0] == '\0' && catalog_by_number(pass, head.scratch, &old))
        catalog_remove(pass, &old);
    /* Clients may have handles of snapshots that a forced promotion has left behind. */
    uint64_t least = pass->plan->context->first_free_id;
    if (head.next_number < least)
        head.next_number = least + (head.next_number + SLOTS_SKIPPED) % SLOT_COUNT;
    while (pass_get_number(pass,
                           key_of(&key, TABLE_SNAPSHOT_SLOT, head.next_number % SLOT_COUNT)) != 0)
        head.next_number++;
    entry->number = head.next_number++;
    entry->summary.time_ns = pass->plan->context->now_ns;
    pass_check(pass, counter_get(pass->plan->before, COUNTER_FILE_ID, &entry->next_id));
    if (entry->next_id >> OWN_ID_BITS != 0)
        pass_check(pass, -EOVERFLOW);

    struct buffer value = {0};
    put_u64(&value, entry->next_id);
    put_snapshot_summary(&value, &entry->summary);
    for (size_t i = 0; i < entry->trail.count; i++) {
        put_u64(&value, entry->trail.steps[i].file);
        put_u64(&value, entry->trail.steps[i].cookie);
    }
    pass_put(pass, key_of(&key, TABLE_SNAPSHOT, ~entry->number), buffer_bytes(&value));
    buffer_free(&value);
    if (name[0] != '\0') {
        pass_put_numbers(pass, key_of_name(&key, TABLE_SNAPSHOT_NAME, 0, name), &entry->number, 1);
        pass_put_numbers(pass, key_of(&key, TABLE_SNAPSHOT_SLOT, entry->number % SLOT_COUNT),
                         &entry->number, 1);
        count(pass, &head, 1);
    } else {
        head.scratch = entry->number;
    }
    sharing_head_put(pass, &head);
}

void catalog_remove(struct pass *pass, const struct catalog_entry *entry)
{
    struct sharing_head head;
    struct row_key key;
    sharing_head_get(pass, &head);
    pass_delete(pass, key_of(&key, TABLE_SNAPSHOT, ~entry->number));
    pass_put_numbers(pass, key_of(&key, TABLE_EXPIRING, entry->number), NULL, 0);
    if (entry->summary.name[0] != '\0') {
        pass_delete(pass, key_of_name(&key, TABLE_SNAPSHOT_NAME, 0, entry->summary.name));
        pass_delete(pass, key_of(&key, TABLE_SNAPSHOT_SLOT, entry->number % SLOT_COUNT));
        count(pass, &head, -1);
    } else {
        head.scratch = 0;
    }
    sharing_head_put(pass, &head);
}

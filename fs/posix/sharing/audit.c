#include "fs/posix/sharing/audit.h"

#include "fs/posix/sharing/keep.h"
#include "fs/posix/sharing/layer.h"

struct sharing_audit {
    struct pass pass;
    const struct posix_checker *checker;
    struct sharing_head head;
    uint64_t named;
    file_id last_layer;
};

static void expect(struct sharing_audit *audit, bool holds, file_id file, const char *text)
{
    if (!holds || audit->pass.failure == -EIO)
        audit->checker->problem(audit->checker->context, file,
                                holds ? "a row of a snapshot or a clone is malformed" : text);
    audit->pass.failure = 0;
}

static bool has_holder(struct pass *pass, struct holder wanted)
{
    struct holder found = wanted;
    return holder_seek(pass, &found) && found.kind == wanted.kind && found.who == wanted.who &&
           found.which == wanted.which && found.end == wanted.end && found.first == wanted.first;
}

static bool has_row(struct pass *pass, enum namespace_table table, uint64_t number)
{
    struct row_key key;
    return pass_get(pass, key_of(&key, table, number), &(struct bytes){0});
}

static bool has_holders(struct pass *pass, file_id layer)
{
    return holder_seek(pass, &(struct holder){.layer = layer});
}

bool layer_is_known(struct view *view, file_id layer)
{
    struct pass pass = {.view = view};
    return has_holders(&pass, layer) || has_row(&pass, TABLE_UNTIDY, layer);
}

static void audit_inode(struct sharing_audit *audit, struct row row)
{
    struct inode inode;
    file_id file = key_file(row.key);
    if (inode_decode(row.value, file, &inode) == 0 && S_ISREG(inode.attr.mode) &&
        (inode.layer != 0 || has_holders(&audit->pass, file)))
        expect(audit,
               has_holder(&audit->pass,
                          (struct holder){inode_layer(&inode), HOLDER_FILE, .who = file}),
               file, "it does not hold the blocks that it shares");
}

static void audit_snapshot(struct sharing_audit *audit, struct row row)
{
    struct pass *pass = &audit->pass;
    struct catalog_entry entry, named, slotted;
    uint64_t number = ~key_file(row.key);
    bool found = catalog_by_number(pass, number, &entry),
         has_name = found && entry.summary.name[0] != '\0';
    audit->named += has_name;
    expect(audit,
           found && number < audit->head.next_number &&
               (has_name
                    ? catalog_by_name(pass, entry.summary.name, &named) && named.number == number &&
                          catalog_by_slot(pass, number % SLOT_COUNT, &slotted) &&
                          slotted.number == number
                    : audit->head.scratch == number),
           0, "the list of snapshots contradicts itself");
}

static void audit_kept(struct sharing_audit *audit, struct row row)
{
    struct pass *pass = &audit->pass;
    struct bytes key, indexed;
    struct inode inode;
    uint64_t number;
    if (!kept_key_split(row.key, &key, &number)) {
        expect(audit, false, 0, "a row that a snapshot keeps is malformed");
        return;
    }
    file_id file = key_file(key);
    expect(audit,
           keep_next(pass, number, key, &indexed) && bytes_compare(key, indexed) == 0 &&
               (has_row(pass, TABLE_SNAPSHOT, ~number) || has_row(pass, TABLE_EXPIRING, number)),
           file, "a row of it is kept for no snapshot");
    if (posix_row_is_inode(key) && kept_inode_get(pass, file, number, &inode) &&
        S_ISREG(inode.attr.mode))
        expect(audit,
               has_holder(pass, (struct holder){inode_layer(&inode), HOLDER_KEPT, .who = file,
                                                .which = number}),
               file, "a snapshot does not hold its blocks");
}

static void audit_index(struct sharing_audit *audit, struct row row)
{
    uint64_t number = key_file(row.key), found = number;
    expect(audit,
           row_has_past(key_tail(row.key)) &&
               kept_find(&audit->pass, key_tail(row.key), &found, &(struct bytes){0}) &&
               found == number,
           0, "a row that a snapshot keeps is missing");
}

static void audit_range(struct sharing_audit *audit, struct row row)
{
    struct pass *pass = &audit->pass;
    struct layer_range range, next;
    file_id layer = key_file(row.key);
    uint64_t end = key_tail(row.key).size == sizeof(end) ? load_be64(key_tail(row.key).data) : 0;
    expect(audit,
           end > 0 && range_find(pass, layer, end - 1, &range) &&
               layer >= audit->head.first_movable && layer_is_known(pass->view, layer) &&
               has_holder(pass, (struct holder){range.parent, HOLDER_RANGE, layer, range.shift,
                                                end + range.shift, range.first + range.shift}) &&
               (!range_find(pass, layer, end, &next) || next.first >= end),
           layer, "a range of shared blocks is not held, or overlaps another");
}

static bool is_real(struct pass *pass, const struct holder *holder)
{
    struct inode inode;
    struct layer_range range, expected;
    if (holder->kind == HOLDER_RANGE) {
        expected = holder_range(holder);
        return range_find(pass, expected.layer, expected.first, &range) &&
               memcmp(&range, &expected, sizeof(range)) == 0;
    }
    return (holder->kind == HOLDER_FILE
                ? inode_get(pass->view, holder->who, &inode) == 0
                : kept_inode_get(pass, holder->who, holder->which, &inode)) &&
           inode_layer(&inode) == holder->layer;
}

static void audit_holders(struct sharing_audit *audit, struct row row)
{
    struct holder holder = {.layer = key_file(row.key)};
    if (holder.layer == audit->last_layer)
        return;
    audit->last_layer = holder.layer;
    for (bool found = holder_seek(&audit->pass, &holder); found;
         found = holder_next(&audit->pass, &holder))
        expect(audit, is_real(&audit->pass, &holder), holder.layer,
               "its blocks are held by something that does not have them");
    expect(audit, true, holder.layer, "");
    audit->checker->file(audit->checker->context, holder.layer);
}

static const struct {
    enum namespace_table table;
    void (*audit)(struct sharing_audit *audit, struct row row);
} tables[] = {
    {TABLE_INODE, audit_inode}, {TABLE_SNAPSHOT, audit_snapshot},
    {TABLE_KEPT, audit_kept},   {TABLE_KEPT_INDEX, audit_index},
    {TABLE_RANGE, audit_range}, {TABLE_HOLDER, audit_holders},
};

int sharing_audit(struct view *view, const struct posix_checker *checker)
{
    struct sharing_audit audit = {.pass = {.view = view}, .checker = checker};
    sharing_head_get(&audit.pass, &audit.head);
    if (audit.pass.failure != 0)
        return audit.pass.failure;
    for (size_t i = 0; i < ARRAY_SIZE(tables); i++) {
        struct scan scan = scan_from(view, (struct bytes){&(uint8_t){tables[i].table}, 1}, 1);
        while (scan_next(&scan))
            if (scan.row.key.size >= KEY_PREFIX_SIZE)
                tables[i].audit(&audit, scan.row);
        if (scan.result != 0)
            return scan.result;
    }
    expect(&audit, audit.named == audit.head.count, 0, "the count of snapshots is wrong");
    return 0;
}

file_id sharing_workshop(struct view *view)
{
    struct sharing_head head;
    sharing_head_get(&(struct pass){.view = view}, &head);
    return head.workshop;
}

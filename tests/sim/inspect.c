#include <stdio.h>

#include "fs/posix.h"
#include "fs/snapshot.h"
#include "tests/sim/sim.h"

static void inspect_space(struct sim_node *node, struct store *store)
{
    struct pool_audit audit;
    if (store_audit(store, &audit) != 0)
        story_fail("the rows of %s cannot be read", node->name);
    if (audit.leaked + audit.used_twice + audit.counted_free > 0 || audit.wrong_promises)
        story_fail(
            "the pool of %s has %llu places leaked, %llu used twice and %llu counted as free%s",
            node->name, (unsigned long long)audit.leaked, (unsigned long long)audit.used_twice,
            (unsigned long long)audit.counted_free,
            audit.wrong_promises ? ", and wrong promises" : "");
}

/* Opens what the node's storage would hold after a power cut now. */
static bool inspect(struct sim_node *node, struct inspection *inspection)
{
    struct box *box = &node->sim->scratch;
    box_assign(box, &node->box);
    machine_crash(&box->machine, CRASH_POWER);
    machine_restart(&box->machine);

    struct replica_storage storage = box_storage(box);
    struct error error;
    if (replica_inspect(&box->machine.host.host, &storage, inspection, &error) != 0)
        story_fail("the copy of %s cannot be inspected: %s", node->name, error.text);
    if (inspection->log_damage.text[0] != '\0')
        story_fail("a power cut damages the log of %s: %s", node->name,
                   inspection->log_damage.text);
    inspect_space(node, inspection->store);
    return inspection->view != NULL;
}

void inspect_current(struct sim_node *node, const struct tenure *tenure)
{
    char what[32];
    snprintf(what, sizeof(what), "the disk of %s", node->name);
    struct inspection inspection;
    if (!inspect(node, &inspection) || inspection.partial)
        story_fail("%s has no whole, current copy", what);
    oracle_expect(tenure, inspection.view, what);
    inspection_close(&inspection);
}

void inspect_acknowledged(struct sim_node *node)
{
    if (node->tenure == NULL || node->tenure->succeeded)
        return;
    inspect_current(node, node->tenure);
    const struct replica_status *status = node_status(node);
    struct sim_node *peer = node_peer(node);
    bool on_both = status->state == STATE_IN_SYNC || (status->paired && node->sim->profile.strict);
    if (on_both && peer->has_copy && id_equal(peer->status.copy, status->peer.copy) &&
        !node->sim->oracle.forked) {
        inspect_current(peer, node->tenure);
        story_count(COVER_BOTH_DISKS);
    }
}

void inspect_older_copy(struct sim_node *node)
{
    /* A promotion may be half-way through restoring it, which only the next start finishes. */
    if (!node->has_copy || (node->sim->oracle.forked && node == node->sim->promoted))
        return;
    struct inspection inspection;
    bool whole = inspect(node, &inspection);
    if (!whole && node->was_whole)
        story_fail("%s has no whole copy any more", node->name);
    if (whole && inspection.partial) {
        story(node->name, "holds older copy %zu",
              node->sim->oracle.older_copies.size / sizeof(uint64_t) + 1);
        oracle_expect_past(&node->sim->oracle, inspection.view);
        story_count(COVER_OLDER_COPY);
    }
    inspection_close(&inspection);
}

void inspect_standby(struct sim_node *node)
{
    if (node->replica == NULL || node->hurt || replica_store(node->replica) == NULL)
        return;
    oracle_expect_past(&node->sim->oracle,
                       snapshot_view(replica_store(node->replica), SNAPSHOT_STANDBY));
    story_count(COVER_STANDBY);
}

static void report(void *node, file_id file, const char *text)
{
    story_fail("the check of %s finds, for file %llx: %s", ((struct sim_node *)node)->name,
               (unsigned long long)file, text);
}

static void pass_over(void *node, file_id file)
{
    (void)node, (void)file;
}

static void expect_equal_rows(struct view *left, struct view *right)
{
    static const uint8_t first = TABLE_NAMESPACE;
    struct row rows[2] = {{.key = {&first, 1}}};
    for (;;) {
        struct bytes after = rows[0].key;
        int results[] = {view_next(left, after, 0, &rows[0]), view_next(right, after, 0, &rows[1])};
        if (results[0] == -ENOENT && results[1] == -ENOENT)
            return;
        if (results[0] != 0 || results[1] != 0 || bytes_compare(rows[0].key, rows[1].key) != 0 ||
            bytes_compare(rows[0].value, rows[1].value) != 0)
            story_fail("the copies' rows differ");
    }
}

void inspect_equal(struct sim_node *primary, struct sim_node *secondary)
{
    struct view *views[] = {store_committed(replica_store(primary->replica)),
                            store_committed(replica_store(secondary->replica))};
    oracle_expect(primary->tenure, views[0], "the primary");
    oracle_expect(primary->tenure, views[1], "the secondary");
    expect_equal_rows(views[0], views[1]);
    if (posix_check(views[0], &(struct posix_checker){primary, report, pass_over}) != 0)
        story_fail("the rows of %s cannot be checked", primary->name);
    inspect_space(primary, replica_store(primary->replica));
    inspect_space(secondary, replica_store(secondary->replica));
    inspect_current(primary, primary->tenure);
    inspect_current(secondary, primary->tenure);
}

/* Changing the metadata: nothing is acted on before it is durable. */
#include "repl/internal.h"

bool replica_save(struct replica *replica)
{
    struct meta *meta = &replica->meta;
    if (replica->failed)
        return false;
    if (replica_now_ms(replica) > replica->settings_changed_ms + 2 * meta->promise_ms)
        meta->promise_ms = 0;
    meta->promise_ms = MAX(meta->promise_ms, meta->settings.peer_timeout_ms);

    struct buffer value = {0};
    struct error error;
    meta_encode(&value, meta);
    if (superblock_save(replica->superblock, buffer_bytes(&value), &error) != 0)
        replica_fail(replica, &error);
    buffer_free(&value);
    replica->meta_changed = true;
    replica_attend(replica);
    return !replica->failed;
}

void replica_announce_meta(struct replica *replica)
{
    replica->meta_changed = false;
    replica->config.changed(replica->config.context);
}

bool replica_adopt_settings(struct replica *replica, const struct settings *settings)
{
    bool other_witness = strcmp(settings->witness, replica->meta.settings.witness) != 0;
    struct settings before = replica->meta.settings;
    replica->meta.settings = *settings;
    replica->settings_changed_ms = replica_now_ms(replica);
    if (!replica_save(replica)) {
        /* Either may be found at the next start, so the peer must reckon with a witness if either
         * has one. */
        if (before.witness[0] != '\0' || settings->witness[0] == '\0')
            replica->meta.settings = before;
        return false;
    }
    integrity_set_deep_rate(replica->integrity, settings->deep_verify_rate_bytes);
    if (other_witness)
        role_witness_changed(&replica->role);
    if (session_established(replica))
        session_run_lease(replica);
    /* The next request must reach the new witness. */
    replica_announce_meta(replica);
    return true;
}

bool replica_persist_role(void *context, const struct role_record *next, const char *reason)
{
    struct replica *replica = context;
    struct meta *meta = &replica->meta;
    if (replica->failed)
        return false;
    if (next->primary && rank_compare(next->rank, meta->role.rank) > 0) {
        struct epoch epoch = {next->rank.epoch, .first_osn = replica->pipeline.last + 1};
        if (meta->promoting_osn != 0)
            epoch.first_osn = meta->promoting_osn;
        replica->config.host->random(replica->config.host, &epoch.nonce, sizeof(epoch.nonce));
        history_begin(&meta->history, epoch, meta->role.wrote_alone);
        if (!meta->role.primary)
            replica->inherited_osn = replica->pipeline.last;
        meta->partial = meta->damaged = false;
        meta->promoting_osn = 0;
    }
    meta->role = *next;
    if (!replica_save(replica))
        return false;
    if (reason != NULL)
        replica_event(replica, "%s (epoch %llu)", reason, (unsigned long long)next->rank.epoch);
    return true;
}

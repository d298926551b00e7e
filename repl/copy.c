#include "repl/copy.h"

#include "repl/content.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/tick.h"

static struct local_copy *own(struct replica *replica)
{
    return (struct local_copy *)replica->copy;
}

int copy_read_meta(struct replica *replica, struct error *error)
{
    struct local_copy *copy = own(replica);
    struct buffer value = {0};
    int result = superblock_open(replica->config.storage.home, META_NAME, &meta_format,
                                 &copy->superblock, &value, error);
    if (result != 0) {
        buffer_free(&value);
        return result;
    }
    result = meta_decode(&value, &copy->meta, error);
    if (result != 0)
        superblock_close(copy->superblock);
    copy->settings_changed_ms = replica_now_ms(replica);
    return result;
}

void copy_close_meta(struct replica *replica)
{
    superblock_close(replica->copy->superblock);
}

void copy_fail(struct replica *replica, const struct error *error)
{
    if (replica->copy->failed)
        return;
    own(replica)->failed = true;
    own(replica)->failure = *error;
    replica_event(replica, "this copy has failed: %s", error->text);
    replica_attend(replica);
}

static bool save(struct replica *replica)
{
    struct meta *meta = &own(replica)->meta;
    if (replica->copy->failed)
        return false;
    if (replica_now_ms(replica) > replica->copy->settings_changed_ms + 2 * meta->promise_ms)
        meta->promise_ms = 0;
    meta->promise_ms = MAX(meta->promise_ms, meta->settings.peer_timeout_ms);

    struct buffer value = {0};
    struct error error;
    meta_encode(&value, meta);
    if (superblock_save(replica->copy->superblock, buffer_bytes(&value), &error) != 0)
        copy_fail(replica, &error);
    buffer_free(&value);
    own(replica)->meta_changed = true;
    replica_attend(replica);
    return !replica->copy->failed;
}

void copy_rewrite(struct replica *replica)
{
    save(replica);
}

void copy_announce(struct replica *replica)
{
    own(replica)->meta_changed = false;
    replica->config.changed(replica->config.context);
}

bool copy_adopt_settings(struct replica *replica, const struct settings *settings)
{
    bool other_witness = strcmp(settings->witness, replica->meta->settings.witness) != 0;
    struct settings before = replica->meta->settings;
    own(replica)->meta.settings = *settings;
    own(replica)->settings_changed_ms = replica_now_ms(replica);
    if (!save(replica)) {
        /* Either may be found at the next start, so the peer must reckon with a witness if either
         * has one. */
        if (before.witness[0] != '\0' || settings->witness[0] == '\0')
            own(replica)->meta.settings = before;
        return false;
    }
    integrity_set_deep_rate(replica->integrity, settings->deep_verify_rate_bytes);
    if (other_witness)
        role_witness_changed(&replica->role);
    if (session_established(replica))
        session_run_lease(replica);
    /* The next request must reach the new witness. */
    copy_announce(replica);
    return true;
}

bool copy_persist_role(void *context, const struct role_record *next, const char *reason)
{
    struct replica *replica = context;
    struct meta *meta = &own(replica)->meta;
    if (replica->copy->failed)
        return false;
    if (next->primary && rank_compare(next->rank, meta->role.rank) > 0) {
        struct epoch epoch = {next->rank.epoch, .first_osn = replica->pipeline.last + 1};
        if (meta->promoting_osn != 0)
            epoch.first_osn = meta->promoting_osn;
        replica->config.host->random(replica->config.host, &epoch.nonce, sizeof(epoch.nonce));
        history_begin(&meta->history, epoch, meta->role.wrote_alone);
        if (!meta->role.primary)
            content_inherit(replica, replica->pipeline.last);
        meta->partial = meta->damaged = false;
        meta->promoting_osn = 0;
    }
    meta->role = *next;
    if (!save(replica))
        return false;
    if (reason != NULL)
        replica_event(replica, "%s (epoch %llu)", reason, (unsigned long long)next->rank.epoch);
    return true;
}

/* The peer */

static void forget_peer(struct meta *meta)
{
    meta->peer = (struct replica_peer){0};
    meta->peer_claimed_address[0] = '\0';
}

bool copy_pair(struct replica *replica, const char *address, const struct settings *settings)
{
    struct meta *meta = &own(replica)->meta;
    ASSERT(replica->session->phase == SESSION_DOWN && role_is_alone(&replica->role));
    meta->paired = true;
    forget_peer(meta);
    text_copy(meta->peer.address, sizeof(meta->peer.address), address);
    return copy_adopt_settings(replica, settings);
}

bool copy_unpair(struct replica *replica, bool keeps_identity)
{
    struct meta *meta = &own(replica)->meta;
    ASSERT(replica->session->phase == SESSION_DOWN);
    ASSERT(keeps_identity || !replica->serving->front_ends_up);
    meta->paired = false;
    forget_peer(meta);
    meta->settings.spare[0] = '\0';
    /* The other copy may be serving, so this one must not pass for it with clients or a witness. */
    if (!keeps_identity) {
        meta->directory = host_new_id(replica->config.host);
        meta->settings.cluster_ip[0] = meta->settings.witness[0] = '\0';
    }
    role_witness_changed(&replica->role);
    if (keeps_identity)
        replica_event(replica, "unpaired");
    else if (!meta_is_whole(meta))
        role_step_down(replica_role(replica), false, "unpaired: this copy is not whole");
    else
        role_separate(replica_role(replica));
    struct settings settings = meta->settings;
    return copy_adopt_settings(replica, &settings);
}

void copy_note_caller(struct replica *replica, const struct replica_peer *peer)
{
    struct meta *meta = &own(replica)->meta;
    if (!id_equal(peer->copy, meta->peer.copy) ||
        strcmp(peer->address, meta->peer_claimed_address) == 0)
        return;
    if (meta->peer_claimed_address[0] != '\0' ||
        replica_now_ms(replica) > replica->session->peer_seen_ms + meta->settings.peer_timeout_ms)
        text_copy(meta->peer.address, sizeof(meta->peer.address), peer->address);
    text_copy(meta->peer_claimed_address, sizeof(meta->peer_claimed_address), peer->address);
    save(replica);
}

void copy_note_peer(struct replica *replica, const struct replica_peer *peer, bool dialed)
{
    struct meta *meta = &own(replica)->meta;
    bool new_copy = !id_equal(peer->copy, meta->peer.copy);
    if (!new_copy && strcmp(peer->name, meta->peer.name) == 0)
        return;
    meta->peer.copy = peer->copy;
    text_copy(meta->peer.name, sizeof(meta->peer.name), peer->name);
    if (new_copy && !dialed)
        meta->peer = *peer;
    save(replica);
}

/* The content */

bool copy_begin_resync(struct replica *replica, bool diverged)
{
    struct meta *meta = &own(replica)->meta;
    ASSERT(!replica_is_primary(replica) && !role_has_ticket(&replica->role));
    meta->partial = true;
    meta->kept_diverged |= diverged;
    return role_follow(replica_role(replica), replica->role.record.rank);
}

void copy_note_resync_undone(struct replica *replica)
{
    own(replica)->meta.partial = false;
    save(replica);
}

bool copy_follow(struct replica *replica, const struct history *history, struct rank rank)
{
    struct meta *meta = &own(replica)->meta;
    ASSERT(!replica_is_primary(replica));
    meta->history = *history;
    meta->partial = meta->damaged = false;
    return role_follow(replica_role(replica), rank);
}

bool copy_discard_diverged(struct replica *replica)
{
    own(replica)->meta.kept_diverged = false;
    return save(replica);
}

void copy_note_damage(struct replica *replica)
{
    own(replica)->meta.damaged = true;
    role_step_down(replica_role(replica), true, NULL);
}

void copy_note_tear(struct replica *replica, uint64_t osn)
{
    struct meta *meta = &own(replica)->meta;
    if (!meta->paired || (meta->torn_osn != 0 && meta->torn_osn <= osn))
        return;
    replica_event(replica, "the log ends in a torn batch, at OSN %llu", (unsigned long long)osn);
    meta->torn_osn = osn;
    save(replica);
}

void copy_forget_tear(struct replica *replica)
{
    if (replica->meta->torn_osn == 0)
        return;
    own(replica)->meta.torn_osn = 0;
    save(replica);
}

bool copy_set_promoting_osn(struct replica *replica, uint64_t osn)
{
    own(replica)->meta.promoting_osn = osn;
    return save(replica);
}

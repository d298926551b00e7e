#include "repl/command/pairing.h"

#include "fs/changemap.h"
#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"

#define PEER_ANSWER_TIMEOUT_MS 10000

enum pairing_stage {
    STAGE_START,
    STAGE_REPLACING,
    STAGE_SETTING,
    STAGE_SETTING_WITNESS,
    STAGE_SEPARATING, /* the other copy may be serving, so this one is to get a new identity */
    STAGE_UNPAIRING,  /* this copy goes on with the directory */
};

static int check_peer_knows(const struct replica *replica, struct command *command,
                            const struct settings *settings)
{
    uint32_t features = replica->session->peer.features;
    const char *key = settings_beyond(settings, features);
    if (key != NULL && session_established(replica) &&
        key != settings_beyond(&replica->meta->settings, features))
        return error_set(&command->error, -EBUSY,
                         "the peer's version does not know %s, and would ignore it after a "
                         "failover; upgrade the peer first",
                         key);
    return 0;
}

static int parse(struct replica *replica, struct command *command, struct settings *settings)
{
    *settings = replica->meta->settings;
    int result =
        command->text != NULL ? settings_parse(settings, command->text, &command->error) : 0;
    if (result == 0)
        result = check_peer_knows(replica, command, settings);
    return result != 0 ? result : command_needs_serving(replica, command);
}

int set_check_primary(const struct replica *replica, struct command *command)
{
    struct settings settings = replica->meta->settings;
    /* A newer primary may take what this node cannot parse. */
    if (command->text == NULL || settings_parse(&settings, command->text, &(struct error){0}) != 0)
        return 0;
    return check_peer_knows(replica, command, &settings);
}

/* A primary that has just lost its peer is about to go on alone, and can then take another. */
static bool is_going_alone(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START)
        command_enter(replica, command, STAGE_REPLACING,
                      2 * replica->meta->settings.peer_timeout_ms);
    return replica->meta->paired &&
           strcmp(command->peer_address, replica->meta->peer.address) != 0 &&
           replica_is_primary(replica) && !session_established(replica) &&
           !(role_is_alone(&replica->role) && replica_is_serving(replica)) &&
           !replica->transition->stopping && !replica->copy->failed &&
           !command_is_overdue(replica, command);
}

int pair_step(struct replica *replica, struct command *command)
{
    const struct meta *meta = replica->meta;
    struct settings settings;
    if (is_going_alone(replica, command))
        return COMMAND_PENDING;
    if (replica->transition->stopping)
        return command_refuse_stopping(command);
    int result = parse(replica, command, &settings);
    if (result != 0)
        return result;
    bool same = meta->paired && strcmp(command->peer_address, meta->peer.address) == 0;
    if (strlen(command->peer_address) >= sizeof(meta->peer.address))
        return error_set(&command->error, -EINVAL, "the peer's address is too long");
    if (!same && (session_established(replica) || !role_is_alone(&replica->role)))
        return error_set(&command->error, -EBUSY,
                         "the directory is paired with %s, which is still there; unpair it first",
                         meta->peer.address);
    if (!same) {
        session_end(replica, "the peer was replaced");
        session_forget_peer(replica);
        primary_forget(replica);
        replica_event(replica, "paired with %s", command->peer_address);
    }
    bool saved = same ? copy_adopt_settings(replica, &settings)
                      : copy_pair(replica, command->peer_address, &settings);
    return saved ? 0 : command_report_failure(replica, command);
}

int set_step(struct replica *replica, struct command *command)
{
    const struct session *session = replica->session;
    if (command->stage == STAGE_START) {
        struct settings settings;
        int result = parse(replica, command, &settings);
        if (result != 0)
            return result;
        bool other_witness = strcmp(settings.witness, replica->meta->settings.witness) != 0;
        if (!copy_adopt_settings(replica, &settings))
            return command_report_failure(replica, command);
        replica_event(replica, "the settings have changed");
        if (session_established(replica))
            primary_post_state_update(replica);
        command_enter(replica, command, other_witness ? STAGE_SETTING_WITNESS : STAGE_SETTING,
                      PEER_ANSWER_TIMEOUT_MS);
        command->session = session->number;
        command->serial = replica->primary->stream.update_serial;
    }
    /* A secondary that is away gets the settings before it can take over again. */
    bool in_force = replica->primary->stream.acked_serial >= command->serial &&
                    (command->stage == STAGE_SETTING || replica_state(replica) != STATE_IN_SYNC ||
                     failover_is_settled(replica));
    bool done =
        command->session != session->number || in_force || command_is_overdue(replica, command);
    return done ? 0 : COMMAND_PENDING;
}

bool unpair_locally(struct replica *replica)
{
    bool keeps_identity = replica_is_serving(replica);
    if (replica->copy->failed)
        return false;
    session_end(replica, "the directory was unpaired");
    session_forget_peer(replica);
    session_note_outcome(replica, 0);
    secondary_forget_full(replica);
    primary_forget(replica);
    changemap_stop(replica->store);
    if (!keeps_identity)
        serving_stop(replica);
    return copy_unpair(replica, keeps_identity);
}

/* A primary may be about to serve, as after a reset or a restart. If it left the directory then,
 * no copy might be able to go on with it. */
int unpair_step(struct replica *replica, struct command *command)
{
    bool primary = replica_is_primary(replica), serving = replica_is_serving(replica);
    if (command->stage == STAGE_START) {
        if (!replica->meta->paired)
            return command_refuse_unpaired(command);
        command_enter(replica, command, STAGE_SEPARATING,
                      2 * replica->meta->settings.peer_timeout_ms);
    }
    if (!replica->meta->paired)
        return 0;
    if (replica->transition->stopping)
        return command_refuse_stopping(command);
    if (command->stage == STAGE_SEPARATING && primary && (serving || session_established(replica)))
        command_enter(replica, command, STAGE_UNPAIRING, PEER_ANSWER_TIMEOUT_MS);

    if (command->stage == STAGE_SEPARATING) {
        if (primary && !command_is_overdue(replica, command))
            return COMMAND_PENDING;
    } else if (!primary || replica->copy->failed) {
        return error_set(&command->error, -EBUSY, "this node has stopped serving; nothing changed");
    } else if (!serving || role_has_ticket(&replica->role)) {
        /* While this command is pending, the role state asks the ticket back, or claims it. */
        return !command_is_overdue(replica, command)
                   ? COMMAND_PENDING
                   : error_set(&command->error, -ETIMEDOUT, "the peer does not answer");
    } else if (session_established(replica)) {
        session_say_goodbye(replica, GOODBYE_UNPAIRED);
    }
    return unpair_locally(replica) ? 0 : command_report_failure(replica, command);
}

#include "repl/settings.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/networks.h"
#include "base/textfile.h"
#include "base/units.h"
#include "base/words.h"
#include "fs/nfs_versions.h"
#include "fs/reply_cache.h"
#include "quorum/cluster_ip.h"
#include "quorum/witness_address.h"
#include "repl/replica.h"
#include "repl/sharing/schedule_text.h"

enum kind {
    KIND_TEXT,
    KIND_SWITCH,
    KIND_DURATION,
    KIND_SIZE,
    KIND_VERSIONS,
};

struct setting {
    const char *key;
    enum kind kind;
    size_t offset, size;
    /* Of text that is not empty. It may tidy the text, without making it longer. */
    int (*check)(char *text, struct error *error);
    uint64_t initial, min, max;
    bool optional; /* zero is allowed too */
    /* In place of `check`, where the stored form may be longer: appends that, terminated. */
    int (*tidy)(const char *typed, struct buffer *stored, struct error *error);
    const char *help; /* one line */
    uint32_t feature; /* that a node needs in order to honour a value other than the default */
};

static int tidy_witness(const char *typed, struct buffer *stored, struct error *error)
{
    char text[ADDRESS_TEXT_SIZE];
    struct endpoint endpoint;
    if (!witness_address_is_url(typed)) {
        int result = endpoint_parse(typed, WITNESS_PORT, &endpoint, error);
        if (result != 0)
            return result;
        endpoint_format(&endpoint, text, sizeof(text));
        typed = text;
    }
    put_raw(stored, typed, strlen(typed) + 1);
    return witness_address_check(typed, error);
}

static int check_cluster_ip(char *text, struct error *error)
{
    struct cluster_ip_spec spec;
    int result = netmask_to_prefix(text, error);
    return result != 0 ? result : cluster_ip_parse(text, &spec, error);
}

static int check_node(char *text, struct error *error)
{
    struct endpoint endpoint;
    return endpoint_parse(text, NODE_PORT, &endpoint, error);
}

static int tidy_networks(const char *typed, struct buffer *stored, struct error *error)
{
    return networks_tidy(typed, NULL, stored, error);
}

static int check_owner(char *text, struct error *error)
{
    uint32_t uid, gid;
    if (!settings_parse_owner(text, &uid, &gid))
        return error_set(error, -EINVAL, "expected UID:GID in numbers, such as 65534:65534");
    return 0;
}

static int check_schedule(char *text, struct error *error)
{
    struct schedule schedule;
    return schedule_parse(text, &schedule, error);
}

#define FIELD(name) offsetof(struct settings, name), sizeof(((struct settings *)0)->name)

static const struct setting table[] = {
    {"witness", KIND_TEXT, FIELD(witness), .tidy = tidy_witness,
     .help = "HOST[:PORT] or etcd://HOST:PORT,...; for automatic failover"},
    {"cluster-ip", KIND_TEXT, FIELD(cluster_ip), .check = check_cluster_ip,
     .help = "ADDRESS/PREFIX[@INTERFACE]; it follows the serving node"},
    {"strict", KIND_SWITCH, FIELD(strict), .help = "never acknowledge a write on one copy"},
    {"peer-timeout", KIND_DURATION, FIELD(peer_timeout_ms), NULL, 2 * SECOND_MS, 200, MINUTE_MS,
     .help = "how long a silent peer is waited for"},
    {"spare", KIND_TEXT, FIELD(spare), .check = check_node,
     .help = "a node that replaces a peer that stays away"},
    {"replace-after", KIND_DURATION, FIELD(replace_after_ms), NULL, 10 * MINUTE_MS, SECOND_MS,
     365 * DAY_MS, .help = "how long the peer may stay away before that"},
    {"nfs-allow", KIND_TEXT, FIELD(nfs_allow), .tidy = tidy_networks,
     .help = "admitted NFS clients: networks, addresses, host names or *"},
    {"nfs-read-only", KIND_TEXT, FIELD(nfs_read_only), .tidy = tidy_networks,
     .help = "those of the admitted clients that may only read", .feature = FEATURE_SITE},
    {"nfs-root-squash", KIND_SWITCH, FIELD(nfs_root_squash),
     .help = "treat an NFS client's root as nobody"},
    {"nfs-all-squash", KIND_TEXT, FIELD(nfs_all_squash), .check = check_owner,
     .help = "UID:GID that every NFS client acts as", .feature = FEATURE_SITE},
    {"snapshot-schedule", KIND_TEXT, FIELD(snapshot_schedule), .check = check_schedule,
     .help = "PERIOD:COUNT,...; 1h:24,1d:7 keeps 24 hourly and 7 daily snapshots",
     .feature = FEATURE_SNAPSHOTS},
    {"nfs-versions", KIND_VERSIONS, FIELD(nfs_versions), .initial = NFS_VERSIONS_ALL,
     .help = "the versions of NFS that are offered", .feature = FEATURE_NFS4},
    {"nfs-lease", KIND_DURATION, FIELD(nfs_lease_ms), NULL, NFS_LEASE_MS, 5 * SECOND_MS,
     REPLY_KEPT_MS, .help = "how long a silent NFS 4 client keeps its locks",
     .feature = FEATURE_NFS4},
    {"resync-rate", KIND_SIZE, FIELD(resync_rate_bytes), NULL, 0, 4 * KIB, 1024 * GIB, true,
     .help = "the most that a resync sends in a second"},
    {"verify-interval", KIND_DURATION, FIELD(verify_interval_ms), NULL, HOUR_MS, 100, 365 * DAY_MS,
     true, .help = "between automatic comparisons of the copies' checksums"},
    {"deep-verify-interval", KIND_DURATION, FIELD(deep_verify_interval_ms), NULL, 7 * DAY_MS,
     SECOND_MS, 365 * DAY_MS, true, .help = "between automatic readings of all stored data"},
    {"deep-verify-rate", KIND_SIZE, FIELD(deep_verify_rate_bytes), NULL, 50 * MIB, 4 * KIB,
     1024 * GIB, true, .help = "the most that such a reading takes in a second"},
    {"standby-limit", KIND_SIZE, FIELD(standby_limit_bytes), NULL, 0, 64 * KIB, UINT64_MAX / 16 + 1,
     true, .help = "the space that a standby view may take"},
    {"quota", KIND_SIZE, FIELD(quota_bytes), NULL, 0, MIB, UINT64_MAX / 16 + 1, true,
     .feature = FEATURE_LOAD, .help = "the most that the files and snapshots may take"},
};

static void *field_of(const struct settings *settings, const struct setting *setting)
{
    return (char *)settings + setting->offset;
}

static uint64_t number_get(const struct settings *settings, const struct setting *setting)
{
    const void *field = field_of(settings, setting);
    return setting->kind == KIND_SWITCH ? *(const bool *)field : *(const uint64_t *)field;
}

static void number_set(struct settings *settings, const struct setting *setting, uint64_t number)
{
    if (setting->kind == KIND_SWITCH)
        *(bool *)field_of(settings, setting) = number != 0;
    else
        *(uint64_t *)field_of(settings, setting) = number;
}

static const char *number_format(const struct setting *setting, uint64_t number,
                                 char text[UNITS_TEXT_SIZE])
{
    if (setting->kind == KIND_SWITCH)
        return number != 0 ? "yes" : "no";
    if (setting->kind == KIND_VERSIONS)
        return nfs_versions_format(number, text);
    if (number == 0)
        return "none";
    return setting->kind == KIND_SIZE ? size_format(number, text) : duration_format(number, text);
}

void settings_init(struct settings *settings)
{
    memset(settings, 0, sizeof(*settings));
    for (size_t i = 0; i < ARRAY_SIZE(table); i++)
        if (table[i].kind != KIND_TEXT)
            number_set(settings, &table[i], table[i].initial);
}

static const struct setting *find(const char *key, struct error *error)
{
    for (size_t i = 0; i < ARRAY_SIZE(table); i++)
        if (words_match(key, table[i].key))
            return &table[i];
    struct guess guess = {.typed = key};
    for (size_t i = 0; i < ARRAY_SIZE(table); i++)
        guess_offer(&guess, table[i].key);
    guess_fail(&guess, "setting", error);
    return NULL;
}

static bool means_none(const char *value)
{
    static const char *const words[] = {"", "none", "off", "never", "unlimited"};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        if (words_match(value, words[i]))
            return true;
    return false;
}

bool settings_is_keyword(const char *value)
{
    return means_none(value) || words_match(value, "default");
}

static int parse_text(const struct setting *setting, const char *value, char *field,
                      struct error *error)
{
    memset(field, 0, setting->size);
    if (settings_is_keyword(value))
        return 0;
    struct buffer stored = {0};
    int result = setting->tidy != NULL ? setting->tidy(value, &stored, error) : 0;
    if (result == 0 && setting->tidy != NULL)
        value = (const char *)stored.data;
    if (result == 0 && strlen(value) >= setting->size)
        result = error_set(error, -EINVAL, "longer than %zu bytes", setting->size - 1);
    text_copy(field, setting->size, value);
    buffer_free(&stored);
    return result != 0 || setting->check == NULL ? result : setting->check(field, error);
}

static int parse_number(const struct setting *setting, const char *value, uint64_t *number,
                        struct error *error)
{
    *number = 0;
    if (words_match(value, "default") || (*value == '\0' && !setting->optional)) {
        *number = setting->initial;
        return 0;
    }
    if (setting->kind == KIND_VERSIONS)
        return nfs_versions_parse(value, number, error);
    if (setting->kind == KIND_SWITCH) {
        bool on = false;
        int result = words_match(value, "none") ? 0 : words_parse_bool(value, &on, error);
        *number = on;
        return result;
    }
    char text[UNITS_TEXT_SIZE * 2], min[UNITS_TEXT_SIZE], max[UNITS_TEXT_SIZE];
    size_t length = strlen(value);
    if (length >= sizeof(text))
        return error_set(error, -EINVAL, "the value is too long");
    text_copy(text, sizeof(text), value);
    if (strstr(setting->key, "-rate") != NULL && length > 2 && words_match(text + length - 2, "/s"))
        text[length - 2] = '\0';
    int result = 0;
    if (!means_none(text))
        result = (setting->kind == KIND_SIZE ? size_parse : duration_parse)(text, number, error);
    if (result != 0 || (*number == 0 && setting->optional))
        return result;
    if (*number < setting->min || *number > setting->max)
        return error_set(
            error, -EINVAL, "it must be from %s to %s%s", number_format(setting, setting->min, min),
            number_format(setting, setting->max, max), setting->optional ? ", or none" : "");
    return 0;
}

static int parse_line(struct settings *settings, char *line, struct error *error)
{
    const char *key = text_trim(strsep(&line, "="));
    if (line == NULL)
        return *key == '\0' ? 0 : error_set(error, -EINVAL, "expected KEY=VALUE, not '%.80s'", key);
    const struct setting *setting = find(key, error);
    if (setting == NULL)
        return -EINVAL;
    const char *value = text_trim(line);
    int result;
    if (setting->kind == KIND_TEXT) {
        result = parse_text(setting, value, field_of(settings, setting), error);
    } else {
        uint64_t number;
        result = parse_number(setting, value, &number, error);
        number_set(settings, setting, number);
    }
    return result == 0 ? 0 : error_wrap(error, -EINVAL, "%s=%.80s", setting->key, value);
}

int settings_parse(struct settings *settings, const char *lines, struct error *error)
{
    struct settings next = *settings;
    char *copy = xstrdup(lines);
    int result = 0;
    for (char *rest = copy; rest != NULL && result == 0;)
        result = parse_line(&next, strsep(&rest, "\n"), error);
    free(copy);
    if (result == 0)
        *settings = next;
    return result;
}

static const char *value_format(const struct settings *settings, const struct setting *setting,
                                char text[UNITS_TEXT_SIZE])
{
    if (setting->kind != KIND_TEXT)
        return number_format(setting, number_get(settings, setting), text);
    const char *value = field_of(settings, setting);
    return *value != '\0' ? value : "none";
}

void settings_format(const struct settings *settings, struct buffer *lines)
{
    for (const struct setting *setting = table; setting < table + ARRAY_SIZE(table); setting++) {
        char text[UNITS_TEXT_SIZE];
        const char *value = value_format(settings, setting, text);
        put_raw(lines, setting->key, strlen(setting->key));
        put_u8(lines, '=');
        put_raw(lines, value, strlen(value));
        put_u8(lines, '\n');
    }
    put_u8(lines, 0);
}

void settings_print_help(FILE *out)
{
    struct settings defaults;
    settings_init(&defaults);
    for (const struct setting *setting = table; setting < table + ARRAY_SIZE(table); setting++) {
        char text[UNITS_TEXT_SIZE];
        fprintf(out, "  %s=%s\n", setting->key, value_format(&defaults, setting, text));
        if (setting->help != NULL)
            fprintf(out, "        %s\n", setting->help);
    }
}

bool settings_has_key(const char *key)
{
    return find(key, NULL) != NULL;
}

bool settings_takes_networks(const char *key)
{
    const struct setting *setting = find(key, NULL);
    return setting != NULL && setting->tidy == tidy_networks;
}

const char *settings_beyond(const struct settings *settings, uint32_t features)
{
    for (const struct setting *setting = table; setting < table + ARRAY_SIZE(table); setting++) {
        bool used = setting->kind == KIND_TEXT ? *(const char *)field_of(settings, setting) != '\0'
                                               : number_get(settings, setting) != setting->initial;
        if (used && (setting->feature & ~features) != 0)
            return setting->key;
    }
    return NULL;
}

static bool parse_id(const char *text, char last, uint32_t *id)
{
    size_t digits = strspn(text, "0123456789");
    unsigned long long value = strtoull(text, NULL, 10);
    *id = (uint32_t)value;
    return digits > 0 && text[digits] == last && value < UINT32_MAX;
}

bool settings_parse_owner(const char *text, uint32_t *uid, uint32_t *gid)
{
    return parse_id(text, ':', uid) && parse_id(strchr(text, ':') + 1, '\0', gid);
}

void put_settings(struct buffer *buffer, const struct settings *settings)
{
    put_u16(buffer, ARRAY_SIZE(table));
    for (const struct setting *setting = table; setting < table + ARRAY_SIZE(table); setting++) {
        put_text(buffer, setting->key);
        if (setting->kind == KIND_TEXT) {
            put_text(buffer, field_of(settings, setting));
        } else {
            put_u32(buffer, sizeof(uint64_t));
            put_u64(buffer, number_get(settings, setting));
        }
    }
}

bool settings_equal(const struct settings *left, const struct settings *right)
{
    struct buffer a = {0}, b = {0};
    put_settings(&a, left);
    put_settings(&b, right);
    bool equal = bytes_compare(buffer_bytes(&a), buffer_bytes(&b)) == 0;
    buffer_free(&a);
    buffer_free(&b);
    return equal;
}

/* Values are not checked again: what an older version accepted must stay readable. */
void get_settings(struct reader *reader, struct settings *settings)
{
    settings_init(settings);
    for (unsigned left = get_u16(reader); left > 0 && !reader->failed; left--) {
        char key[64];
        get_text(reader, key, sizeof(key));
        const struct setting *setting = reader->failed ? NULL : find(key, NULL);
        if (setting == NULL) {
            get_bytes(reader);
        } else if (setting->kind == KIND_TEXT) {
            get_text(reader, field_of(settings, setting), setting->size);
        } else {
            struct reader value = reader_of(get_bytes(reader));
            number_set(settings, setting, get_u64(&value));
            reader->failed |= !reader_done(&value);
        }
    }
}

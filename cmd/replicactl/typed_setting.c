#include "cmd/replicactl/typed_setting.h"

#include <grp.h>
#include <pwd.h>
#include <stdlib.h>

#include "base/networks.h"
#include "base/textfile.h"
#include "base/words.h"
#include "cmd/replicactl/ctl.h"
#include "repl/settings.h"

static int resolve(const char *name, union address addresses[NET_ADDRESSES_MAX],
                   struct error *error)
{
    struct endpoint endpoint = {0};
    text_copy(endpoint.host, sizeof(endpoint.host), name);
    int count = endpoint_resolve(&endpoint, false, addresses, error);
    for (int i = 0; i < count; i++) {
        char text[NET_TEXT_SIZE];
        ctl_print(stderr, "replicactl: note: %s is kept as its present address, %s.", name,
                  address_format_host(&addresses[i], text));
    }
    return count;
}

static bool is_number(const char *text)
{
    return text[strspn(text, "0123456789")] == '\0';
}

/* USER:GROUP, or USER alone for that user's own group. */
static int put_owner(struct buffer *line, char *user, struct error *error)
{
    char *group = strchr(user, ':'), uid[16], gid[16];
    if (group != NULL) {
        *group = '\0';
        group = text_trim(group + 1);
    }
    user = text_trim(user);
    if (!is_number(user) || group == NULL) {
        const struct passwd *entry =
            is_number(user) ? getpwuid((uid_t)strtoul(user, NULL, 10)) : getpwnam(user);
        if (entry == NULL)
            return error_set(error, -EINVAL, "there is no user '%.80s' here: write UID:GID", user);
        snprintf(uid, sizeof(uid), "%u", entry->pw_uid);
        snprintf(gid, sizeof(gid), "%u", entry->pw_gid);
        user = is_number(user) ? user : uid;
    }
    if (group != NULL && !is_number(group)) {
        const struct group *entry = getgrnam(group);
        if (entry == NULL)
            return error_set(error, -EINVAL, "there is no group '%.80s' here: write UID:GID",
                             group);
        snprintf(gid, sizeof(gid), "%u", entry->gr_gid);
        group = NULL;
    }
    group = group != NULL ? group : gid;
    put_raw(line, user, strlen(user));
    put_u8(line, ':');
    put_raw(line, group, strlen(group) + 1);
    return 0;
}

static int put_value(struct buffer *line, const char *key, char *value, struct error *error)
{
    if (!settings_is_keyword(value) && settings_takes_networks(key))
        return networks_tidy(value, resolve, line, error);
    if (!settings_is_keyword(value) && words_match(key, "nfs-all-squash"))
        return put_owner(line, value, error);
    put_raw(line, value, strlen(value) + 1);
    return 0;
}

static bool starts_setting(char **words)
{
    if (words[0][0] == '=')
        return false;
    return strchr(words[0], '=') != NULL || settings_has_key(words[0]) ||
           (words[1] != NULL && words[1][0] == '=');
}

int typed_setting_take(char ***words, struct buffer *line, struct error *error)
{
    struct buffer joined = {0};
    do {
        put_raw(&joined, **words, strlen(**words));
        put_u8(&joined, ' ');
    } while (*++*words != NULL && !starts_setting(*words));
    joined.data[joined.size - 1] = '\0';

    char *value = (char *)joined.data;
    const char *key = text_trim(strsep(&value, "="));
    put_raw(line, key, strlen(key));
    put_u8(line, value != NULL ? '=' : '\0');
    int result = value != NULL ? put_value(line, key, text_trim(value), error) : 0;
    if (result != 0)
        error_wrap(error, result, "%.80s", key);
    buffer_free(&joined);
    return result;
}

#include <ctype.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "tests/unit/loop_helpers.h"

static struct error error;
static char line[128], warning[256];

static void make_key(void)
{
    ck_assert_int_eq(key_generate(unit_path("key"), &error), 0);
    text_copy(line, sizeof(line), file_text("key"));
    ck_assert_ptr_eq(strchr(line, '\n'), line + strlen(line) - 1);
    line[strlen(line) - 1] = '\0';
}

static int load(const char *name, enum channel_service service, struct key *key)
{
    struct keyring *keyring;
    struct key keys[KEYRING_KEYS_MAX];
    int result = keyring_open(unit_path(name), service, &keyring, &error);
    if (result < 0)
        return result;
    result = (int)keyring_keys(keyring, service, keys);
    *key = keys[0];
    keyring_free(keyring);
    return result;
}

static int load_text(const char *before, const char *middle, const char *after, struct key *key)
{
    char text[1024];
    unit_write_file(unit_path("copy"), text,
                    snprintf(text, sizeof(text), "%s%s%s", before, middle, after));
    return load("copy", SERVICE_NODE, key);
}

START_TEST(a_new_key_is_private_and_replaces_nothing)
{
    umask(0);
    make_key();
    struct stat status;
    ck_assert(stat(unit_path("key"), &status) == 0 && (status.st_mode & 07777) == 0600);
    ck_assert_int_eq(key_generate(unit_path("key"), &error), -EEXIST);
    assert_contains(file_text("key"), line);
    ck_assert_int_eq(symlink("target", unit_path("link")), 0);
    ck_assert_int_eq(key_generate(unit_path("link"), &error), -EEXIST);
    ck_assert_int_eq(key_generate(unit_path("other"), &error), 0);
    ck_assert_ptr_null(strstr(file_text("other"), line));
}
END_TEST

START_TEST(it_reads_the_same_however_it_was_saved)
{
    static const char *const around[][2] = {
        {"", ""},
        {"\xef\xbb\xbf", "\r\n"},
        {"\n\t  ", " \xc2\xa0\n\n"},
        {"\"", "\"\n"},
        {"# cluster\n'", "' ; since May\n"},
        {"\xe2\x80\x9c", "\xe2\x80\x9d"},
    };
    struct key original, key;
    make_key();
    ck_assert_int_eq(load("key", SERVICE_NODE, &original), 1);
    for (size_t i = 0; i < ARRAY_SIZE(around); i++) {
        ck_assert_msg(load_text(around[i][0], line, around[i][1], &key) == 1, "%s", error.text);
        ck_assert_mem_eq(&key, &original, sizeof(key));
    }
    uint8_t wide[256] = {0xff, 0xfe};
    for (size_t i = 0; line[i] != '\0'; i++)
        wide[2 + 2 * i] = toupper(line[i]);
    unit_write_file(unit_path("copy"), wide, 2 + 2 * strlen(line));
    ck_assert_int_eq(load("copy", SERVICE_NODE, &key), 1);
    ck_assert_mem_eq(&key, &original, sizeof(key));
}
END_TEST

START_TEST(a_bad_file_gets_its_line_and_cause)
{
    struct key key;
    make_key();
    ck_assert_int_eq(load("missing", SERVICE_NODE, &key), -ENOENT);
    assert_contains(error.text, "missing");
    ck_assert_int_eq(load_text("# nothing\n", "", "", &key), -EINVAL);
    assert_contains(error.text, "holds no key");
    ck_assert_int_eq(load_text("\n", line, "\nhunter2\n", &key), -EINVAL);
    assert_contains(error.text, "copy:3: this is not a replicafs key");
    ck_assert_ptr_null(strstr(error.text, "hunter2"));
    ck_assert_int_eq(load_text("replicafs-cluster-2-", "00", "", &key), -EPROTONOSUPPORT);

    char many[1024];
    snprintf(many, sizeof(many), "%s\n%s\n%s\n%s\n", line, line, line, line);
    ck_assert_int_eq(load_text(many, "", "", &key), KEYRING_KEYS_MAX);
    ck_assert_int_eq(load_text(many, line, "", &key), -E2BIG);

    line[30] = line[30] == '0' ? '1' : '0';
    ck_assert_int_eq(load_text("", line, "", &key), -EINVAL);
    assert_contains(error.text, "copy:1: the key is cut short or mistyped");
    for (size_t length = strlen(line); length-- > 1;) {
        line[length] = '\0';
        ck_assert_int_eq(load_text("", line, "", &key), -EINVAL);
    }
}
END_TEST

START_TEST(a_witness_key_opens_only_the_witness)
{
    struct key node, witness, derived;
    make_key();
    ck_assert_int_eq(key_derive_witness(unit_path("key"), unit_path("derived"), &error), 0);
    ck_assert(load("key", SERVICE_NODE, &node) == 1 && load("key", SERVICE_WITNESS, &witness) == 1);
    ck_assert_int_eq(load("derived", SERVICE_WITNESS, &derived), 1);
    ck_assert_mem_eq(&derived, &witness, sizeof(derived));
    ck_assert_mem_ne(&derived, &node, sizeof(derived));
    ck_assert_int_eq(load("derived", SERVICE_NODE, &derived), -EINVAL);
    assert_contains(error.text, "only a witness key");
}
END_TEST

static void keep_line(const char *text)
{
    text_copy(warning, sizeof(warning), text);
}

START_TEST(reloading_warns_of_a_readable_file_and_survives_a_bad_one)
{
    log_set_sink(keep_line);
    struct keyring *keyring = test_keyring("key", SERVICE_NODE);
    struct key before[KEYRING_KEYS_MAX], after[KEYRING_KEYS_MAX];
    keyring_keys(keyring, SERVICE_NODE, before);
    ck_assert_str_eq(warning, "");
    chmod(unit_path("key"), 0644);
    ck_assert_int_eq(keyring_reload(keyring, &error), 0);
    assert_contains(warning, "other users can read");
    unit_write_file(unit_path("key"), "oops", 4);
    ck_assert_int_eq(keyring_reload(keyring, &error), -EINVAL);
    ck_assert_uint_eq(keyring_keys(keyring, SERVICE_NODE, after), 1);
    ck_assert_mem_eq(before, after, sizeof(before[0]));
    keyring_free(keyring);
}
END_TEST

START_TEST(reading_a_key_initialises_libsodium)
{
    struct key key;
    ck_assert_int_eq(load_text("replicafs-cluster-1-", "00", "", &key), -EINVAL);
    ck_assert_int_eq(sodium_init(), 1);
}

UNIT_MAIN("key", reading_a_key_initialises_libsodium, a_new_key_is_private_and_replaces_nothing,
          it_reads_the_same_however_it_was_saved, a_bad_file_gets_its_line_and_cause,
          a_witness_key_opens_only_the_witness,
          reloading_warns_of_a_readable_file_and_survives_a_bad_one)

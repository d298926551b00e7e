#include "repl/settings.h"
#include "repl/sharing/schedule_text.h"
#include "tests/unit/unit.h"

#define ALL_CHANGED                                                                               \
    "witness=w:7401\ncluster-ip=192.0.2.10/24@eth0\nstrict=yes\npeer-timeout=1500ms\n"            \
    "spare=[::1]:7400\nreplace-after=1h\nnfs-allow=192.0.2.0/24,::1\n"                            \
    "nfs-read-only=192.0.2.7\nnfs-root-squash=yes\nnfs-all-squash=36:36\n"                        \
    "snapshot-schedule=1h:24,1d:7\n"                                                              \
    "nfs-versions=3,4.2\nnfs-lease=30s\n"                                                         \
    "resync-rate=100MiB\nverify-interval=none\ndeep-verify-interval=30d\ndeep-verify-rate=none\n" \
    "standby-limit=2GiB\nquota=3TiB\n"

static struct settings parsed(const char *lines)
{
    struct settings settings;
    struct error error = {0};
    settings_init(&settings);
    ck_assert_msg(settings_parse(&settings, lines, &error) == 0, "%s", error.text);
    return settings;
}

static void assert_same(const struct settings *left, const struct settings *right)
{
    struct buffer left_text = {0}, right_text = {0};
    settings_format(left, &left_text);
    settings_format(right, &right_text);
    ck_assert_str_eq((char *)left_text.data, (char *)right_text.data);
    buffer_free(&left_text);
    buffer_free(&right_text);
}

START_TEST(formatting_gives_back_what_was_parsed)
{
    struct settings settings = parsed(ALL_CHANGED);
    struct buffer text = {0};
    settings_format(&settings, &text);
    ck_assert_str_eq((char *)text.data, ALL_CHANGED);
    buffer_free(&text);
}

START_TEST(values_are_read_as_people_type_them)
{
    struct settings settings = parsed(" Peer_Timeout = 3 S \n\nSTRICT=On\nresync-rate=10M/s\n"
                                      "nfs-allow=10.0.0.0/8,  ::1 ,\n");
    ck_assert_uint_eq(settings.peer_timeout_ms, 3000);
    ck_assert(settings.strict);
    ck_assert_uint_eq(settings.resync_rate_bytes, 10 * MIB);
    ck_assert_str_eq(settings.nfs_allow, "10.0.0.0/8,::1");
}

START_TEST(addresses_are_stored_in_the_form_that_every_release_reads)
{
    static const char *const cases[][2] = {
        {"nfs-allow=*", "0.0.0.0/0,::/0"},
        {"nfs-allow=10.1.0.0/255.255.254.0; 10.2.0.1/255.255.255.255", "10.1.0.0/23,10.2.0.1/32"},
        {"nfs-allow=0.0.0.0/0.0.0.0", "0.0.0.0/0"},
        {"nfs-allow=192.0.2.* 172.16.*.* 10.*", "192.0.2.0/24,172.16.0.0/16,10.0.0.0/8"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        struct settings settings = parsed(cases[i][0]);
        ck_assert_str_eq(settings.nfs_allow, cases[i][1]);
    }
    struct settings settings = parsed("witness=[::1]\ncluster-ip=192.0.2.10/255.255.255.0@eth0");
    ck_assert_str_eq(settings.witness, "[::1]:7401");
    ck_assert_str_eq(settings.cluster_ip, "192.0.2.10/24@eth0");
}

START_TEST(a_schedule_is_read_as_people_type_it)
{
    static const char *const texts[] = {"1h:24,1d:7", " 60 min : 24 ; 24H:7, ",
                                        "Hourly:24 daily:7"};
    for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
        struct schedule schedule;
        ck_assert_int_eq(schedule_parse(texts[i], &schedule, NULL), 0);
        ck_assert_uint_eq(schedule.count, 2);
        ck_assert(schedule.rules[0].period_seconds == 3600 && schedule.rules[0].keep == 24);
        ck_assert(schedule.rules[1].period_seconds == 86400 && schedule.rules[1].keep == 7);
    }
}

START_TEST(none_clears_and_default_resets)
{
    struct settings settings =
        parsed(ALL_CHANGED "witness=none\nspare=\nresync-rate=0\nverify-interval=default\n");
    ck_assert_str_eq(settings.witness, "");
    ck_assert_str_eq(settings.spare, "");
    ck_assert_uint_eq(settings.resync_rate_bytes, 0);
    ck_assert_uint_eq(settings.verify_interval_ms, 3600000);
}

START_TEST(a_bad_line_names_its_cause_and_changes_nothing)
{
    static const char *const cases[][2] = {
        {"strict=yes\npeer-timeuot=1s", "did you mean 'peer-timeout'"},
        {"strict=yes\npeer-timeout=1ms", "from 200ms to 1m"},
        {"strict=yes\npeer-timeout=none", "from 200ms to 1m"},
        {"strict=yes\npeer-timeout=2", "peer-timeout=2"},
        {"strict=maybe", "neither yes nor no"},
        {"strict=yes\nnfs-allow=10.0.0.0/8,10.0.0.0/33", "33"},
        {"nfs-allow=10.0.0.0/255.0.255.0", "not a netmask"},
        {"nfs-allow=10.0.0.0/0.0.0.255", "not a netmask"},
        {"nfs-allow=10.0.0.0 255.0.0.0", "ADDRESS/NETMASK"},
        {"nfs-allow=10.*.0.1", "pattern"},
        {"nfs-allow=*.example.com", "pattern"},
        {"nfs-allow=10.0.0.0/8(rw,sync)", "nfs-read-only"},
        {"nfs-all-squash=36", "UID:GID"},
        {"nfs-all-squash=36:4294967295", "UID:GID"},
        {"strict=yes\ncluster-ip=nonsense", "cluster-ip=nonsense"},
        {"snapshot-schedule=1h", "PERIOD:COUNT"},
        {"snapshot-schedule=1h,1d:7", "PERIOD:COUNT"},
        {"snapshot-schedule=1h:-1", "PERIOD:COUNT"},
        {"snapshot-schedule=24:1h", "PERIOD:COUNT"},
        {"snapshot-schedule=60:24", "not a time with a unit"},
        {"snapshot-schedule=1h:0", "at least one"},
        {"snapshot-schedule=1500ms:2", "whole seconds"},
        {"snapshot-schedule=0:2", "from 1s"},
        {"snapshot-schedule=1h:2,60m:3", "same period"},
        {"snapshot-schedule=1h:1000,1d:25", "at most 1024"},
        {"snapshot-schedule=1d:1,1h:99999999999999999999999", "at most 1024"},
        {"snapshot-schedule=1s:1,2s:1,3s:1,4s:1,5s:1,6s:1,7s:1,8s:1,9s:1", "at most 8 rules"},
        {"strict=yes\nwitness", "KEY=VALUE"},
        {"resync-rate=1.000000000000000000000000000000000000000000000000000000000000000M", "long"},
    };
    struct settings before = parsed("");
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        struct settings settings = before;
        struct error error;
        ck_assert_int_eq(settings_parse(&settings, cases[i][0], &error), -EINVAL);
        assert_contains(error.text, cases[i][1]);
        assert_same(&settings, &before);
    }
}

START_TEST(decoding_skips_unknown_keys_and_notices_a_short_message)
{
    struct settings settings = parsed(ALL_CHANGED), decoded;
    struct buffer bytes = {0};
    put_settings(&bytes, &settings);
    bytes.data[1]++;
    put_text(&bytes, "from-a-later-version");
    put_text(&bytes, "anything");
    for (size_t size = 0; size <= bytes.size; size++) {
        struct reader reader = reader_of((struct bytes){bytes.data, size});
        get_settings(&reader, &decoded);
        ck_assert(reader_done(&reader) == (size == bytes.size));
    }
    assert_same(&decoded, &settings);
    buffer_free(&bytes);
}

UNIT_MAIN("settings", formatting_gives_back_what_was_parsed, values_are_read_as_people_type_them,
          addresses_are_stored_in_the_form_that_every_release_reads,
          a_schedule_is_read_as_people_type_it, none_clears_and_default_resets,
          a_bad_line_names_its_cause_and_changes_nothing,
          decoding_skips_unknown_keys_and_notices_a_short_message)

#include "base/units.h"
#include "tests/support/random.h"
#include "tests/unit/unit.h"

struct example {
    const char *text;
    uint64_t value;
};

START_TEST(sizes_parse)
{
    static const struct example good[] = {
        {"0", 0},
        {"4096", 4096},
        {" 100 mib ", 100 * MIB},
        {"1.5G", 3 * GIB / 2},
        {"2MB", 2000000},
        {".5k", 512},
        {"1PiB", GIB << 20},
        {"18446744073709551615", UINT64_MAX},
    };
    static const char *const bad[] = {"",      "-1",   "MiB",      "1 2",
                                      "1,5G",  "1e3",  "1X",       ".",
                                      "1G 1M", "0x10", "16384PiB", "18446744073709551616"};
    uint64_t value;
    struct error error;
    for (size_t i = 0; i < ARRAY_SIZE(good); i++)
        ck_assert_msg(size_parse(good[i].text, &value, NULL) == 0 && value == good[i].value, "%s",
                      good[i].text);
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
        ck_assert_msg(size_parse(bad[i], &value, &error) == -EINVAL, "%s", bad[i]);
        assert_contains(error.text, bad[i]);
    }
}
END_TEST

START_TEST(times_parse)
{
    static const struct example good[] = {
        {"0", 0},          {"500ms", 500},        {"2 S", 2000},     {"1.5m", 90000},
        {"24h", 86400000}, {"1h 30min", 5400000}, {"1w", 604800000}, {"0.0001s", 1},
    };
    static const char *const bad[] = {
        "", "5", "1h30", "-2s", "2 fortnights", "s", "99999999999999w"};
    uint64_t value;
    for (size_t i = 0; i < ARRAY_SIZE(good); i++)
        ck_assert_msg(duration_parse(good[i].text, &value, NULL) == 0 && value == good[i].value,
                      "%s", good[i].text);
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        ck_assert_msg(duration_parse(bad[i], &value, NULL) == -EINVAL, "%s", bad[i]);
}
END_TEST

START_TEST(what_is_formatted_parses_back)
{
    struct random random = {1};
    char text[UNITS_TEXT_SIZE];
    for (unsigned i = 0; i < 2000; i++) {
        uint64_t size = random_next(&random) << (i % 64), ms = (size >> 40) * 30000 + i % 2, back;
        ck_assert(size_parse(size_format(size, text), &back, NULL) == 0 && back == size);
        ck_assert(duration_parse(duration_format(ms, text), &back, NULL) == 0 && back == ms);
    }
    ck_assert_str_eq(size_format(100 * MIB, text), "100MiB");
    ck_assert_str_eq(size_format(0, text), "0");
    ck_assert_str_eq(duration_format(90000, text), "90s");
    ck_assert_str_eq(duration_format(86400000, text), "24h");
    ck_assert_str_eq(size_describe(1023, text), "1023 B");
    ck_assert_str_eq(size_describe(1434 * MIB, text), "1.4 GiB");
    ck_assert_str_eq(duration_describe(200400, text), "3m 20s");
    ck_assert_str_eq(duration_describe(0, text), "0ms");
}
END_TEST

UNIT_MAIN("units", sizes_parse, times_parse, what_is_formatted_parses_back)

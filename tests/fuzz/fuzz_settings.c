/* Settings as people type them. What is taken must be shown as lines that give the same again. */
#include <string.h>

#include "repl/settings.h"
#include "tests/fuzz/fuzz.h"

void fuzz_prepare(void)
{
    silence_log();
}

static void step(uint8_t action, struct reader *body)
{
    (void)action;
    struct bytes lines = get_rest(body);
    struct buffer typed = {0}, shown = {0};
    put_raw(&typed, lines.data, lines.size);
    put_u8(&typed, 0);
    struct settings first, second;
    settings_init(&first);
    settings_init(&second);
    struct error error;
    if (settings_parse(&first, (const char *)typed.data, &error) == 0) {
        settings_format(&first, &shown);
        ASSERT(settings_parse(&second, (const char *)shown.data, &error) == 0);
        ASSERT(strcmp(first.nfs_allow, second.nfs_allow) == 0);
        ASSERT(strcmp(first.witness, second.witness) == 0);
        ASSERT(strcmp(first.cluster_ip, second.cluster_ip) == 0);
    }
    buffer_free(&typed);
    buffer_free(&shown);
}

void fuzz_run(struct bytes input)
{
    script_run(input, step);
}

void fuzz_make_seeds(void)
{
    static const char lines[] = "nfs-allow=*, 10.1.*; 192.0.2.0/255.255.255.0 [::1]/128\n"
                                "witness=w\ncluster-ip=192.0.2.10/255.255.255.0@eth0\n"
                                "nfs-all-squash=36:36\nresync-rate=10M/s\n"
                                "snapshot-schedule=1h30m:24, daily : 7\n";
    struct buffer script = {0};
    script_add(&script, 0, (struct bytes){(const uint8_t *)lines, sizeof(lines) - 1});
    seed_add(&script);
}

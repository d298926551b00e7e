/* The lines of STATE/addresses. Whatever is taken in must come out as lines that mean the same. */
#include "base/resolver.h"
#include "tests/fuzz/fuzz.h"

void fuzz_prepare(void)
{
    silence_log();
}

static void export_text(struct buffer *text)
{
    resolver_export(text);
    put_u8(text, 0);
}

static void step(uint8_t action, struct reader *body)
{
    (void)action;
    struct bytes lines = get_rest(body);
    struct buffer text = {0}, first = {0}, second = {0};
    put_raw(&text, lines.data, lines.size);
    put_u8(&text, 0);
    resolver_import((const char *)text.data);
    export_text(&first);
    resolver_forget();
    resolver_import((const char *)first.data);
    export_text(&second);
    resolver_forget();
    ASSERT(bytes_compare(buffer_bytes(&first), buffer_bytes(&second)) == 0);
    buffer_free(&text);
    buffer_free(&first);
    buffer_free(&second);
}

void fuzz_run(struct bytes input)
{
    script_run(input, step);
}

void fuzz_make_seeds(void)
{
    static const char lines[] = "a.site.test 192.0.2.1\nb 2001:db8::1 192.0.2.2 fe80::1%1\n";
    struct buffer script = {0};
    script_add(&script, 0, (struct bytes){(const uint8_t *)lines, sizeof(lines) - 1});
    seed_add(&script);
}

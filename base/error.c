#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static void compose(struct error *error, const char *cause, const char *format, va_list arguments)
{
    struct error result;
    vsnprintf(result.text, sizeof(result.text), format, arguments);
    size_t used = strlen(result.text);
    if (cause != NULL && used + 2 < sizeof(result.text)) {
        text_copy(result.text + used, sizeof(result.text) - used, ": ");
        text_copy(result.text + used + 2, sizeof(result.text) - used - 2, cause);
    }
    if (error != NULL)
        *error = result;
}

int error_set(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(error, NULL, format, arguments);
    va_end(arguments);
    return code;
}

int error_system(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(error, strerrordesc_np(-code), format, arguments);
    va_end(arguments);
    return code;
}

int error_wrap(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(error, error != NULL ? error->text : NULL, format, arguments);
    va_end(arguments);
    return code;
}

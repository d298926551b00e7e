#include "cmd/common/control.h"

#include <fcntl.h>
#include <poll.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/textfile.h"

static int bind_private(int fd, const struct sockaddr_un *address)
{
    unlink(address->sun_path);
    /* Nobody can connect before listen. */
    if (bind(fd, (const struct sockaddr *)address, sizeof(*address)) != 0 ||
        chmod(address->sun_path, 0600) != 0)
        return -1;
    return listen(fd, SOMAXCONN);
}

static int open_socket(const char *state, bool serve)
{
    int folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return -errno;
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t size = sizeof(address.sun_path);
    if ((size_t)snprintf(address.sun_path, size, "%s/" CONTROL_SOCKET, state) >= size)
        snprintf(address.sun_path, size, "/proc/self/fd/%d/" CONTROL_SOCKET, folder);

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | (serve ? SOCK_NONBLOCK : 0), 0);
    bool ready =
        fd >= 0 && (serve ? bind_private(fd, &address)
                          : connect(fd, (struct sockaddr *)&address, sizeof(address))) == 0;
    int result = ready ? fd : -errno;
    if (!ready && fd >= 0)
        close(fd);
    close(folder);
    return result;
}

int control_listen(const char *state, struct error *error)
{
    int fd = open_socket(state, true);
    return fd >= 0 ? fd : error_system(error, fd, "cannot listen on %s/" CONTROL_SOCKET, state);
}

int control_connect(const char *state, struct error *error)
{
    int fd = open_socket(state, false);
    if (fd == -ENOENT || fd == -ECONNREFUSED)
        return error_set(error, -ECONNREFUSED,
                         "replicad is not running with the state folder %s; start it, or name "
                         "another with --state",
                         state);
    if (fd == -EACCES)
        return error_system(error, fd, "only the owner of %s, or root, may control its replicad",
                            state);
    return fd >= 0 ? fd : error_system(error, fd, "cannot connect to %s/" CONTROL_SOCKET, state);
}

int control_send(struct control_line *line, json_t *message)
{
    char *text = json_dumps(message, JSON_COMPACT);
    ASSERT(text != NULL);
    json_decref(message);
    size_t size = strlen(text) + 1;
    text[size - 1] = '\n';
    int result = 0;
    for (size_t done = 0; done < size && result == 0;) {
        ssize_t sent = send(line->fd, text + done, size - done, MSG_NOSIGNAL);
        if (sent >= 0)
            done += (size_t)sent;
        else if (errno != EINTR)
            result = -errno;
    }
    free(text);
    return result;
}

static int read_more(struct control_line *line, int timeout_ms)
{
    struct pollfd poller = {.fd = line->fd, .events = POLLIN};
    if (TEMP_FAILURE_RETRY(poll(&poller, 1, timeout_ms)) == 0)
        return -ETIMEDOUT;
    char chunk[16384];
    ssize_t got = TEMP_FAILURE_RETRY(read(line->fd, chunk, sizeof(chunk)));
    if (got <= 0)
        return -EPIPE;
    put_raw(&line->input, chunk, (size_t)got);
    return 0;
}

int control_receive(struct control_line *line, int timeout_ms, json_t **message)
{
    struct buffer *input = &line->input;
    const uint8_t *end;
    while (input->size == 0 || (end = memchr(input->data, '\n', input->size)) == NULL) {
        int result = input->size > line->size_max ? -EPROTO : read_more(line, timeout_ms);
        if (result != 0)
            return result;
    }
    size_t size = (size_t)(end - input->data) + 1;
    json_t *value =
        size <= line->size_max ? json_loadb((const char *)input->data, size, 0, NULL) : NULL;
    input->size -= size;
    memmove(input->data, end + 1, input->size);
    if (!json_is_object(value)) {
        json_decref(value);
        return -EPROTO;
    }
    *message = value;
    return 0;
}

void control_close(struct control_line *line)
{
    close(line->fd);
    buffer_free(&line->input);
}

json_t *json_text(const char *text)
{
    struct buffer clean = {0};
    while (*text != '\0') {
        size_t length = utf8_length(text);
        put_raw(&clean, length > 0 ? text : "\ufffd", length > 0 ? length : 3);
        text += MAX(length, 1);
    }
    put_u8(&clean, 0);
    json_t *string = json_string((const char *)clean.data);
    buffer_free(&clean);
    return string;
}

json_t *json_text_or_null(const char *text)
{
    return text != NULL && *text != '\0' ? json_text(text) : json_null();
}

json_t *json_count(uint64_t value)
{
    return json_integer((json_int_t)MIN(value, (uint64_t)INT64_MAX));
}

const char *json_text_at(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text != NULL ? text : "";
}

int64_t json_number_at(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

bool json_true_at(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

json_t *json_path(const char *path)
{
    char hex[2 * PATH_MAX + 1];
    sodium_bin2hex(hex, sizeof(hex), (const uint8_t *)path, strnlen(path, PATH_MAX));
    return json_string(hex);
}

struct path json_path_at(const json_t *object, const char *key)
{
    const char *hex = json_text_at(object, key);
    struct path path = {0};
    if (sodium_hex2bin((uint8_t *)path.text, PATH_MAX, hex, strlen(hex), NULL, NULL, NULL) != 0)
        path.text[0] = '\0';
    return path;
}

#include "cmd/common/state_folder.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/textfile.h"
#include "cmd/common/folder.h"

/* A process that was just killed holds its lock until its last I/O has ended. */
#define LOCK_TRIES 20
#define LOCK_PAUSE_US 50000

static int write_format(const struct state_folder *folder, const char *path, struct error *error)
{
    char text[64];
    snprintf(text, sizeof(text), "%s %u\n", folder->program, folder->format);
    return file_replace(path, (struct bytes){(const uint8_t *)text, strlen(text)}, error);
}

static int check_format(const struct state_folder *folder, struct error *error)
{
    struct path path = path_of("%s/format", folder->path);
    char *text;
    int result = textfile_read(path.text, 256, &text, error);
    if (result == -ENOENT && folder->create)
        return write_format(folder, path.text, error);
    if (result != 0)
        return result;

    char *number = text_trim(text), *end = NULL;
    const char *program = strsep(&number, " ");
    unsigned long format = number != NULL ? strtoul(number, &end, 10) : 0;
    if (format == 0 || *end != '\0')
        result = error_set(error, -EBADMSG, "%s is damaged: it should read '%s %u'", path.text,
                           folder->program, folder->format);
    else if (strcmp(program, folder->program) != 0)
        result = error_set(error, -EINVAL, "%s is a state folder of %s, not of %s", folder->path,
                           program, folder->program);
    else if (format > folder->format)
        result = error_set(error, -EPROTONOSUPPORT,
                           "the state folder %s has a newer format (%lu) than this version "
                           "understands (%u); upgrade replicafs",
                           folder->path, format, folder->format);
    free(text);
    return result;
}

static int take_lock(const struct state_folder *folder, int fd, struct error *error)
{
    for (unsigned tries = 1; flock(fd, LOCK_EX | LOCK_NB) != 0; tries++) {
        if (errno != EWOULDBLOCK)
            return error_system(error, -errno, "cannot lock the state folder %s", folder->path);
        if (tries == LOCK_TRIES)
            return error_set(error, -EBUSY, "the state folder %s is in use by another process",
                             folder->path);
        usleep(LOCK_PAUSE_US);
    }
    return 0;
}

int state_folder_lock(const struct state_folder *folder, int *lock_fd, struct error *error)
{
    int result = folder->create ? folder_make(folder->path, 0700, error) : 0;
    if (result != 0)
        return result;
    if (!folder->create && access(path_of("%s/format", folder->path).text, F_OK) != 0)
        return error_system(error, -errno, "%s is not a state folder", folder->path);
    struct path path = path_of("%s/lock", folder->path);
    int fd = open(path.text, O_RDONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return error_system(error, -errno, "cannot open %s", path.text);
    result = take_lock(folder, fd, error);
    if (result == 0)
        result = check_format(folder, error);
    if (result == 0 && folder->create)
        folder_warn_if_volatile(folder->path);
    if (result != 0)
        close(fd);
    else
        *lock_fd = fd;
    return result;
}

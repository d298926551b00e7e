/* A `struct fs` for testing front ends. It keeps notes, lets every other request succeed on an
 * imaginary file, and can hold requests back or fail them. */
#pragma once

#include "fs/request.h"

struct scripted_fs {
    struct fs fs;
    bool hold;   /* requests wait for scripted_fs_release */
    int failure; /* if not zero, every request ends with it */
    unsigned submitted[FS_REAP + 1];
    struct fs_request last; /* a copy; its pointers may be stale */
    struct list held, notes, observers;
    size_t note_count;
};

void scripted_fs_init(struct scripted_fs *scripted);
void scripted_fs_free(struct scripted_fs *scripted);
/* Stops holding, and ends the requests that were held. */
void scripted_fs_release(struct scripted_fs *scripted);
void scripted_fs_set_note(struct scripted_fs *scripted, struct bytes key, struct bytes value);

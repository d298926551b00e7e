#include "tests/support/memory_folder.h"

#include <stdlib.h>

static void name_free(struct name *name)
{
    free(name->text);
    free(name->renamed_from);
    memory_file_release(name->file);
}

static void names_clear(struct names *names)
{
    for (size_t at = 0; at < names->count; at++)
        name_free(&names->items[at]);
    free(names->items);
    *names = (struct names){0};
}

static void names_insert(struct names *names, size_t at, const char *text, struct memory_file *file,
                         const char *renamed_from)
{
    if (names->count == names->capacity) {
        names->capacity = MAX(8, 2 * names->capacity);
        names->items = xrealloc(names->items, names->capacity * sizeof(*names->items));
    }
    memmove(&names->items[at + 1], &names->items[at], (names->count++ - at) * sizeof(struct name));
    names->items[at] =
        (struct name){xstrdup(text), file, renamed_from != NULL ? xstrdup(renamed_from) : NULL};
    if (file != NULL)
        file->references++;
}

/* Whether the name is there. `at` is where it is or belongs. */
static bool names_seek(const struct names *names, const char *text, size_t *at)
{
    size_t high = names->count;
    for (*at = 0; *at < high;) {
        size_t middle = (*at + high) / 2;
        if (strcmp(names->items[middle].text, text) < 0)
            *at = middle + 1;
        else
            high = middle;
    }
    return *at < names->count && strcmp(names->items[*at].text, text) == 0;
}

static void names_remove(struct names *names, const char *text)
{
    size_t at;
    if (!names_seek(names, text, &at))
        return;
    name_free(&names->items[at]);
    memmove(&names->items[at], &names->items[at + 1], (--names->count - at) * sizeof(struct name));
}

static void names_apply(struct names *names, const struct name *step)
{
    if (step->renamed_from != NULL)
        names_remove(names, step->renamed_from);
    names_remove(names, step->text);
    size_t at;
    if (step->file != NULL && !names_seek(names, step->text, &at))
        names_insert(names, at, step->text, step->file, NULL);
}

struct folder *folder_new(void)
{
    return xzalloc(sizeof(struct folder));
}

void folder_free(struct folder *folder)
{
    if (folder == NULL)
        return;
    names_clear(&folder->current);
    names_clear(&folder->durable);
    names_clear(&folder->steps);
    free(folder);
}

static void names_copy(struct names *copy, const struct names *names)
{
    for (size_t at = 0; at < names->count; at++) {
        const struct name *name = &names->items[at];
        struct memory_file *file = name->file;
        if (file != NULL && file->twin == NULL)
            file->twin = memory_file_copy(file);
        names_insert(copy, at, name->text, file != NULL ? file->twin : NULL, name->renamed_from);
    }
}

static void names_forget_twins(const struct names *names)
{
    for (size_t at = 0; at < names->count; at++) {
        struct memory_file *file = names->items[at].file;
        if (file != NULL) {
            memory_file_release(file->twin);
            file->twin = NULL;
        }
    }
}

struct folder *folder_copy(const struct folder *folder)
{
    struct folder *copy = folder_new();
    names_copy(&copy->current, &folder->current);
    names_copy(&copy->durable, &folder->durable);
    names_copy(&copy->steps, &folder->steps);
    names_forget_twins(&folder->durable);
    names_forget_twins(&folder->steps);
    return copy;
}

struct memory_file *folder_find(const struct folder *folder, const char *name)
{
    size_t at;
    return names_seek(&folder->current, name, &at) ? folder->current.items[at].file : NULL;
}

void folder_change(struct folder *folder, const char *name, struct memory_file *file,
                   const char *renamed_from)
{
    names_insert(&folder->steps, folder->steps.count, name, file, renamed_from);
    names_apply(&folder->current, &folder->steps.items[folder->steps.count - 1]);
}

void folder_make_durable(struct folder *folder)
{
    for (size_t at = 0; at < folder->steps.count; at++)
        names_apply(&folder->durable, &folder->steps.items[at]);
    names_clear(&folder->steps);
}

void folder_lose_power(struct folder *folder, struct random *random, unsigned keep_percent)
{
    for (size_t at = 0; at < folder->steps.count; at++)
        if (random_percent(random, keep_percent))
            names_apply(&folder->durable, &folder->steps.items[at]);
    names_clear(&folder->steps);
    names_clear(&folder->current);
    for (size_t at = 0; at < folder->durable.count; at++) {
        const struct name *name = &folder->durable.items[at];
        names_insert(&folder->current, at, name->text, name->file, NULL);
        memory_file_lose_power(name->file, random, keep_percent);
    }
}
